"""The workloads, as this package does them."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_acms as acms
from flows import COMM, Values
from references import STEPS, References, norm, relative_error
from tasks import PLACES, changes
from timing import peak_memory, reset_peak_memory, timed, typical
from trial import Trial
from workloads import BLOCK, WELLS, WORKLOADS

MakeSpace = Callable[..., acms.ACMSSpace]
_OWN = ("own", "own-further", "own-memory")


def time_ours(trial: Trial, make_space: MakeSpace, first_rtol: float | None = None) -> None:
    """Go through the workloads, with one space for each kind. `make_space` takes `sources`."""
    if trial.workloads - {*_OWN, "responses"}:
        _in_a_space(trial, make_space, first_rtol)
    if trial.wants(*_OWN):
        _without_a_space(trial)
    if trial.wants("responses"):
        _responses(trial, make_space)


def _owned(trial: Trial, u: fem.Function) -> Values:
    return u.x.array[: trial.flow.owned].copy()


def _iterations(problem: acms.LinearProblem) -> str:
    return f"{problem.iterations} iterations"


def _in_a_space(trial: Trial, make_space: MakeSpace, first_rtol: float | None) -> None:
    flow = trial.flow
    reset_peak_memory()
    build, space = timed(make_space)
    set_up, problem = timed(lambda: acms.LinearProblem(flow.a, flow.L, space=space))
    seconds, u = timed(lambda: problem.solve(rtol=first_rtol))
    trial.record("memory", peak_memory())
    values = _owned(trial, u)
    references = trial.references()
    references.problem = problem
    error = references.error(values, references.first())
    total = build + set_up + seconds
    stages = ", ".join(f"{name} {time:.2f}" for name, time in space.timings.items())
    trial.record("first", total, error, f"dim {space.dim:,}; build {build:.2f} s: {stages}")
    trial.record("scaling", total / flow.dofs * 1e6, error, f"dim {space.dim:,}")

    _further_loads(trial, problem, references)
    if trial.wants("step"):
        _time_steps(trial, space, references)
    if trial.wants("update", "update-all"):
        _updates(trial, problem, references, build)


def _further_loads(trial: Trial, problem: acms.LinearProblem, references: References) -> None:
    loads = references.loads
    for workload in filter(trial.wants, ("smooth", "point", "tight")):
        is_point = workload == "point"
        load = loads.point() if is_point else loads.smooth(1)[0]
        seconds, u = typical(partial(problem.solve, load=load, rtol=WORKLOADS[workload].accuracy))
        remark = _iterations(problem)
        values = _owned(trial, u)
        exact = references.point() if is_point else references.smooth(0)
        trial.record(workload, seconds, references.error(values, exact), remark)
    for workload in filter(trial.wants, ("block", "block-tight")):
        block = list(loads.smooth(BLOCK))
        rtol = WORKLOADS[workload].accuracy
        seconds, functions = timed(partial(problem.solve_many, block, rtol=rtol))
        remark = _iterations(problem)
        errors = [
            references.error(_owned(trial, u), references.smooth(number))
            for number, u in enumerate(functions)
        ]
        trial.record(workload, seconds / BLOCK, float(np.max(errors)), remark)


def _time_steps(trial: Trial, space: acms.ACMSSpace, references: References) -> None:
    """Step w = u - 1 by implicit Euler, from u = 0 inside and with u = 1 at both ends."""
    flow = trial.flow
    mass = space.reduce(flow.mass)
    implicit = space.reduce(flow.a)
    implicit.aypx(references.time_step(), mass)
    implicit.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(implicit)
    ksp.setType("preonly")
    ksp.setErrorIfNotConverged(True)
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.setUp()
    x = mass.createVecRight()
    stored = space.reduce(flow.L)
    stored.scale(-1.0)

    def step() -> None:
        ksp.solve(stored, x)
        mass.mult(x, stored)

    seconds = float(np.median([timed(step)[0] for _ in range(STEPS)]))
    exact = references.stepped()
    fine_mass = flow.matrix(fem.form(flow.mass))
    distance = norm(fine_mass, _owned(trial, space.expand(x)) - exact)
    trial.record("step", seconds, distance / norm(fine_mass, 1 + exact))


def _updates(
    trial: Trial, problem: acms.LinearProblem, references: References, build: float
) -> None:
    flow = trial.flow
    energy = fem.form(flow.a)
    load = flow.load()  # the peers do not assemble it again either
    with closing(changes(flow)) as numbers:
        for number in numbers:
            is_local = number < len(PLACES)
            if not is_local and not trial.wants("update-all"):
                break
            update, count = timed(problem.space.update)
            solve, u = timed(partial(problem.solve, load=load))
            exact = references.after_change(number)
            error = relative_error(flow.matrix(energy), _owned(trial, u), exact)
            if is_local:
                remark = f"{count} subdomains changed; `update()` {update:.3f} s"
                trial.record("update", update + solve, error, remark)
            else:
                trial.record("update-all", update, error)
                trial.record("update-all", build, solver="acms-build")


def _without_a_space(trial: Trial) -> None:
    flow = trial.flow
    reset_peak_memory()
    build, problem = timed(lambda: acms.LinearProblem(flow.a, flow.L, bcs=flow.bcs))
    seconds, u = timed(problem.solve)
    trial.record("own-memory", peak_memory())
    first = _owned(trial, u)
    remark = f"dim {problem.space.dim:,}; build {build:.2f} s; {_iterations(problem)}"
    references = trial.references()
    references.problem = problem
    if trial.wants("own-further"):
        # Only once, and before any reference: the problem starts from its last solution.
        load = references.loads.smooth(1)[0]
        further, u = timed(lambda: problem.solve(load=load))
        values = _owned(trial, u)
        iterations = _iterations(problem)
        error = references.error(values, references.smooth(0))
        trial.record("own-further", further, error, iterations)
    trial.record("own", build + seconds, references.error(first, references.first()), remark)


def _responses(trial: Trial, make_space: MakeSpace) -> None:
    reset_peak_memory()
    references = trial.references()
    wells = references.loads.wells_matrix()
    sources: list[Any] = ["smooth", wells]
    build, space = timed(lambda: make_space(sources=sources))
    problem = acms.LinearProblem(trial.flow.a, trial.flow.L, space=space)
    first, _ = timed(problem.solve)  # factors the coarse matrix
    seconds, values = typical(lambda: problem.responses(wells))
    exact = references.responses()
    error = np.abs(values[:, :BLOCK] - exact).max() / np.abs(exact).max()
    remark = f"dim {space.dim:,}; build and first solve {build + first:.2f} s"
    trial.record("responses", seconds / WELLS, error, remark)
