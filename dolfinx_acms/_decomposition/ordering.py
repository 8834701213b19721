"""The order in which the interior of a subdomain is eliminated."""

import hashlib
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import bounds_of
from dolfinx_acms._base.types import Ints
from dolfinx_acms._kernels import multifrontal, sparse, triangular
from dolfinx_acms._kernels.dissection import dissect

_SIDES = 6  # the largest edges, along which the interior may be cut
_LARGE_SCHUR = 1.5  # its entries over those of K_II's factor, from which that is quicker to apply


@dataclass(frozen=True, eq=False)
class Ordering:
    """The fronts of a nested dissection of the interior, and last that of the rim, if any.

    It depends on the pattern of the matrix alone. In 3D a Schur block, and the factor's columns
    on the rim, are several times as large as the factor of K_II. Then only that is kept.
    """

    pattern: tuple[Ints, Ints]
    size: int
    pivots: Ints  # the interior in its order, filled up to whole groups of `triangular`
    fronts: tuple[Ints, Ints, Ints]
    num_interior_fronts: int
    keeps_schur: bool
    kept_fronts: tuple[Ints, Ints, Ints]
    num_entries: int  # of those
    factor_bound: int  # the same, without the Schur block


def order_interior(matrix: csr_array, rim: Ints, edge_bounds: Ints) -> Ordering:
    """Dissect the interior of a subdomain, and decide whether to keep its Schur block."""
    size = matrix.shape[0]
    pattern = (matrix.indptr, matrix.indices)
    is_inside = np.ones(size, bool)
    is_inside[rim] = False
    largest = np.argsort(edge_bounds[:-1] - edge_bounds[1:], kind="stable")[:_SIDES]
    sides = [rim[edge_bounds[edge] : edge_bounds[edge + 1]] for edge in largest]
    order, bounds = dissect(*pattern, np.flatnonzero(is_inside), sides)
    count = len(bounds) - 1
    bounds = np.append(bounds, size) if len(rim) else bounds
    pivots, offsets, unknowns = fronts = sparse.analyse(*pattern, np.append(order, rim), bounds)

    is_kept = is_inside[unknowns]
    inside = (pivots[:count], bounds_of(is_kept)[offsets[: count + 1]], unknowns[is_kept])
    below_diagonals = int(pivots[:count] @ pivots[:count]) // 2
    factor_entries = multifrontal.count_entries(*inside[:2]) - below_diagonals
    keeps_schur = len(rim) ** 2 / 2 <= _LARGE_SCHUR * factor_entries
    kept = fronts if keeps_schur else inside
    entries = multifrontal.count_entries(*kept[:2])
    grouped = np.append(order, order[-1:].repeat(-len(order) % triangular.GROUP))
    bound = entries - keeps_schur * len(rim) ** 2
    return Ordering(pattern, size, grouped, fronts, count, keeps_schur, kept, entries, bound)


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
        ordering = self._in_use.get(key) or order_interior(matrix, rim, edge_bounds)
        self._in_use[key] = ordering
        matrix.indptr, matrix.indices = ordering.pattern
        return ordering
