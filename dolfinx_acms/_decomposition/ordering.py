"""The order in which the interior of a subdomain is eliminated."""

import hashlib
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Array, Ints
from dolfinx_acms._kernels import multifrontal, sparse, triangular
from dolfinx_acms._kernels.dissection import dissect


class Ordering:
    """The fronts of a nested dissection of the interior, and last that of the rim, if any.

    It depends on the pattern of the matrix alone.
    """

    def __init__(self, matrix: csr_array, rim: Ints) -> None:
        is_inside = np.ones(matrix.shape[0], bool)
        is_inside[rim] = False
        order, bounds = dissect(matrix.indptr, matrix.indices, np.flatnonzero(is_inside))
        self.num_interior_fronts = len(bounds) - 1
        if len(rim):
            order = np.concatenate([order, rim])
            bounds = np.append(bounds, len(is_inside))
        self.fronts = sparse.analyse(matrix.indptr, matrix.indices, order, bounds)
        self.num_entries = multifrontal.count_entries(*self.fronts[:2])
        self.size = len(is_inside)
        rows = self.size - len(rim)
        self.factor_bound = self.num_entries - len(rim) ** 2 + triangular.PADDING * rows + 1
        self._factor_pattern: tuple[Array, ...] = ()

    def shared(self, *pattern: Array) -> tuple[Array, ...]:
        """Return the index arrays of a factor: those of the one before, if they are the same."""
        known = self._factor_pattern
        if not (known and all(map(np.array_equal, pattern, known))):
            self._factor_pattern = tuple(array.copy() for array in pattern)
        return self._factor_pattern


_in_use: WeakValueDictionary[bytes, Ordering] = WeakValueDictionary()


def ordering_of(matrix: csr_array, rim: Ints) -> Ordering:
    """Return the ordering of a pattern. On a grid, a dozen serve all subdomains."""
    digest = hashlib.sha256(len(rim).to_bytes(8))
    for array in (rim, matrix.indptr, matrix.indices):
        digest.update(array.tobytes())
    key = digest.digest()
    ordering = _in_use.get(key) or Ordering(matrix, rim)
    _in_use[key] = ordering
    return ordering
