"""Sparse Cholesky factors of local matrices: the face of the kernels."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._kernels import multifrontal, sparse
from dolfinx_acms._kernels.dissection import dissect
from dolfinx_acms._kernels.multifrontal import Fronts
from dolfinx_acms._types import Ints, Reals


def count_entries(pivots: Ints, offsets: Ints) -> int:
    """Return the number of values that fronts store."""
    return int(pivots @ (offsets[1:] - offsets[:-1]))


def factor_interior(matrix: csr_array, rim: Ints, schur: Reals) -> tuple[Fronts, float]:
    """Factor K_II, and fill `schur` with K_GG - K_GI K_II^-1 K_IG, where G is the rim.

    Also returns the lowest pivot that counted as zero, or inf.
    """
    inside = np.ones(matrix.shape[0], bool)
    inside[rim] = False
    order, bounds = dissect(matrix.indptr, matrix.indices, np.flatnonzero(inside))
    count = len(bounds) - 1
    if len(rim):  # it is the last front, which is not factored
        order, bounds = np.concatenate([order, rim]), np.append(bounds, len(inside))
    pivots, offsets, unknowns = sparse.analyse(matrix.indptr, matrix.indices, order, bounds)
    fronts = Fronts(pivots, offsets, unknowns, np.zeros(count_entries(pivots, offsets)))
    sparse.load(*fronts, matrix.indptr, matrix.indices, matrix.data)
    lowest = multifrontal.factor(*fronts, count)
    kept = len(fronts.values) - schur.size
    sparse.symmetrize(fronts.values[kept:].reshape(schur.shape), schur)
    return Fronts(
        pivots[:count], offsets[: count + 1], unknowns, fronts.values[:kept].copy()
    ), lowest


def solve(fronts: Fronts, columns: Reals) -> None:
    """Overwrite right-hand sides with their solutions."""
    multifrontal.sweep(*fronts, columns, True)
    multifrontal.sweep(*fronts, columns, False)


def count_null_pivots(fronts: Fronts) -> int:
    """Return the dimension of the null space that the factorization met."""
    widths = np.repeat(np.diff(fronts.offsets), fronts.pivots)
    columns = np.arange(len(widths)) - np.repeat(
        fronts.pivots.cumsum() - fronts.pivots, fronts.pivots
    )
    return int(np.count_nonzero(fronts.values[widths.cumsum() - widths + columns] == 0))
