"""The work that an `ACMSSpace` and the direct solvers are given, on a flow in two dimensions."""

import statistics
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

import exact
from cases import Case, Values, make_case
from processes import timed
from time_petsc import assemble_load

BLOCK = 32
WELLS = 256
WAVES = [(0, 0), (1, 0), (0, 1), (1, 2)]  # (i, j) in cos(i pi x) cos(j pi y), on the unit square
T = TypeVar("T")


class Workload(NamedTuple):
    title: str
    accuracy: float = 1e-2


WORKLOADS = {
    "first": Workload("Build and first solve, s"),
    "memory": Workload("Its memory, GB"),
    "smooth": Workload("A further smooth load, to 1e-2, s"),
    "point": Workload("A point load that is not in `sources`, to 1e-2, s"),
    "tight": Workload("A further smooth load, to 1e-8, s", 1e-8),
    "block": Workload(f"{BLOCK} loads at once, to 1e-2, s per load"),
    "block-tight": Workload(f"{BLOCK} loads at once, to 1e-8, s per load", 1e-8),
    "responses": Workload(f"Responses between {WELLS} wells in `sources`, s per well", 1e-3),
    "update": Workload("A solve after a local change of k, s"),
}
SOLVES = ["smooth", "point", "tight", "block", "block-tight"]
PROBLEMS = {"channels-1024": "channels", "spe10-layer": "spe10-layer"}  # and their cases


def flow(name: str, size: int, spe10: str | None) -> Case:
    """Return a case with f = 1, and u = 0 at both ends."""
    case = make_case(name, size, spe10)
    case.drop.value[...] = 0.0
    return case


def smooth_loads(case: Case, count: int) -> Values:
    """Return rows of owned entries. Each is f = 1 plus the other waves, with random amplitudes."""
    amplitudes = np.random.default_rng(0).uniform(-1, 1, (count, len(WAVES)))
    amplitudes[:, 0] = 1.0
    x, y = (np.pi * case.V.tabulate_dof_coordinates()[: case.owned, :2] / case.extent).T
    return amplitudes @ (assemble_load(case) * [np.cos(i * x) * np.cos(j * y) for i, j in WAVES])


def wells(case: Case) -> csr_array:
    """Return unit loads at random nodes, as columns. No well lies on a Dirichlet condition."""
    numbers = np.random.default_rng(1).choice(case.dofs, WELLS, replace=False)
    order = exact.grid_order(case)
    near = np.flatnonzero(np.isin(order, numbers) & (assemble_load(case) != 0))
    rows, columns = np.nonzero(order[near, None] == numbers)
    return csr_array((np.ones(len(rows)), (near[rows], columns)), (case.owned, WELLS))


def loads_of(workload: str, case: Case) -> Values:
    """Return the loads of a workload, as rows."""
    if workload == "point":
        return wells(case)[:, :1].T.toarray()
    return smooth_loads(case, BLOCK if workload.startswith("block") else 1)


def change_locally(case: Case) -> None:
    """Multiply k by 1,000 in a square whose side is a fifteenth of the domain's width."""
    centres = case.k.function_space.tabulate_dof_coordinates()[:, :2]
    is_inside = abs(centres - (0.55, 0.5) * case.extent) < case.extent[0] / 30
    case.k.x.array[is_inside.all(axis=1)] *= 1000


def typical(work: Callable[[], T]) -> tuple[float, T]:
    """Return the median time of three runs, or of up to nine in half a second, and the result."""
    times: list[float] = []
    while len(times) < 3 or (sum(times) < 0.5 and len(times) < 9):
        seconds, result = timed(work)
        times.append(seconds)
    return statistics.median(times), result
