"""Time `LinearProblem` without a space, on one of the cases."""

import time
import warnings
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem
from threadpoolctl import threadpool_info

import dolfinx_acms as acms
import exact
from cases import make_case
from processes import Figures, peak_memory, timed

REFERENCE_RTOL = 1e-9


def two_loads(name: str, size: int, spe10: str | None = None, folder: str | None = None) -> Figures:
    """Solve for the first load, and from zero for a further one.

    Given a folder, go on to references, and leave them there for the peers. A peer that comes
    within 1e-6 of them confirms them.
    """
    case = make_case(name, size, spe10)
    start = time.process_time()
    set_up, problem = timed(lambda: acms.LinearProblem(case.a, case.L, bcs=case.bcs))
    seconds, u = timed(problem.solve)
    figures: Figures = {"dofs": case.dofs, "ranks": MPI.COMM_WORLD.size, "first": set_up + seconds}
    figures |= {"first, processor": time.process_time() - start, "iterations": problem.iterations}
    first = u.x.array[: case.owned].copy()
    with case.further_load():
        figures["further"], u = timed(lambda: problem.solve(guess=fem.Function(case.V)))
    figures |= {"memory": peak_memory(), "dim": problem.space.dim, "build": problem.space.timings}
    figures["libraries"] = threadpool_info()
    if folder is None:
        return figures

    solutions = [first, u.x.array[: case.owned].copy()]
    with warnings.catch_warnings(action="ignore"):  # rounding may end the iteration a bit sooner
        with case.further_load():
            further = problem.solve(rtol=REFERENCE_RTOL).x.array[: case.owned].copy()
        references = [problem.solve(rtol=REFERENCE_RTOL).x.array[: case.owned], further]
    matrix = exact.stiffness(case.a)
    norms = [exact.norm(matrix, reference) for reference in references]
    exact.save(Path(folder, f"{name}-{size}.npz"), case, references, norms)
    pairs = zip(solutions, references, strict=True)
    return figures | {"error": max(exact.relative_error(matrix, *pair) for pair in pairs)}
