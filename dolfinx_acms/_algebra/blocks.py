"""Collections of small dense matrices, kept in one array so that kernels and MPI can take them."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import bounds_of, ranges, row_sizes
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import block_rows, edge_blocks
from dolfinx_acms._parallel.team import Team


class Blocks:
    """A matrix per part or subdomain, zero at first. Those that a rank does not store are empty."""

    def __init__(self, heights: Ints, widths: Ints) -> None:
        self.heights, self.widths = heights, widths
        self.starts = bounds_of(heights * widths)
        self.values = np.zeros(self.starts[-1])

    def __getitem__(self, i: int) -> Reals:
        block = self.values[self.starts[i] : self.starts[i + 1]]
        return block.reshape(self.heights[i], self.widths[i])

    def add_diagonal_blocks(self, blocks: Ints, matrix: Reals) -> None:
        """Add to some square blocks those that follow one another on a matrix's diagonal."""
        edge_blocks.add_diagonal_blocks(self.heights, self.starts, self.values, blocks, matrix)

    def send(self, team: Team, blocks: Ints, ranks: Ints) -> None:
        """Add this rank's blocks[i] to the same block on ranks[i], if that is another rank."""
        chosen = (ranks != team.rank) & (self.starts[blocks + 1] > self.starts[blocks])
        order = np.argsort(ranks[chosen], kind="stable")
        blocks, ranks = blocks[chosen][order].astype(np.int64), ranks[chosen][order]
        sizes = self.starts[blocks + 1] - self.starts[blocks]
        arrivals = team.exchange(blocks, np.bincount(ranks, minlength=team.size))
        values = team.exchange(
            self.values[ranges(self.starts[blocks], sizes)],
            np.bincount(ranks, sizes, team.size).astype(np.int64),
        )
        start = 0
        for i in arrivals:
            block = self[i]
            block += values[start : start + block.size].reshape(block.shape)
            start += block.size


class BlockRows(Blocks):
    """A sparse matrix whose rows come in groups, each dense in the columns of a pattern's row."""

    def __init__(self, heights: Ints, pattern: csr_array) -> None:
        super().__init__(heights, row_sizes(pattern))
        self.pattern = pattern
        self.shape = (int(heights.sum()), int(pattern.shape[1]))
        indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        self._arrays = (heights, indptr, indices, self.starts, self.values)

    def gather(self, groups: Ints) -> tuple[Ints, Reals]:
        """Return the columns in which these groups have entries, and their rows in those."""
        return block_rows.gather(*self._arrays, groups)

    def add(self, groups: Ints, columns: Ints, rows: Reals) -> None:
        """Add to the rows of these groups, in ascending columns that the pattern has for each."""
        block_rows.add(*self._arrays, groups, columns, rows)

    def add_matrix(self, other: "BlockRows") -> None:
        """Add a matrix of the same groups, whose pattern this one includes."""
        block_rows.add_matrix(*self._arrays, *other._arrays[1:])

    def multiply(self, x: Reals) -> Reals:
        """Return A x."""
        return block_rows.multiply(*self._arrays, x, np.empty(self.shape[0]))

    def multiply_transposed(self, y: Reals) -> Reals:
        """Return A' y."""
        return block_rows.multiply_transposed(*self._arrays, y, np.zeros(self.shape[1]))
