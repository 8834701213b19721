"""A time loop with DOLFINx's `LinearProblem`, and with that one line changed.

    python benchmarks/time_loop.py

Backward Euler for du/dt - div(k grad u) = 1, from u = 0, in channels of contrast 1e6.
"""

import statistics
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded)

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import dolfinx_acms as acms
from cases import CASES, Case, dx, make_case
from processes import Figures, timed
from reporting import Results, checkout, command_line, digits, positive, table
from time_petsc import TITLES, petsc_options, scalar_multigrid

TIME_STEP = 1e-3
FURTHER_STEPS = 5
MEASURES = {
    "first": "First step, s",
    "further": "A further step, s",
    "changed": "A step after k changed everywhere, s",
}


def make_problem(solver: str, case: Case, previous: fem.Function) -> Any:
    """Return the problem of a step, for a peer or for us."""
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    a = u * v / TIME_STEP * dx + case.a
    L = previous * v / TIME_STEP * dx + case.L
    if solver not in TITLES:
        return acms.LinearProblem(a, L, bcs=case.bcs)
    options = petsc_options(solver, 2) | {"ksp_error_if_not_converged": True}
    options |= {} if solver == "mumps" else {"ksp_rtol": 1e-6}
    prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "step_"}
    return petsc.LinearProblem(a, L, bcs=case.bcs, petsc_options=options, **prefix)


def steps(solver: str, size: int, folder: str) -> Figures:
    """Time the steps on one rank. MUMPS leaves its last one in the folder, for the others."""
    case = make_case("channels", size)
    previous = fem.Function(case.V)
    set_up, problem = timed(lambda: make_problem(solver, case, previous))

    def step() -> float:
        seconds, u = timed(problem.solve)
        previous.x.array[:] = u.x.array
        return seconds

    figures = {"first": set_up + step()}
    figures["further"] = statistics.median(step() for _ in range(FURTHER_STEPS))
    x, y, _ = case.k.function_space.tabulate_dof_coordinates().T
    case.k.x.array[:] *= np.exp(np.sin(7 * x) + np.sin(7 * y))
    figures["changed"] = step()

    path = Path(folder, f"{size}.npy")
    if solver == "mumps":
        np.save(path, previous.x.array)
    direct = np.load(path)
    return figures | {"difference": abs(previous.x.array - direct).max() / abs(direct).max()}


def row(solver: str, run: Figures, ours: Figures) -> list[str]:
    """Return a solver's seconds, and how many times ours they are."""
    cells = [
        digits(run[name]) + (run is not ours) * f" (**{digits(run[name] / ours[name], 2)}** times)"
        for name in MEASURES
    ]
    titles = {name: f"DOLFINx's, with {title}" for name, title in TITLES.items()}
    difference = "" if solver == "mumps" else f"{run['difference']:.1e}"
    return [(titles | {"acms": "Ours"}).get(solver, solver), *cells, difference]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--size", type=positive, default=700, help="cells along a side")
    parser.add_argument("--baseline", type=checkout, metavar="DIR", help="another checkout")
    options = parser.parse_args()
    tiny = CASES["channels"].tiny
    results = Results("time_loop", options)
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        arguments = {"size": tiny if options.quick else options.size, "folder": folder}
        for name in ["mumps", scalar_multigrid(), "acms", *["baseline"] * bool(options.baseline)]:
            source = options.baseline if name == "baseline" else None
            job = arguments | {"solver": name}
            runs[name] = results.of(name, steps, job, {"size": tiny}, checkout=source)
    rows = [row(name, run, runs["acms"]) for name, run in runs.items() if run and runs["acms"]]
    header = ["`LinearProblem`", *MEASURES.values(), "Largest difference from MUMPS"]
    results.finish(table(header, rows))


if __name__ == "__main__":
    main()
