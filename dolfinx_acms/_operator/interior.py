"""The factor of a subdomain's K_II, which gives the Schur block on the way."""

import threading
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Array, Ints, Reals
from dolfinx_acms._decomposition.ordering import Ordering
from dolfinx_acms._kernels import lanes, multifrontal, packed, sparse, triangular

_SLAB = 2**21  # numbers that are allocated together, so that they get huge pages


class Workspace(threading.local):
    """Each thread's memory for a series of factorizations. Fresh pages cost more than sums."""

    def __init__(self, orderings: Collection[Ordering]) -> None:
        self.panels = np.empty(max((each.num_entries for each in orderings), default=0))
        self._bound = sum(each.factor_bound for each in orderings)
        self._free = np.empty(0)

    def room(self, size: int) -> Reals:
        """Return memory for the values of a factor that has at most this many."""
        if len(self._free) < size:
            self._free = np.empty(max(size, min(self._bound, _SLAB)))
        self._bound -= size
        return self._free[:size]

    def keep(self, size: int) -> Reals:
        """Return the start of the latest room, for good."""
        kept, self._free = np.split(self._free, [size])
        return kept


class _Rows(NamedTuple):
    """A factor in the compressed rows of `triangular`."""

    pivots: Array
    inverses: Reals
    indptr: Ints
    columns: Array
    values: Reals

    def from_row(self, first: int) -> "_Rows":
        return _Rows(self.pivots[first:], self.inverses[first:], self.indptr[first:], *self[3:])

    def forward(self, x: Reals) -> Reals:
        energies = np.empty(x.shape[1])
        if x.shape[1] == 1:
            energies[0] = triangular.forward_one(*self, x.reshape(-1))
        else:
            triangular.forward(*self, x, energies[None])
        return energies

    def backward(self, x: Reals) -> None:
        pivots, _, indptr, columns, values = self
        if x.shape[1] == 1:
            triangular.backward_one(pivots, indptr, columns, values, x.reshape(-1))
        else:
            triangular.backward(pivots, indptr, columns, values, x)


def _compress(
    matrix: csr_array, rim: Ints, ordering: Ordering, panels: Reals, workspace: Workspace
) -> _Rows:
    """Return the rows of factored panels. Without a Schur block, the rim's of K come first.

    Each of those has for its pivot an unknown of its own, after those of the subdomain.
    """
    size = ordering.size
    first = 0 if ordering.keeps_schur else len(rim)
    count = first + size - len(rim)
    index = np.uint16 if size + first <= 2**16 else np.uint32
    pivots = np.arange(size, size + count).astype(index)
    columns = np.empty(ordering.factor_bound, index)
    rows = _Rows(
        pivots, np.ones(count), np.zeros(count + 1, np.int64), columns, workspace.room(len(columns))
    )
    if first:
        is_inside = np.ones(size, bool)
        is_inside[rim] = False
        arrays = (matrix.indptr, matrix.indices, matrix.data)
        triangular.compress_rim(arrays, rim, is_inside, *rows[2:])
    front_pivots, offsets, unknowns = ordering.kept_fronts
    front_pivots = front_pivots[: ordering.num_interior_fronts]
    triangular.compress(front_pivots, offsets, unknowns, panels, *rows.from_row(first))
    pivots, indptr, columns = ordering.shared(pivots, rows.indptr, columns[: rows.indptr[-1]])
    return _Rows(pivots, rows.inverses, indptr, columns, workspace.keep(len(columns)))


class InteriorFactor:
    """K = L D L' up to the rim. Loads and functions are columns over all dofs of the subdomain."""

    def __init__(self, rows: _Rows) -> None:
        self._rows = rows
        self.num_entries = len(rows.values)
        # The dofs whose pivot vanished: one for each null vector of K_II.
        self.null_rows = rows.pivots[rows.inverses == 0].astype(np.int64)

    def forward(self, loads: Reals) -> Reals:
        """Condense loads onto the rim, in place. Return f_I' K_II^-1 f_I for each."""
        return self._rows.forward(loads)

    def backward(self, functions: Reals) -> None:
        """Complete the solves that `forward` began, given the values on the rim."""
        self._rows.backward(functions)

    def bubble_weights(self, condensed: Reals) -> Reals:
        """Return w for loads g after `forward`, such that w' y is g_I' K_II^-1 f_I.

        y is what `forward` leaves of f.
        """
        weights = np.zeros_like(condensed)
        is_regular = self._rows.inverses != 0
        rows = self._rows.pivots[is_regular]
        weights[rows] = condensed[rows] / self._rows.inverses[is_regular, None]
        return weights


class BareFactor(InteriorFactor):
    """The factor of K_II alone. It reaches the rim through K_GI, at the price of a second sweep.

    The rows [K_GI, H] of K, where K_GG = H + H', stand before the factor's. So a forward sweep
    from their unknowns x subtracts K_IG x and H' x; a backward one takes K_GI u + H u from them.
    """

    def __init__(self, rows: _Rows, rim: Ints) -> None:
        super().__init__(rows.from_row(len(rim)))
        self._with_rim = rows
        self._rim = rim
        self._size = len(rows.pivots)

    def forward(self, loads: Reals) -> Reals:
        """Condense loads onto the rim, in place. Return f_I' K_II^-1 f_I for each."""
        energies = self._rows.forward(loads)
        work = self._work(loads.shape[1])
        work[: self._size] = loads
        triangular.swap_rim(work, self._rim)
        self._with_rim.backward(work)
        loads[self._rim] = work[self._size :]
        return energies

    def backward(self, functions: Reals) -> None:
        """Complete the solves that `forward` began, given the values on the rim."""
        work = self._work(functions.shape[1])
        work[self._size :] = functions[self._rim]
        self._with_rim.forward(work)
        work[self._rim] = 0.0
        functions += work[: self._size]
        self._rows.backward(functions)

    def apply_schur(self, on_rim: Reals) -> Reals:
        """Return K_GG x - K_GI K_II^-1 K_IG x, for columns x."""
        count = on_rim.shape[1]
        if count > lanes.WIDTH:  # so many at once stay in the cache
            starts = range(0, count, lanes.WIDTH)
            return np.hstack([self.apply_schur(on_rim[:, j : j + lanes.WIDTH]) for j in starts])
        work = self._work(lanes.WIDTH if count > 1 else 1)
        images = work[self._size :, :count]
        np.negative(on_rim, out=images)
        self._with_rim.forward(work)
        triangular.swap_rim(work, self._rim)
        self._with_rim.backward(work)
        return np.ascontiguousarray(images)

    def subtract_from_diagonal(self, values: Reals) -> None:
        """Change the diagonal of the Schur block."""
        self._with_rim.values[self._with_rim.indptr[: len(values)]] -= values / 2

    def _work(self, count: int) -> Reals:
        return lanes.zeros(self._size + len(self._rim), count)


def _eliminate(
    matrix: csr_array, fronts: tuple[Ints, Ints, Ints], count: int, panels: Reals
) -> float:
    sparse.load(*fronts, panels, matrix.indptr, matrix.indices, matrix.data)
    return multifrontal.factor(*fronts, panels, count)


def _last_square(panels: Reals, size: int) -> Reals:
    return panels[len(panels) - size**2 :].reshape(size, size)


def factor_interior(
    matrix: csr_array, rim: Ints, ordering: Ordering, workspace: Workspace
) -> tuple[InteriorFactor, Reals, float]:
    """Return the factor, the packed Schur block if that is kept, and the lowest null pivot."""
    panels = workspace.panels[: ordering.num_entries]
    lowest = _eliminate(matrix, ordering.kept_fronts, ordering.num_interior_fronts, panels)
    rows = _compress(matrix, rim, ordering, panels, workspace)
    if not ordering.keeps_schur:
        return BareFactor(rows, rim), np.empty(0), lowest
    return InteriorFactor(rows), packed.pack(_last_square(panels, len(rim))), lowest


def schur_block(matrix: csr_array, rim: Ints, ordering: Ordering) -> Reals:
    """Return the Schur block, from a factorization of its own."""
    panels = np.empty(multifrontal.count_entries(*ordering.fronts[:2]))
    _eliminate(matrix, ordering.fronts, ordering.num_interior_fronts, panels)
    schur = _last_square(panels, len(rim))
    packed.mirror(schur)
    return schur
