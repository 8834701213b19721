"""The projection onto the fine scales without localization: one distributed solve."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import sum_squares
from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._algebra.ksp import Solver, SolverOptions
from dolfinx_acms._base.indexing import bounds_of, incidence, ranges
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._parallel.limits import require_dense
from dolfinx_acms._stages.edge_modes import EdgeModes
from dolfinx_acms._stages.fine_scales import modal_block
from dolfinx_acms._stages.parts import Parts
from dolfinx_acms._stages.skeleton import Rim
from dolfinx_acms._stages.substructures import Substructures

_ALLOW_NULL_PIVOTS = SolverOptions({"mat_mumps_icntl_24": 1}, "dolfinx_acms_skeleton_")


def check_size(parts: Parts, num_modes: int = 0) -> None:
    """Refuse a basis that is too large to be dense on the skeleton."""
    functions = int(parts.sizes[parts.is_vertex].sum()) + num_modes
    dofs = int(parts.sizes[: parts.num_free].sum())
    what = f"layers=None, with {functions} functions on {dofs} skeleton dofs,"
    require_dense(functions * dofs, what, "layers=1 or 2")


class WholeSkeleton:
    """The factor of S on all fine scales. The unknowns of an edge are on its owner."""

    def __init__(self, substructures: Substructures, modes: EdgeModes) -> None:
        self._skeleton = skeleton = substructures.skeleton
        team, parts, sizes = skeleton.team, skeleton.parts, modes.dropped
        check_size(parts, int(modes.kept.sum()))
        self._sizes = sizes
        self._owned = np.flatnonzero((parts.owner == team.rank) & (sizes > 0))
        order = np.argsort(parts.owner, kind="stable")
        first = np.empty_like(sizes)
        first[order] = bounds_of(sizes[order])[:-1]

        def squares() -> Iterator[tuple[Ints, Reals]]:
            for i, rim in enumerate(skeleton.rims):
                numbers = ranges(first[rim.edges], sizes[rim.edges])
                order = np.argsort(numbers)
                block = modal_block(modes, rim, substructures.schur[i])
                yield numbers[order], block[np.ix_(order, order)]

        shape = (len(sizes), int(sizes.sum()))
        unknowns = incidence(np.repeat(np.arange(len(sizes)), sizes), ranges(first, sizes), shape)
        pattern = parts.of_subdomain[skeleton.broken.subdomains] @ unknowns
        rows = sum_squares(team, pattern, squares(), team.ranges(int(sizes[self._owned].sum())))
        self._solver = Solver(team, rows, _ALLOW_NULL_PIVOTS)

    def project(self, touching: csr_array, loads: Iterable[tuple[Rim, Ints, Reals]]) -> BlockRows:
        """Return P mu in modal coordinates on the held edges, given all Phi' S^K mu."""
        skeleton, count = self._skeleton, touching.shape[1]
        edges = np.array(skeleton.edges, np.int64)
        shape = (len(self._sizes), count)
        pattern = incidence(np.repeat(edges, count), np.tile(np.arange(count), len(edges)), shape)
        correctors = BlockRows(self._sizes * skeleton.held, pattern)
        for rim, columns, load in loads:
            correctors.add(rim.edges, columns, load)
        skeleton.complete_edges(correctors)

        columns, solution = correctors.gather(self._owned)
        solution = solution.reshape(len(solution), count)  # a rank without edges has no columns
        self._solver.solve_columns(solution)
        correctors.values[:] = 0.0
        correctors.add(self._owned, columns, solution)
        skeleton.complete_edges(correctors)
        return correctors
