"""Collections of small dense matrices, kept in one array so that kernels and MPI can take them."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import bounds_of, join, row_sizes
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._kernels import block_rows
from dolfinx_acms._parallel.team import Team


class Blocks:
    """A matrix per part or subdomain, zero at first. Those that a rank does not store are empty."""

    def __init__(self, heights: Ints, widths: Ints) -> None:
        self.heights = heights
        self.widths = widths
        self.starts = bounds_of(heights * widths)
        self.values = np.zeros(self.starts[-1])

    def __getitem__(self, i: int) -> Reals:
        block = self.values[self.starts[i] : self.starts[i + 1]]
        return block.reshape(self.heights[i], self.widths[i])

    def copy_from(self, other: "Blocks", chosen: Mask) -> None:
        """Copy the chosen blocks, which have the same shapes in both."""
        runs = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
        for run in runs:
            self.values[slice(*self.starts[run])] = other.values[slice(*other.starts[run])]

    def send(self, team: Team, blocks: Ints, ranks: Ints, into: "Blocks | None" = None) -> None:
        """Add this rank's blocks[i] to the same block on ranks[i], if that is another rank.

        There they are added to the first rows of the blocks of `into`, by default of these.
        """
        into = self if into is None else into
        chosen = (ranks != team.rank) & (self.starts[blocks + 1] > self.starts[blocks])
        order = np.argsort(ranks[chosen], kind="stable")
        blocks = blocks[chosen][order].astype(np.int64)
        ranks = ranks[chosen][order]
        sizes = self.starts[blocks + 1] - self.starts[blocks]
        counts = np.bincount(ranks, minlength=team.size)
        arrivals = team.exchange(np.column_stack([blocks, sizes]), counts)
        values = team.exchange(
            join([self[i].ravel() for i in blocks]),
            np.bincount(ranks, sizes, team.size).astype(np.int64),
        )
        start = 0
        for i, size in arrivals.tolist():
            into[i].ravel()[:size] += values[start : start + size]
            start += size


class BlockRows(Blocks):
    """A sparse matrix whose rows come in groups, each dense in the columns of a pattern's row."""

    def __init__(self, heights: Ints, pattern: csr_array) -> None:
        super().__init__(heights, row_sizes(pattern))
        self.pattern = pattern
        self.shape = (int(heights.sum()), int(pattern.shape[1]))
        indptr = pattern.indptr.astype(np.int64)
        indices = pattern.indices.astype(np.int64)
        self._arrays = (heights, indptr, indices, self.starts, self.values)

    def gather(self, groups: Ints) -> tuple[Ints, Reals]:
        """Return the columns in which these groups have entries, and their rows in those."""
        return block_rows.gather(*self._arrays, groups)

    def add(self, group: int, columns: Ints, rows: Reals) -> None:
        """Add to the first rows of a group, in ascending columns that its pattern has."""
        self.add_each(np.array([group], np.int64), np.zeros(1, np.int64), columns, rows)

    def add_each(self, groups: Ints, firsts: Ints, columns: Ints, rows: Reals) -> None:
        """Do so for several groups, each of which takes the rows from its first on."""
        block_rows.add(*self._arrays, groups, firsts, columns, rows)

    def multiply(self, x: Reals) -> Reals:
        """Return A x, for a block of columns."""
        y = np.zeros((self.shape[0], x.shape[1]))
        block_rows.multiply(*self._arrays, np.ascontiguousarray(x), y, False)
        return y

    def multiply_transposed(self, y: Reals) -> Reals:
        """Return A' y, for a block of columns."""
        x = np.zeros((self.shape[1], y.shape[1]))
        block_rows.multiply(*self._arrays, x, np.ascontiguousarray(y), True)
        return x
