"""The factor of a subdomain's K_II, which gives the Schur block on the way."""

import threading
from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._decomposition.ordering import Ordering
from dolfinx_acms._kernels import lanes, multifrontal, packed, rim_rows, sparse, triangular

_COLUMNS = 3 * lanes.WIDTH  # of a block that are swept together, and so stay in the cache
_SLAB = 2**21  # numbers that are allocated together, so that they get huge pages


class Workspace(threading.local):
    """Each thread's memory for a series of factorizations. Fresh pages cost more than sums."""

    def __init__(self, orderings: Collection[Ordering]) -> None:
        self.panels = np.empty(max((each.num_entries for each in orderings), default=0))
        self._bound = sum(each.factor_bound for each in orderings)
        self._free = np.empty(0)

    def room(self, size: int) -> Reals:
        """Return zeros for the values of a factor that has at most this many."""
        if len(self._free) < size:
            self._free = np.zeros(max(size, min(self._bound, _SLAB)))
        return self._free[:size]

    def keep(self, size: int) -> Reals:
        """Return the start of the latest room, for good."""
        self._bound -= size
        kept, self._free = np.split(self._free, [size])
        return kept


def _index_type(ordering: Ordering) -> type[np.unsignedinteger]:
    return np.uint16 if ordering.size <= 2**16 else np.uint32


def _compress_factor(ordering: Ordering, panels: Reals, workspace: Workspace) -> triangular.Factor:
    """Return the rows of factored panels, in their groups."""
    group = triangular.GROUP
    pivots, offsets, unknowns = ordering.kept_fronts
    pivots = pivots[: ordering.num_interior_fronts]
    starts = np.zeros(len(ordering.pivots) // group + 1, np.int64)
    widths = np.diff(offsets)[: len(pivots)]
    bound = int((pivots // group + 2) @ widths) + (group + 1) * len(starts)
    columns = np.empty(bound, _index_type(ordering))
    factor = (starts, columns, workspace.room(group * bound))
    entry_of = np.full(ordering.size, -1)
    triangular.compress((pivots, offsets, unknowns), panels, ordering.pivots, entry_of, factor)
    return starts, columns[: starts[-1]].copy(), workspace.keep(group * starts[-1])


def _compress_rim(
    matrix: csr_array, rim: Ints, ordering: Ordering, workspace: Workspace
) -> rim_rows.Rows:
    starts = np.zeros(len(rim) + 1, np.int64)
    bound = int(np.diff(matrix.indptr)[rim].sum()) + (1 + rim_rows.PADDING) * len(rim) + 1
    columns = np.empty(bound, _index_type(ordering))
    is_inside = np.ones(ordering.size, bool)
    is_inside[rim] = False
    arrays = (matrix.indptr, matrix.indices, matrix.data)
    rim_rows.compress(arrays, rim, is_inside, (starts, columns, workspace.room(bound)))
    return starts, columns[: starts[-1]].copy(), workspace.keep(starts[-1])


def _swept(block: Reals) -> Reals:
    """Return a block as the kernels take it: a single column as a vector."""
    return block.ravel() if block.shape[1] == 1 else block


def _forward(factor: triangular.Factor, loads: Reals) -> Reals:
    energies = np.zeros((1, loads.shape[1]))
    triangular.forward(factor, _swept(loads), _swept(energies))
    return energies[0]


class InteriorFactor:
    """K = L D L' up to the rim. Loads and functions are columns over all dofs of the subdomain."""

    def __init__(self, factor: triangular.Factor, count: int, packed_schur: Reals) -> None:
        self._factor = factor
        self._count = count  # of the pivots
        self.packed_schur = packed_schur

    @property
    def schur_entries(self) -> int:
        """How many numbers a product by the Schur block reads."""
        return len(self.packed_schur)

    def _pivots(self) -> tuple[Ints, Reals]:
        """Return the dofs in the order of their elimination, and 1 / D."""
        starts, columns, values = self._factor
        heads, rows = starts[:-1, None], np.arange(triangular.GROUP)
        pivots, inverses = columns[heads + rows], values[triangular.GROUP * heads + rows]
        return pivots.ravel()[: self._count], inverses.ravel()[: self._count]

    @cached_property
    def null_rows(self) -> Ints:
        """The dofs whose pivot vanished: one for each null vector of K_II."""
        pivots, inverses = self._pivots()
        return pivots[inverses == 0].astype(np.int64)

    def forward(self, loads: Reals) -> Reals:
        """Condense loads onto the rim, in place. Return f_I' K_II^-1 f_I for each."""
        return _forward(self._factor, loads)

    def backward(self, functions: Reals) -> None:
        """Complete the solves that `forward` began, given the values on the rim."""
        triangular.backward(self._factor, _swept(functions))

    def apply_schur(self, on_rim: Reals) -> Reals:
        """Return K_GG x - K_GI K_II^-1 K_IG x, for columns x."""
        return packed.multiply(self.packed_schur, on_rim)

    def subtract_from_diagonal(self, excess: Reals) -> None:
        """Change the diagonal of the Schur block."""
        self.packed_schur[packed.diagonal_positions(len(excess))] -= excess

    def bubble_weights(self, condensed: Reals) -> Reals:
        """Return w for loads g after `forward`, such that w' y is g_I' K_II^-1 f_I.

        y is what `forward` leaves of f.
        """
        pivots, inverses = self._pivots()
        weights = np.zeros_like(condensed)
        rows = pivots[inverses != 0]
        weights[rows] = condensed[rows] / inverses[inverses != 0, None]
        return weights


class BareFactor(InteriorFactor):
    """The factor of K_II alone. It reaches the rim through K_GI, at the price of a second sweep."""

    def __init__(
        self, factor: triangular.Factor, count: int, rows: rim_rows.Rows, rim: Ints
    ) -> None:
        super().__init__(factor, count, np.empty(0))
        self._rows = rows
        self._rim = rim

    @property
    def schur_entries(self) -> int:
        """How many numbers a product by the Schur block reads."""
        return len(self._factor[2]) + len(self._rows[2])

    def forward(self, loads: Reals) -> Reals:
        """Condense loads onto the rim, in place. Return f_I' K_II^-1 f_I for each."""
        energies = _forward(self._factor, loads)
        negated = -loads
        negated[self._rim] = 0.0
        triangular.backward(self._factor, _swept(negated))
        on_rim = loads[self._rim]
        rim_rows.add_product(self._rows, _swept(negated), _swept(on_rim))
        loads[self._rim] = on_rim
        return energies

    def backward(self, functions: Reals) -> None:
        """Complete the solves that `forward` began, given the values on the rim."""
        loads = lanes.zeros(*functions.shape)
        rim_rows.subtract_transposed(self._rows, _swept(functions[self._rim]), _swept(loads))
        _forward(self._factor, loads)
        loads[self._rim] = 0.0
        functions += loads
        triangular.backward(self._factor, _swept(functions))

    def apply_schur(self, on_rim: Reals) -> Reals:
        """Return K_GG x - K_GI K_II^-1 K_IG x, for columns x."""
        size = self._count + len(on_rim) + 1
        images = np.empty(on_rim.shape)
        if on_rim.shape[1] == 1:
            blocks = (on_rim.ravel(), images.ravel(), np.zeros(size))
            rim_rows.apply_schur(self._rows, self._factor, *blocks)
            return images
        for j in range(0, on_rim.shape[1], _COLUMNS):
            some = np.ascontiguousarray(on_rim[:, j : j + _COLUMNS])
            image = np.empty_like(some)
            work = lanes.zeros(size, -(-some.shape[1] // lanes.WIDTH) * lanes.WIDTH)
            rim_rows.apply_schur(self._rows, self._factor, some, image, work)
            images[:, j : j + _COLUMNS] = image
        return images

    def subtract_from_diagonal(self, excess: Reals) -> None:
        """Change the diagonal of the Schur block."""
        starts, _, values = self._rows
        values[starts[:-1]] -= excess / 2


def _eliminate(
    matrix: csr_array, fronts: tuple[Ints, Ints, Ints], count: int, panels: Reals
) -> float:
    sparse.load(*fronts, panels, matrix.indptr, matrix.indices, matrix.data)
    return multifrontal.factor(*fronts, panels, count)


def _last_square(panels: Reals, size: int) -> Reals:
    return panels[len(panels) - size**2 :].reshape(size, size)


def factor_interior(
    matrix: csr_array, rim: Ints, ordering: Ordering, workspace: Workspace
) -> tuple[InteriorFactor, float]:
    """Return the factor, and the lowest pivot that counted as zero."""
    panels = workspace.panels[: ordering.num_entries]
    lowest = _eliminate(matrix, ordering.kept_fronts, ordering.num_interior_fronts, panels)
    factor = _compress_factor(ordering, panels, workspace)
    count = ordering.size - len(rim)
    if ordering.keeps_schur:
        return InteriorFactor(factor, count, packed.pack(_last_square(panels, len(rim)))), lowest
    rows = _compress_rim(matrix, rim, ordering, workspace)
    return BareFactor(factor, count, rows, rim), lowest


def schur_block(matrix: csr_array, rim: Ints, ordering: Ordering) -> Reals:
    """Return the Schur block, from a factorization of its own."""
    panels = np.empty(multifrontal.count_entries(*ordering.fronts[:2]))
    _eliminate(matrix, ordering.fronts, ordering.num_interior_fronts, panels)
    schur = _last_square(panels, len(rim))
    packed.mirror(schur)
    return schur
