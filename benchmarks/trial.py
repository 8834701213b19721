"""One solver's turn on one problem: what it is asked to do, and where its figures go."""

from dataclasses import dataclass, field
from pathlib import Path

from flows import COMM, Flow
from references import References
from workloads import Record


@dataclass
class Trial:
    """`reference_rtol` is None for references by MUMPS."""

    problem: str
    flow: Flow
    solver: str
    workloads: set[str]
    folder: Path
    reference_rtol: float | None
    records: list[Record] = field(default_factory=list)

    def wants(self, *workloads: str) -> bool:
        """Tell whether any of these is asked for."""
        return not self.workloads.isdisjoint(workloads)

    def references(self) -> References:
        """Return new references, which hold no memory yet."""
        return References(self.flow, self.folder, self.reference_rtol)

    def record(
        self,
        workload: str,
        value: float,
        error: float | None = None,
        remark: str = "",
        solver: str = "",
    ) -> None:
        """Keep a figure, if it was asked for."""
        if self.wants(workload):
            where = (self.problem, self.flow.dofs, COMM.size, solver or self.solver)
            self.records.append(Record(*where, workload, value, error, remark, self.reference_rtol))
