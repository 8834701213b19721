"""Time a default `ACMSSpace` on the workloads, and take each error against MUMPS."""

from functools import partial
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

import dolfinx_acms as acms
from cases import COMM, Case, Values
from exact import relative_error
from processes import Figures, peak_memory, timed
from time_direct import Mumps
from time_petsc import System, assemble_load
from workloads import (
    BLOCK,
    SOLVES,
    WELLS,
    WORKLOADS,
    change_locally,
    flow,
    loads_of,
    typical,
    wells,
)


def _problem(case: Case, **options: Any) -> acms.LinearProblem:
    space = acms.ACMSSpace(case.a, bcs=case.bcs, progress=False, **options)
    return acms.LinearProblem(case.a, case.L, space=space)


def _error(mumps: Mumps, functions: list[fem.Function], loads: Values) -> float:
    pairs = zip(functions, mumps.solve(loads), strict=True)
    return max(relative_error(mumps.system.matrix, u.x.array[: len(x)], x) for u, x in pairs)


def _responses(case: Case, mumps: Mumps) -> tuple[float, float]:
    """Return the seconds for a well, and the largest error over the largest response."""
    columns = wells(case)
    rows = (columns.indptr.astype(PETSc.IntType), columns.indices.astype(PETSc.IntType))
    sizes = ((case.owned, None), (None, WELLS))
    matrix = PETSc.Mat().createAIJ(sizes, csr=(*rows, columns.data), comm=COMM)
    problem = _problem(case, sources=["smooth", matrix])
    problem.solve()  # factors the coarse matrix
    seconds, values = typical(lambda: problem.responses(matrix))
    direct = mumps.responses(columns[:, :BLOCK], columns)
    return seconds / WELLS, abs(values[:, :BLOCK] - direct).max() / abs(direct).max()


def workloads(name: str, size: int, spe10: str | None, only: list[str]) -> Figures:
    """Return the figure of each workload, and its error."""
    case = flow(name, size, spe10)
    build, problem = timed(lambda: _problem(case))
    seconds, u = timed(problem.solve)
    figures = {"dofs": case.dofs, "dim": problem.space.dim, "memory": peak_memory()}
    mumps = Mumps(System(case))
    load = assemble_load(case)
    figures |= {"first": build + seconds, "first error": _error(mumps, [u], load[None])}

    for workload in filter(only.__contains__, SOLVES):
        loads = loads_of(workload, case)
        rtol = WORKLOADS[workload].accuracy
        if len(loads) == 1:
            seconds, u = typical(partial(problem.solve, load=loads[0], rtol=rtol))
            functions = [u]
        else:
            seconds, functions = typical(partial(problem.solve_many, list(loads), rtol=rtol))
        figures[workload] = seconds / len(loads)
        figures[f"{workload} error"] = _error(mumps, functions, loads)
    if "responses" in only:
        figures["responses"], figures["responses error"] = _responses(case, mumps)
    if "update" in only:
        change_locally(case)
        update, _ = timed(problem.space.update)
        seconds, u = timed(lambda: problem.solve(load=load))
        mumps.refactor()
        figures |= {"update": update + seconds, "update error": _error(mumps, [u], load[None])}
    return figures
