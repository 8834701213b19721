"""The factors of K_II for all of a rank's subdomains, which give the Schur blocks on the way."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.indexing import bounds_of
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import multifrontal, sparse, triangular
from dolfinx_acms._kernels.dissection import dissect
from dolfinx_acms._parallel.limits import SMALLER, require_memory
from dolfinx_acms._stages.skeleton import Skeleton


class Interiors:
    """Factors each subdomain's matrix up to its rim G, and leaves K_GG - K_GI K_II^-1 K_IG."""

    def __init__(
        self, skeleton: Skeleton, matrices: list[csr_array], schur: Blocks, progress: Progress
    ) -> None:
        self._spans = skeleton.broken.bounds
        self._rows = bounds_of(np.diff(self._spans) - np.diff(skeleton.rim_bounds))
        shapes = [_fronts(m, rim.dofs) for m, rim in zip(matrices, skeleton.rims, strict=True)]
        sizes = [multifrontal.count_entries(*shape[:2]) for shape in shapes]

        # The fronts bound the size of the factors. What they do not fill is never touched.
        rows = int(self._rows[-1])
        bound = sum(sizes) - len(schur.values) + triangular.PADDING * rows + 1
        require_memory(skeleton.team, bound, "The interior factors", f"{SMALLER}, or more machines")
        index = np.uint16 if np.diff(self._spans).max(initial=0) <= 2**16 else np.uint32
        self._factor = (
            np.empty(rows, index),
            np.empty(rows),
            np.zeros(rows + 1, np.int64),
            np.empty(bound, index),
            np.empty(bound),
        )
        self.lowest_null_pivots = np.empty(len(matrices))  # inf where none counted as zero
        work = np.empty(max(sizes, default=0))
        for i, matrix in enumerate(progress.track(matrices)):
            (pivots, offsets, unknowns), block = shapes[i], schur[i]
            panels, count = work[: sizes[i]], len(pivots) - bool(block.size)
            sparse.load(*shapes[i], panels, matrix.indptr, matrix.indices, matrix.data)
            self.lowest_null_pivots[i] = multifrontal.factor(*shapes[i], panels, count)
            sparse.symmetrize(panels[len(panels) - block.size :].reshape(block.shape), block)
            triangular.compress(
                pivots[:count], offsets, unknowns, panels, self._rows[i], *self._factor
            )

    @property
    def null_pivots(self) -> int:
        """The dimension of the null space of K_II: from pieces of mesh that touch no rim."""
        return int(np.count_nonzero(self._factor[1] == 0))

    def forward(self, load: Reals) -> Reals:
        """Condense a broken load onto the rims, in place. Return each f_I' K_II^-1 f_I."""
        return triangular.forward(*self._factor, self._rows, self._spans, load)

    def backward(self, function: Reals) -> None:
        """Complete the solves that `forward` began, given the values on the rims."""
        triangular.backward(*self._factor, self._rows, self._spans, function)

    def extend_columns(self, i: int, functions: Reals) -> None:
        """Fill the inside of subdomain i harmonically, for columns that are zero there."""
        pivots, _, indptr, columns, values = self._factor
        first, last = self._rows[i : i + 2]
        triangular.extend_columns(pivots, indptr, columns, values, first, last, functions)


def _fronts(matrix: csr_array, rim: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the fronts of a nested dissection of the inside, and last the rim, if any."""
    inside = np.ones(matrix.shape[0], bool)
    inside[rim] = False
    order, bounds = dissect(matrix.indptr, matrix.indices, np.flatnonzero(inside))
    if len(rim):
        order, bounds = np.concatenate([order, rim]), np.append(bounds, len(inside))
    return sparse.analyse(matrix.indptr, matrix.indices, order, bounds)
