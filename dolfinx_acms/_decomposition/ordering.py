"""The order in which the interior of a subdomain is eliminated."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Ints
from dolfinx_acms._kernels import multifrontal, sparse
from dolfinx_acms._kernels.dissection import dissect


class Ordering:
    """The fronts of a nested dissection of the interior, and last that of the rim, if any.

    It depends on the pattern of the matrix alone.
    """

    def __init__(self, matrix: csr_array, rim: Ints) -> None:
        self._indptr = matrix.indptr
        self._indices = matrix.indices
        is_inside = np.ones(matrix.shape[0], bool)
        is_inside[rim] = False
        order, bounds = dissect(matrix.indptr, matrix.indices, np.flatnonzero(is_inside))
        self.num_interior_fronts = len(bounds) - 1
        if len(rim):
            order = np.concatenate([order, rim])
            bounds = np.append(bounds, len(is_inside))
        self.fronts = sparse.analyse(matrix.indptr, matrix.indices, order, bounds)
        self.num_entries = multifrontal.count_entries(*self.fronts[:2])

    def suits(self, matrix: csr_array) -> bool:
        """Tell whether a matrix has the pattern that was ordered."""
        same_rows = np.array_equal(matrix.indptr, self._indptr)
        return same_rows and np.array_equal(matrix.indices, self._indices)
