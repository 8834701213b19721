"""The localized projection onto the fine scales: one solve on the patch of each subdomain."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import BlockRows, Blocks
from dolfinx_acms._base.indexing import entries, incidence, keep_rows, row_sizes
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._kernels import multifrontal, patch
from dolfinx_acms._kernels.multifrontal import Fronts
from dolfinx_acms._parallel.limits import require_dense, require_memory
from dolfinx_acms._stages.edge_modes import EdgeModes
from dolfinx_acms._stages.fine_scales import modal_block
from dolfinx_acms._stages.skeleton import Rim, Skeleton
from dolfinx_acms._stages.substructures import Substructures

_FEWER = "fewer layers, or smaller subdomains"


class Patches:
    """The patches of the subdomains `centres`, each solved by the owner of its centre.

    Factors are kept for later solves, up to `budget` numbers in all.
    """

    def __init__(
        self,
        substructures: Substructures,
        modes: EdgeModes,
        layers: int,
        centres: Mask,
        budget: int,
    ) -> None:
        self._skeleton = skeleton = substructures.skeleton
        team, parts = skeleton.team, skeleton.parts
        self._sizes, self._budget = modes.dropped, budget
        self._members = _grow(skeleton, modes, centres, layers)
        self._edges = _inner_edges(skeleton, modes, self._members)
        self._factors: dict[bytes, Fronts] = {}
        self._latest: dict[bytes, Fronts] = {}  # neighbours may have the same patch

        # A rank needs the blocks of all subdomains in its patches, and gets them from their owners.
        count = len(centres)
        by_rank = incidence(parts.subdomain_owner, np.arange(count), (team.size, count))
        needs = by_rank @ self._members
        self._touched = np.zeros(len(parts.sizes), bool)
        self._touched[(by_rank[[team.rank]] @ self._edges).indices] = True
        rank, subdomain = needs.nonzero()
        own = parts.subdomain_owner[subdomain] == team.rank
        stored = np.isin(np.arange(count), subdomain[own | (rank == team.rank)])
        sizes = (parts.of_subdomain @ modes.dropped) * stored
        self._blocks = Blocks(sizes, sizes)
        for i, rim in enumerate(skeleton.rims):
            if stored[rim.subdomain]:
                self._blocks[rim.subdomain][:] = modal_block(modes, rim, substructures.schur[i])
        self._blocks.send(team, subdomain[own], rank[own])

    def project(self, touching: csr_array, loads: Iterable[tuple[Rim, Ints, Reals]]) -> BlockRows:
        """Return the sum over K of P^K mu in modal coordinates, complete on the held edges.

        `touching` has the functions mu of each subdomain, and `loads` yields Phi' S^K mu.
        """
        skeleton, sizes = self._skeleton, self._sizes
        stored = self._touched | skeleton.held
        pattern = (keep_rows(self._edges.T.tocsr(), stored) @ touching).sorted_indices()
        require_memory(skeleton.team, 2 * int(sizes @ row_sizes(pattern)), "The basis", _FEWER)
        correctors = BlockRows(sizes * stored, pattern)
        for rim, columns, load in loads:
            edges = entries(self._edges, rim.subdomain).astype(np.int64)
            if len(edges):
                require_dense(int(sizes[edges].sum()) * len(columns), "A patch", _FEWER)
                solution = patch.embed(edges, rim.edges, sizes, load)
                multifrontal.solve(*self._factor(rim.subdomain, edges), solution)
                correctors.add(edges, columns, solution)
        skeleton.complete_edges(correctors)
        return correctors

    def _factor(self, centre: int, edges: Ints) -> Fronts:
        """Return the factor of S on the fine scales of a patch's edges."""
        key = edges.tobytes()
        if known := self._factors.get(key) or self._latest.get(key):
            return known
        parts = self._skeleton.parts.of_subdomain
        shape = (edges, entries(self._members, centre), parts.indptr, parts.indices, self._sizes)
        require_dense(len(edges) ** 2, f"A patch of {len(edges)} edges", _FEWER)
        pivots, offsets, unknowns, corners, strides = patch.analyse(*shape)
        count = multifrontal.count_entries(pivots, offsets)
        require_dense(count, f"A patch of {len(edges)} edges", _FEWER)
        fronts = Fronts(pivots, offsets, unknowns, np.zeros(count))
        blocks = self._blocks
        patch.load(*shape, corners, strides, blocks.starts, blocks.values, fronts.values)
        multifrontal.factor(*fronts, len(pivots))
        self._latest = {key: fronts}
        if count <= self._budget:
            self._factors[key], self._budget = fronts, self._budget - count
        return fronts


def _grow(skeleton: Skeleton, modes: EdgeModes, centres: Mask, layers: int) -> csr_array:
    """Return the subdomains of each centre's patch."""
    parts, count = skeleton.parts, len(centres)
    neighbours = parts.of_subdomain @ parts.subdomains
    functions = modes.kept.sum() + parts.sizes[parts.is_vertex].sum()
    per_member = functions / count * modes.dropped.sum() / count / skeleton.team.size
    members = incidence(np.flatnonzero(centres), np.flatnonzero(centres), (count, count))
    for _ in range(layers):
        members, before = members + members @ neighbours, members.nnz
        require_memory(skeleton.team, members.nnz * (2 * per_member + 1), "The basis", _FEWER)
        if members.nnz == before:
            break
    return members


def _inner_edges(skeleton: Skeleton, modes: EdgeModes, members: csr_array) -> csr_array:
    """Return for each patch the edges, with fine scales, all of whose subdomains lie in it."""
    sharers = keep_rows(skeleton.parts.subdomains, modes.dropped > 0)
    inside = (members.astype(np.int32) @ sharers.T).tocoo()
    whole = inside.data == row_sizes(sharers)[inside.col]
    return incidence(inside.row[whole], inside.col[whole], inside.shape)
