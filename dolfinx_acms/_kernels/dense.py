"""Partial Cholesky factorization of dense, positive semidefinite matrices.

Only upper triangles have a meaning. A factored row holds its row of U, where A = U' U, but
with 1 / U_ii on the diagonal. The row of a pivot that vanishes is zero. Solves then set that
unknown to zero, and what remains is the Schur complement that a pseudo-inverse would give.
"""

import numpy as np

from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._kernels import blas, lanes
from dolfinx_acms._kernels.jit import kernel, unsigned

_STRIP = 8  # rows that are factored without BLAS
_BLOCK = 96  # rows that are factored between updates of all others
_PANEL = 16  # rows of a solve that are done without BLAS
_NULL_PIVOT = 16 * EPS  # as a share of the diagonal entry that the pivot came from
_SMALL = 64  # rows up to which a general product, which BLAS need not pack, beats a symmetric one


@kernel
def subtract_gram(c: Reals, u: Reals) -> None:
    """Compute the upper triangle of c -= u' u. It may have fewer rows than columns."""
    rows = len(c)
    if rows <= _SMALL:
        blas.subtract_transposed_product(c, u[:, :rows], u)
        return
    blas.subtract_gram(c[:, :rows], u[:, :rows])
    if rows < c.shape[1]:
        blas.subtract_transposed_product(c[:, rows:], u[:, :rows], u[:, rows:])


@kernel
def _reduce_row(a: Reals, row: int, first: int, last: int) -> None:
    """Subtract from a row what the factored rows first to last - 1 owe it, four at a time."""
    i = unsigned(row)
    width = unsigned(a.shape[1])
    rest = first + (last - first) // 4 * 4
    for k in range(first, rest, 4):
        p, q, r, s = unsigned(k), unsigned(k + 1), unsigned(k + 2), unsigned(k + 3)
        up, uq, ur, us = a[p, i], a[q, i], a[r, i], a[s, i]
        for j in range(i, width):
            a[i, j] -= up * a[p, j] + uq * a[q, j] + ur * a[r, j] + us * a[s, j]
    for p in range(unsigned(rest), unsigned(last)):
        up = a[p, i]
        for j in range(i, width):
            a[i, j] -= up * a[p, j]


@kernel
def _factor_strip(a: Reals, first: int, last: int, scales: Reals) -> float:
    """Factor a few rows that owe nothing to earlier ones. Return the lowest null pivot, or inf."""
    lowest = np.inf
    for i in range(first, last):
        _reduce_row(a, i, first, i)
        reciprocal = 0.0
        if a[i, i] > _NULL_PIVOT * abs(scales[i]):
            reciprocal = 1.0 / np.sqrt(a[i, i])
        else:
            lowest = min(lowest, a[i, i])
        for j in range(unsigned(i), unsigned(a.shape[1])):
            a[unsigned(i), j] *= reciprocal
        a[i, i] = reciprocal
    return lowest


@kernel
def eliminate(a: Reals, scales: Reals) -> float:
    """Factor the first len(scales) rows in place, and leave their Schur complement below.

    `a` may have more columns than rows. `scales` holds the diagonal entries against which a pivot
    counts as zero. Returns the lowest such pivot, or inf if there was none.
    """
    lowest = np.inf
    for first in range(0, len(scales), _BLOCK):
        last = min(first + _BLOCK, len(scales))
        for top in range(first, last, _STRIP):
            bottom = min(top + _STRIP, last)
            if top > first:
                strip = a[top:bottom, top:]
                factored = a[first:top, top:]
                blas.subtract_transposed_product(strip, a[first:top, top:bottom], factored)
            lowest = min(lowest, _factor_strip(a, top, bottom, scales))
        if last < len(a):
            subtract_gram(a[last:, last:], a[first:last, last:])
    return lowest


@kernel
def forward(u: Reals, x: Reals) -> None:
    """Solve with U' for the pivots of the factored rows `u`, and condense onto the rest of x."""
    for first in range(0, len(u), _PANEL):
        last = min(first + _PANEL, len(u))
        for j in range(0, x.shape[1], lanes.WIDTH):
            for i in range(unsigned(first), unsigned(last)):
                row = lanes.load(x, i, j)
                for k in range(unsigned(first), i):
                    row = row - u[k, i] * lanes.load(x, k, j)
                lanes.store(x, i, j, u[i, i] * row)
        blas.subtract_transposed_product(x[last:, :], u[first:last, last:], x[first:last, :])


@kernel
def backward(u: Reals, x: Reals) -> None:
    """Solve with U for the pivots of the factored rows `u`, given the rest of x."""
    for last in range(len(u), 0, -_PANEL):
        first = max(last - _PANEL, 0)
        blas.add_product(x[first:last, :], -1.0, u[first:last, last:], x[last:, :])
        for j in range(0, x.shape[1], lanes.WIDTH):
            for i in range(last - 1, first - 1, -1):
                row = lanes.load(x, i, j)
                for k in range(last - 1, i, -1):
                    row = row - u[unsigned(i), unsigned(k)] * lanes.load(x, k, j)
                lanes.store(x, i, j, u[i, i] * row)
