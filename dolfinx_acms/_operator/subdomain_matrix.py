"""The matrix K^t of one subdomain, as it was assembled."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Reals
from dolfinx_acms._kernels import sparse


class SubdomainMatrix:
    """K^t, with what a look at its entries tells.

    Args:
        rows: The matrix.
        constant_loads: K^t 1 for each component, as columns, or None where that is zero.
        cell_part: The same of the cell integrals alone, or None if there are no others.
    """

    def __init__(
        self,
        rows: csr_array,
        block_size: int,
        constant_loads: Reals | None,
        cell_part: "SubdomainMatrix | None" = None,
    ) -> None:
        self.rows = rows
        self.block_size = block_size
        self.constant_loads = constant_loads
        self._cell_part = cell_part
        self.diagonal = np.empty(rows.shape[0])  # NaN in a row that is not finite
        # A matrix whose diagonal dominates is positive, by Gershgorin.
        arrays = (rows.indptr, rows.indices, rows.data)
        self.is_dominant, self.asymmetry = sparse.inspect(*arrays, self.diagonal)
        self.stiffness = np.abs(self.diagonal) if (self.diagonal < 0).any() else self.diagonal

    @property
    def cells(self) -> "SubdomainMatrix":
        """The matrix of the cell integrals alone."""
        return self._cell_part or self

    @cached_property
    def constant_energies(self) -> Reals:
        """1' K^t 1 for each pair of components."""
        if self.constant_loads is None:
            return np.zeros((self.block_size, self.block_size))
        return sum_components(self.constant_loads, self.block_size)

    def negated(self) -> "SubdomainMatrix":
        """Return the matrix of -a."""
        loads = None if self.constant_loads is None else -self.constant_loads
        cell_part = self._cell_part.negated() if self._cell_part else None
        return SubdomainMatrix(-self.rows, self.block_size, loads, cell_part)

    def equals(self, other: "SubdomainMatrix") -> bool:
        """Tell whether the two are the same, entry for entry."""
        return self._has_entries_of(other) and self.cells._has_entries_of(other.cells)

    def _has_entries_of(self, other: "SubdomainMatrix") -> bool:
        arrays = [
            (matrix.rows.data, matrix.rows.indices, matrix.rows.indptr, matrix.constant_loads)
            for matrix in (self, other)
        ]
        return all(map(np.array_equal, *arrays))


def sum_components(values: Reals, block_size: int) -> Reals:
    """Return 1' f for each component and each column f of a subdomain's vectors."""
    return pairwise_sum(values.reshape(-1, block_size, values.shape[1]))


def pairwise_sum(terms: Reals) -> Reals:
    """Add along the first axis, to a few roundings. NumPy does so along a contiguous one only."""
    return np.ascontiguousarray(np.moveaxis(terms, 0, -1)).sum(axis=-1)
