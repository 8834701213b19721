"""The factor of S on the fine scales of a patch, made by the owner of its centre."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.indexing import entries, incidence
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._decomposition.neighbourhoods import FEWER_LAYERS, Neighbourhoods
from dolfinx_acms._kernels import multifrontal, patch
from dolfinx_acms._kernels.multifrontal import Fronts
from dolfinx_acms._modes.fine_scales import EdgeModes
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._parallel.limits import require_dense


class PatchFactors:
    """Factors the patches of some `owned` subdomains, each once. Making it is collective."""

    def __init__(
        self, operator: Operator, modes: EdgeModes, near: Neighbourhoods, owned: list[int]
    ) -> None:
        self._operator = operator
        self._modes = modes
        self._near = near
        skeleton = operator.skeleton
        self._index_of = {rim.subdomain: i for i, rim in enumerate(skeleton.rims)}
        self._foreign = self._exchange_blocks(np.flatnonzero(skeleton.mark_subdomains(owned)))
        # A block is kept from its first use to its last.
        self._uses = Counter(near.members[skeleton.broken.subdomains[owned]].indices.tolist())
        self._blocks: dict[int, Reals] = {}
        self._latest: tuple[bytes, Fronts] | None = None  # neighbours may have the same patch

    def _exchange_blocks(self, centres: Ints) -> Blocks:
        """Return the modal blocks of the members that other ranks own."""
        skeleton = self._operator.skeleton
        team = skeleton.team
        owner = skeleton.parts.subdomain_owner
        by_rank = incidence(owner[centres], centres, (team.size, len(owner)))
        rank, member = (by_rank @ self._near.members).nonzero()
        is_sent = (owner[member] == team.rank) & (rank != team.rank)
        is_received = (owner[member] != team.rank) & (rank == team.rank)
        sizes = skeleton.parts.of_subdomain @ self._modes.dropped

        def squares(members: Ints) -> Blocks:
            stored = sizes * np.isin(np.arange(len(owner)), members)
            return Blocks(stored, stored)

        sent = squares(member[is_sent])
        received = squares(member[is_received])
        for subdomain in np.unique(member[is_sent]).tolist():
            sent[subdomain][:] = self._own_block(subdomain)
        sent.send(team, member[is_sent], rank[is_sent], into=received)
        return received

    def _own_block(self, subdomain: int) -> Reals:
        return self._modes.modal_block(self._operator.substructures[self._index_of[subdomain]])

    def _member_blocks(self, members: Ints) -> Iterator[tuple[int, Reals]]:
        for member in members.tolist():
            if member not in self._index_of:
                yield member, self._foreign[member]
                continue
            if member not in self._blocks:
                self._blocks[member] = self._own_block(member)
            self._uses[member] -= 1
            yield member, self._blocks[member] if self._uses[member] else self._blocks.pop(member)

    def factor(self, centre: int, edges: Ints) -> Fronts:
        """Return the factor of a patch, whose edges with fine scales are `edges`."""
        if self._latest is not None and self._latest[0] == edges.tobytes():
            return self._latest[1]
        parts = self._operator.skeleton.parts.of_subdomain
        members = entries(self._near.members, centre)
        sizes = self._modes.dropped
        what = f"A patch of {len(edges)} edges"
        require_dense(len(edges) ** 2, what, FEWER_LAYERS)
        layout = patch.analyse(edges, members, parts.indptr, parts.indices, sizes)
        pivots, offsets, unknowns, corners, strides = layout
        count = multifrontal.count_entries(pivots, offsets)
        require_dense(count, what, FEWER_LAYERS)
        fronts = Fronts(pivots, offsets, unknowns, np.zeros(count))
        for member, block in self._member_blocks(members):
            patch.load(edges, entries(parts, member), sizes, corners, strides, block, fronts.values)
        multifrontal.factor(*fronts, len(pivots))
        self._latest = (edges.tobytes(), fronts)
        return fronts
