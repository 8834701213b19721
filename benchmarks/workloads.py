"""What is measured, to which accuracy, and the record of one measurement."""

from dataclasses import dataclass
from typing import NamedTuple

BLOCK = 32  # loads at once
WELLS = 256


class Workload(NamedTuple):
    """`accuracy` is a relative error in the energy norm, unless `NOTES` name another."""

    title: str
    accuracy: float | None
    unit: str = "s"


WORKLOADS = {
    "first": Workload("Build and first solve", 1e-2),
    "memory": Workload("Its peak memory per rank", None, "GB"),
    "own": Workload("A problem without a space, first solve", 1e-6),
    "own-further": Workload("A problem without a space, a further load", 1e-6),
    "own-memory": Workload("A problem without a space, peak memory per rank", None, "GB"),
    "smooth": Workload("A further smooth load", 1e-2),
    "point": Workload("A further point load, not in `sources`", 1e-2),
    "tight": Workload("A further smooth load", 1e-8),
    "block": Workload(f"{BLOCK} loads at once, per load", 1e-2),
    "block-tight": Workload(f"{BLOCK} loads at once, per load", 1e-8),
    "responses": Workload(f"Responses of {WELLS} wells in `sources`, per well", 1e-3),
    "step": Workload("A reduced time step", 1e-2),
    "update": Workload("`update()` and a solve after a local change", 1e-2),
    "update-all": Workload("`update()` after a change everywhere", 1e-2),
    "scaling": Workload("Build and first solve, per dof", 1e-2, "µs"),
}

NOTES = {
    "first": "Peers' set-up includes DOLFINx's assembly. Ours is `solve()` with no tolerance.",
    "block": "Multigrid has no block mode, and counts with its time for one load.",
    "responses": f"The error is the largest, over the largest response, for {BLOCK} of the wells "
    "read at all. Peers are timed on those, and we on all. Neither our second space nor "
    "PARDISO's second factorization, for partial solves, is in the time.",
    "step": "The error is in L2, after the last step. A peer counts with its time for one load.",
    "update": "Ours is the median over the places, with the worst error. Peers assemble, refactor "
    "and solve, with their symbolic analysis kept.",
}


@dataclass(frozen=True)
class Record:
    """One solver's figure for one workload. `error` is None where none is measured."""

    problem: str
    dofs: int
    ranks: int
    solver: str
    workload: str
    value: float
    error: float | None = None
    remark: str = ""
    reference_rtol: float | None = None  # of our own iteration, if MUMPS gave no reference

    @property
    def key(self) -> tuple[str, int, int, str, str]:
        """What repeats of this measurement have in common."""
        return self.problem, self.dofs, self.ranks, self.solver, self.workload

    @property
    def is_accurate(self) -> bool:
        """Whether the error is within the workload's accuracy. NaN is not."""
        accuracy = WORKLOADS[self.workload].accuracy
        return accuracy is None or self.error is None or self.error <= accuracy
