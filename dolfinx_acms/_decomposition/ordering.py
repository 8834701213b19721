"""The order in which the interior of a subdomain is eliminated."""

import hashlib
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import bounds_of
from dolfinx_acms._base.types import Ints
from dolfinx_acms._kernels import multifrontal, sparse, triangular
from dolfinx_acms._kernels.dissection import dissect

_SIDES = 6  # the largest edges, along which the interior may be cut
_LARGE_SCHUR = 1.5  # its entries over those of K_II's factor, from which that is quicker to apply


class Ordering:
    """The fronts of a nested dissection of the interior, and last that of the rim, if any.

    It depends on the pattern of the matrix alone. In 3D a Schur block, and the factor's columns
    on the rim, are several times as large as the factor of K_II. Then only that is kept.
    """

    def __init__(self, matrix: csr_array, rim: Ints, edge_bounds: Ints) -> None:
        self.size = matrix.shape[0]
        is_inside = np.ones(self.size, bool)
        is_inside[rim] = False
        largest = np.argsort(edge_bounds[:-1] - edge_bounds[1:], kind="stable")[:_SIDES]
        sides = [rim[edge_bounds[edge] : edge_bounds[edge + 1]] for edge in largest]
        order, bounds = dissect(matrix.indptr, matrix.indices, np.flatnonzero(is_inside), sides)
        self.num_interior_fronts = count = len(bounds) - 1
        self.pivots = np.append(order, order[-1:].repeat(-len(order) % triangular.GROUP))
        if len(rim):
            order = np.concatenate([order, rim])
            bounds = np.append(bounds, self.size)
        self.fronts = sparse.analyse(matrix.indptr, matrix.indices, order, bounds)

        pivots, offsets, unknowns = self.fronts
        is_kept = is_inside[unknowns]
        inside = (pivots[:count], bounds_of(is_kept)[offsets[: count + 1]], unknowns[is_kept])
        below_diagonals = int(pivots[:count] @ pivots[:count]) // 2
        factor_entries = multifrontal.count_entries(*inside[:2]) - below_diagonals
        self.keeps_schur = len(rim) ** 2 / 2 <= _LARGE_SCHUR * factor_entries
        self.kept_fronts = self.fronts if self.keeps_schur else inside
        self.num_entries = multifrontal.count_entries(*self.kept_fronts[:2])
        self.factor_bound = self.num_entries - self.keeps_schur * len(rim) ** 2
        self.pattern = (matrix.indptr, matrix.indices)


class Orderings:
    """The orderings that are in use on a skeleton. Subdomains with one pattern share one."""

    def __init__(self) -> None:
        self._in_use: WeakValueDictionary[bytes, Ordering] = WeakValueDictionary()

    def of(self, matrix: csr_array, rim: Ints, edge_bounds: Ints) -> Ordering:
        """Return the ordering of a matrix, which takes that one's index arrays for its own."""
        digest = hashlib.sha256(len(rim).to_bytes(8))
        for array in (rim, edge_bounds, matrix.indptr, matrix.indices):
            digest.update(np.ascontiguousarray(array).data)
        key = digest.digest()
        ordering = self._in_use.get(key) or Ordering(matrix, rim, edge_bounds)
        self._in_use[key] = ordering
        matrix.indptr, matrix.indices = ordering.pattern
        return ordering
