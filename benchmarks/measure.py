"""Time one solver on one problem, in a process of its own, and print the figures as JSON.

A tiny problem goes first, so that forms and kernels are compiled before the clock starts.
"""

import argparse
import json
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_acms as acms
from flows import Flow, make_flow
from solvers import Multiscale, Solver, make_peer

COMM = MPI.COMM_WORLD


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that the slowest rank takes, and the result."""
    COMM.Barrier()
    start = time.perf_counter()
    result = work()
    return COMM.allreduce(time.perf_counter() - start, MPI.MAX), result


def typical(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the median time of as many repeats as fit in two seconds, and the result."""
    times: list[float] = []
    while sum(times) < 2 and len(times) < 25:
        seconds, result = timed(work)
        times.append(seconds)
    return float(np.median(times)), result


def peak_memory() -> float:
    """Return the most GB that a rank has had resident since the last call."""
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    Path("/proc/self/clear_refs").write_text("5")
    return COMM.allreduce(int(kilobytes) * 1024e-9, MPI.MAX)


def setter(options: argparse.Namespace, flow: Flow) -> Callable[[], Solver]:
    """Return the call that sets up the solver."""
    if options.solver != "acms":
        return lambda: make_peer(options.solver, flow)
    sizes = np.broadcast_to(options.size, len(flow.cells))
    shape = [max(round(n / size), 2) for n, size in zip(flow.cells, sizes, strict=True) if size]
    mesh = flow.space.mesh
    return lambda: Multiscale(
        flow, acms.box_subdomains(mesh, shape) if shape else None, options.layers, options.rtol
    )


def time_step(flow: Flow, space: acms.ACMSSpace) -> float:
    """Return the seconds of one implicit Euler step of diffusion in the reduced space."""
    mass_form = ufl.TrialFunction(flow.space) * ufl.TestFunction(flow.space) * ufl.dx
    mass, implicit, source = (space.reduce(f) for f in (mass_form, mass_form + flow.a, flow.L))
    implicit.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(implicit)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.setUp()
    x, b = mass.createVecs()

    def step() -> None:
        mass.multAdd(x, source, b)
        ksp.solve(b, x)

    return typical(step)[0]


def measure(options: argparse.Namespace, tiny: bool) -> dict[str, Any]:
    """Return the figures. The first MUMPS run on a problem leaves its solutions as reference."""
    flow = make_flow(options.problem, options.spe10, tiny)
    owned = flow.grid_order()[: flow.space.dofmap.index_map.size_local]
    stored = options.scratch / f"{options.problem}.npz"
    known = not tiny and stored.exists()
    norms = np.load(stored)["norms"] if known else np.ones(2)
    set_up = setter(options, flow)

    peak_memory()
    build, solver = timed(set_up)
    first, values = timed(lambda: solver.solve(None, solver.tolerances[0], norms[0]))
    figures = {"dofs": flow.space.dofmap.index_map.size_global, "build": build, "first": first}
    solutions = [(0, values.copy())]
    figures["iterations"] = getattr(solver, "problem", solver).iterations
    figures["memory"] = peak_memory()

    flow.switch_to_source()
    load = flow.load(fem.form(flow.a), fem.form(flow.L))
    figures["loads"] = []
    for tolerance in solver.tolerances:
        seconds, values = (timed if tiny else typical)(
            lambda tolerance=tolerance: solver.solve(load, tolerance, norms[1])  # type: ignore[misc]
        )
        iterations = getattr(solver, "problem", solver).iterations
        figures["loads"].append({"tolerance": tolerance, "time": seconds, "iterations": iterations})
        solutions.append((1, values.copy()))
    if isinstance(solver, Multiscale):
        figures |= {"dim": solver.space.dim, "stages": solver.space.timings}
        if options.step:
            figures["step"] = time_step(flow, solver.space)

    if known:
        exact = np.load(stored)["solutions"][:, owned]
        figures["errors"] = [flow.energy_norm(u - exact[i]) / norms[i] for i, u in solutions]
    elif not tiny and options.solver.startswith("mumps"):
        exact = np.zeros((2, figures["dofs"]))
        exact[:, owned] = [u for _, u in solutions]
        exact, norms = COMM.allreduce(exact), [flow.energy_norm(u) for _, u in solutions]
        if COMM.rank == 0:
            np.savez(stored, solutions=exact, norms=norms)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", help="acms, or a peer such as mumps-amf or boomeramg")
    parser.add_argument("problem", help="channels-N, spe10-layer, spe10-block or spe10-3d")
    parser.add_argument("scratch", type=Path, help="a folder for the reference solutions")
    parser.add_argument("--spe10", type=Path)
    parser.add_argument("--size", type=int, nargs="+", default=[32], help="cells a side, or 0")
    parser.add_argument("--layers", type=int, default=1)
    parser.add_argument("--rtol", type=float)
    parser.add_argument("--step", action="store_true", help="time a reduced time step too")
    options = parser.parse_args()
    warm_up, _ = timed(lambda: measure(options, tiny=True))
    figures = measure(options, tiny=False) | {"warm_up": warm_up}
    if COMM.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
