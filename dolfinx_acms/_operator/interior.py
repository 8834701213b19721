"""The factor of a subdomain's K_II, which gives the Schur block on the way."""

import threading
from collections.abc import Collection

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Ints, Reals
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


class InteriorFactor:
    """K = L D L' up to the rim. Loads and functions are columns over all dofs of the subdomain."""

    def __init__(self, ordering: Ordering, panels: Reals, workspace: Workspace) -> None:
        front_pivots, offsets, unknowns = ordering.kept_fronts
        front_pivots = front_pivots[: ordering.num_interior_fronts]
        rows = int(front_pivots.sum())
        index = np.uint16 if ordering.size <= 2**16 else np.uint32
        pivots = np.empty(rows, index)
        self._inverses = np.empty(rows)
        indptr = np.empty(rows + 1, np.int64)
        columns = np.empty(ordering.factor_bound, index)
        factor = (pivots, self._inverses, indptr, columns, workspace.room(len(columns)))
        triangular.compress(front_pivots, offsets, unknowns, panels, *factor)
        self._pivots, indptr, columns = ordering.shared(pivots, indptr, columns[: indptr[-1]])
        self._rows = (indptr, columns, workspace.keep(len(columns)))
        # The dimension of the null space of K_II: from pieces of mesh that touch no rim.
        self.null_pivots = rows - int(np.count_nonzero(self._inverses))

    def forward(self, loads: Reals) -> Reals:
        """Condense loads onto the rim, in place. Return f_I' K_II^-1 f_I for each."""
        return self._sweep_forward(loads)

    def backward(self, functions: Reals) -> None:
        """Complete the solves that `forward` began, given the values on the rim."""
        self._sweep_backward(functions)

    def _sweep_forward(self, loads: Reals) -> Reals:
        factor = (self._pivots, self._inverses, *self._rows)
        energies = np.zeros(loads.shape[1])
        if loads.shape[1] == 1:
            energies[0] = triangular.forward_one(*factor, loads.reshape(-1))
        else:
            triangular.forward(*factor, loads, energies[None])
        return energies

    def _sweep_backward(self, functions: Reals) -> None:
        if functions.shape[1] == 1:
            triangular.backward_one(self._pivots, *self._rows, functions.reshape(-1))
        else:
            triangular.backward(self._pivots, *self._rows, functions)

    def bubble_weights(self, condensed: Reals) -> Reals:
        """Return w for loads g after `forward`, such that w' y is g_I' K_II^-1 f_I.

        y is what `forward` leaves of f.
        """
        weights = np.zeros_like(condensed)
        is_regular = self._inverses != 0
        rows = self._pivots[is_regular]
        weights[rows] = condensed[rows] / self._inverses[is_regular, None]
        return weights


class BareFactor(InteriorFactor):
    """The factor of K_II alone. It reaches the rim through K_GI, at the price of a second sweep."""

    def __init__(
        self, ordering: Ordering, panels: Reals, workspace: Workspace, matrix: csr_array, rim: Ints
    ) -> None:
        super().__init__(ordering, panels, workspace)
        self._size = ordering.size
        self._rim = rim
        self._rim_rows = (matrix.indptr, matrix.indices, matrix.data, rim)

    def forward(self, loads: Reals) -> Reals:
        """Condense loads onto the rim, in place. Return f_I' K_II^-1 f_I for each."""
        energies = self._sweep_forward(loads)
        bubbles = lanes.aligned(*loads.shape)
        bubbles[:] = loads
        bubbles[self._rim] = 0.0
        self._sweep_backward(bubbles)
        loads[self._rim] -= self._on_rim(bubbles)
        return energies

    def backward(self, functions: Reals) -> None:
        """Complete the solves that `forward` began, given the values on the rim."""
        pulls = self._swept_pulls(functions[self._rim])
        pulls[self._rim] = 0.0
        functions -= pulls
        self._sweep_backward(functions)

    def apply_schur(self, on_rim: Reals) -> Reals:
        """Return K_GG x - K_GI K_II^-1 K_IG x, for columns x."""
        if on_rim.shape[1] > lanes.WIDTH:  # so many at once stay in the cache
            starts = range(0, on_rim.shape[1], lanes.WIDTH)
            return np.hstack([self.apply_schur(on_rim[:, j : j + lanes.WIDTH]) for j in starts])
        functions = self._swept_pulls(-on_rim)
        self._sweep_backward(functions)
        functions[self._rim] = on_rim
        return self._on_rim(functions)

    def _swept_pulls(self, on_rim: Reals) -> Reals:
        """Return K_IG x after the forward sweep. The rows of the rim have no meaning."""
        pulls = lanes.zeros(self._size, on_rim.shape[1])
        sparse.add_columns(*self._rim_rows, np.ascontiguousarray(on_rim), pulls)
        self._sweep_forward(pulls)
        return pulls

    def _on_rim(self, functions: Reals) -> Reals:
        """Return the rim's rows of K times functions."""
        loads = np.empty((len(self._rim), functions.shape[1]))
        sparse.multiply_rows(*self._rim_rows, functions, loads)
        return loads


def _eliminate(
    matrix: csr_array, fronts: tuple[Ints, Ints, Ints], count: int, panels: Reals
) -> float:
    sparse.load(*fronts, panels, matrix.indptr, matrix.indices, matrix.data)
    return multifrontal.factor(*fronts, panels, count)


def _last_square(panels: Reals, size: int) -> Reals:
    return panels[len(panels) - size**2 :].reshape(size, size)


def factor_interior(
    matrix: csr_array, rim: Ints, ordering: Ordering, workspace: Workspace
) -> tuple[InteriorFactor, Reals | None, float]:
    """Return the factor, the packed Schur block if that is kept, and the lowest null pivot."""
    panels = workspace.panels[: ordering.num_entries]
    lowest = _eliminate(matrix, ordering.kept_fronts, ordering.num_interior_fronts, panels)
    if not ordering.keeps_schur:
        return BareFactor(ordering, panels, workspace, matrix, rim), None, lowest
    schur = packed.pack(_last_square(panels, len(rim)))
    return InteriorFactor(ordering, panels, workspace), schur, lowest


def schur_block(matrix: csr_array, rim: Ints, ordering: Ordering) -> Reals:
    """Return the packed Schur block, from a factorization of its own."""
    panels = np.empty(multifrontal.count_entries(*ordering.fronts[:2]))
    _eliminate(matrix, ordering.fronts, ordering.num_interior_fronts, panels)
    return packed.pack(_last_square(panels, len(rim)))
