"""The factor of a subdomain's K_II, which gives the Schur block on the way."""

from collections.abc import Collection

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Reals
from dolfinx_acms._decomposition.ordering import Ordering
from dolfinx_acms._kernels import multifrontal, sparse, triangular

_SLAB = 2**21  # numbers that are allocated together, so that they get huge pages


class Workspace:
    """Memory for a series of factorizations. Fresh pages cost more than the arithmetic on them."""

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
        front_pivots, offsets, unknowns = ordering.fronts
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
        factor = (self._pivots, self._inverses, *self._rows)
        energies = np.zeros(loads.shape[1])
        if loads.shape[1] == 1:
            energies[0] = triangular.forward_one(*factor, loads.reshape(-1))
        else:
            triangular.forward(*factor, loads, energies[None])
        return energies

    def backward(self, functions: Reals) -> None:
        """Complete the solves that `forward` began, given the values on the rim."""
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


def factor_interior(
    matrix: csr_array, ordering: Ordering, workspace: Workspace
) -> tuple[InteriorFactor, Reals, float]:
    """Return the factor, the upper triangle of the Schur block, and the lowest null pivot.

    The block lies in the workspace.
    """
    panels = workspace.panels[: ordering.num_entries]
    sparse.load(*ordering.fronts, panels, matrix.indptr, matrix.indices, matrix.data)
    lowest = multifrontal.factor(*ordering.fronts, panels, ordering.num_interior_fronts)
    on_rim = int(ordering.fronts[0][ordering.num_interior_fronts :].sum())
    interior, schur = np.split(panels, [len(panels) - on_rim**2])
    factor = InteriorFactor(ordering, interior, workspace)
    return factor, schur.reshape(on_rim, on_rim), lowest
