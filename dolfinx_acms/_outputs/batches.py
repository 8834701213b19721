"""Any number of loads for one system, taken in blocks that bound the memory."""

from collections.abc import Iterator, Sequence

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._coarse.system import System
from dolfinx_acms._decomposition.broken import BrokenSpace
from dolfinx_acms._decomposition.loads import are_sparse, split_loads
from dolfinx_acms._dolfinx.loads import Load, SparseLoad, owned_entries
from dolfinx_acms._iteration.solutions import Request, Solutions
from dolfinx_acms._kernels import lanes
from dolfinx_acms._operator.offsets import BoundaryValues
from dolfinx_acms._outputs.outputs import Outputs

_WIDEST = 32  # loads in a block
_BLOCK_ENTRIES = 2**24  # of its broken vectors on a rank


def _block_width(broken: BrokenSpace) -> int:
    """Return how many loads to take together: the same on all ranks, and whole lanes if it can."""
    dofs = broken.space.dofmap.index_map.size_global * broken.block_size
    fitting = int(_BLOCK_ENTRIES * broken.team.size / dofs)
    whole_lanes = fitting - fitting % lanes.WIDTH
    return min(whole_lanes or fitting or 1, _WIDEST)


class Batches:
    """Solves with the current Dirichlet values. All methods are collective."""

    def __init__(self, system: System, boundary: BoundaryValues, request: Request) -> None:
        self._system = system
        self._boundary = boundary
        self._request = request
        self._width = _block_width(system.skeleton.broken)
        self._room = np.empty(0)  # each block uses the pages of the one before

    def _solve(self, name: str, loads: Sequence[Load], guess: Reals | None = None) -> Solutions:
        system = self._system
        balanced = [system.nullspace.balanced(load, check=True) for load in loads]
        size = system.skeleton.broken.size * len(loads)
        if not are_sparse(balanced) and len(self._room) < size:
            self._room = lanes.aligned_block(1, size)[0]
        split = split_loads(system.skeleton, name, balanced, self._room)
        return Solutions(system, split, self._boundary, self._request, guess)

    def solve_one(self, name: str, load: Load, guess: Reals | None) -> tuple[Solutions, Reals]:
        """Return the solution for a load, also as a fine vector."""
        solutions = self._solve(name, [load], guess)
        vector = np.empty(self._system.skeleton.broken.fine_size)
        solutions.fill([vector])
        solutions.warn()
        return solutions, vector

    def solve_into(self, loads: Sequence[Load], vectors: Sequence[Reals]) -> int:
        """Fill a fine vector for each load. Return the most iterations that one took."""
        iterations = 0
        for start in range(0, len(loads), self._width):
            solutions = self._solve("loads", loads[start : start + self._width])
            solutions.fill(vectors[start : start + self._width])
            solutions.warn()
            iterations = max(iterations, int(solutions.iterations.max()))
        return iterations

    def responses(self, loads: Sequence[Load], outputs: Sequence[Load]) -> tuple[Reals, int]:
        """Return each output of each solution, and the most iterations that one took."""
        system = self._system
        has_exact_bubbles = (
            self._request.rtol is not None or system.basis.options.bubbles == "exact"
        )
        fit_in_memory = are_sparse(outputs) or len(outputs) <= self._width
        if has_exact_bubbles and fit_in_memory and not len(system.nullspace):
            blocks = list(self._read_on_skeleton(loads, outputs))
        else:
            blocks = list(self._read_from_functions(loads, outputs))
        values = np.hstack([np.empty((len(outputs), 0)), *(block for block, _ in blocks)])
        values = system.skeleton.team.sum(values)
        if not np.isfinite(values).all():
            raise ValueError("The responses hold NaN or inf. Give finite, moderate outputs.")
        return values, max((iterations for _, iterations in blocks), default=0)

    def _read_on_skeleton(
        self, loads: Sequence[Load], outputs: Sequence[Load]
    ) -> Iterator[tuple[Reals, int]]:
        system = self._system
        condensed = Outputs(system.operator, split_loads(system.skeleton, "outputs", outputs))
        width = _WIDEST if are_sparse(loads) else self._width
        for start in range(0, len(loads), width):
            solutions = self._solve("loads", loads[start : start + width])
            solutions.warn()
            yield condensed.read(solutions), int(solutions.iterations.max())

    def _read_from_functions(
        self, loads: Sequence[Load], outputs: Sequence[Load]
    ) -> Iterator[tuple[Reals, int]]:
        broken = self._system.skeleton.broken
        for start in range(0, len(loads), self._width):
            some = loads[start : start + self._width]
            fine = np.empty((len(some), broken.fine_size))
            iterations = self.solve_into(some, list(fine))
            values = np.empty((len(outputs), len(some)))
            for output, row in zip(outputs, values, strict=True):
                if isinstance(output, SparseLoad):
                    row[:] = fine[:, output.dofs] @ output.values
                else:
                    row[:] = fine @ owned_entries(output, broken.fine_size)
            yield values, iterations
