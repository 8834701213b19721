"""Between fine vectors and blocks of broken ones, by way of one copy of each dof."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import columns, lanes
from dolfinx_acms._parallel.exchange import route_to_owners
from dolfinx_acms._parallel.team import Team


class Transfer:
    """`representatives` has for each owned fine dof the global number of its chosen copy.

    `bounds` are those of the owned subdomains in a broken vector. All methods are collective.
    """

    def __init__(self, team: Team, representatives: Ints, bounds: Ints) -> None:
        self._spans = [slice(start, stop) for start, stop in pairwise(bounds.tolist())]
        self.representatives = representatives
        self.ranges = team.ranges(int(bounds[-1]))
        local = representatives - self.ranges[team.rank]
        is_here = (local >= 0) & (local < bounds[-1])
        self._fine_dofs = np.full(bounds[-1], -1, np.int32)
        self._fine_dofs[local[is_here]] = np.flatnonzero(is_here)
        self._exported = np.flatnonzero(~is_here)  # fine dofs whose copy another rank has
        self._route, self._imported = route_to_owners(
            team, representatives[self._exported], self.ranges
        )
        order = np.argsort(self._imported)
        cuts = np.searchsorted(self._imported[order], bounds).tolist()
        self._imports = [order[start:stop] for start, stop in pairwise(cuts)]  # by subdomain

    def to_broken(self, vectors: Sequence[Reals], room: Reals | None = None) -> Reals:
        """Return fine loads as the columns of a block. All other copies of a dof get zero.

        The block takes the start of the flat array `room`, if one is given.
        """
        shape = (len(self._fine_dofs), len(vectors))
        size = shape[0] * shape[1]
        block = lanes.aligned_block(*shape) if room is None else room[:size].reshape(shape)
        for span in self._spans:
            dofs = self._fine_dofs[span]
            rows = block[span]
            for column, vector in enumerate(vectors):
                columns.gather(vector, dofs, rows, column)
        exported = np.column_stack([vector[self._exported] for vector in vectors])
        block[self._imported] = self._route.send(exported)
        return block

    def to_fine(self, blocks: Iterable[Reals], vectors: Sequence[Reals]) -> None:
        """Fill fine vectors from the columns of each subdomain's block, in turn."""
        imported = np.empty((len(self._imported), len(vectors)))
        for span, block, arrived in zip(self._spans, blocks, self._imports, strict=True):
            dofs = self._fine_dofs[span]
            for column, vector in enumerate(vectors):
                columns.scatter(block, column, dofs, vector)
            if len(arrived):
                imported[arrived] = block[self._imported[arrived] - span.start]
        for vector, values in zip(vectors, self._route.reply(imported).T, strict=True):
            vector[self._exported] = values

    def function_of(self, broken: Reals) -> Reals:
        """Return the fine vector of a broken one whose copies agree."""
        fine = np.empty(len(self.representatives))
        self.to_fine((broken[span, None] for span in self._spans), [fine])
        return fine
