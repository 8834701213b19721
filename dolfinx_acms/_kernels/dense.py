"""Partial Cholesky factorization of dense, positive semidefinite matrices.

Only upper triangles have a meaning. A factored row holds its row of U, where A = U' U, but
with 1 / U_ii on the diagonal. The row of a pivot that vanishes is zero. Solves then set that
unknown to zero, and what remains is the Schur complement that a pseudo-inverse would give.
"""

import math
from typing import Any

from numba import types

from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.jit import BLOCK, VECTOR, inner, kernel, routine, unsigned
from dolfinx_acms._kernels.tiles import add_product

_STRIP = lanes.WIDTH  # rows that are factored or solved without a product of matrices
_BLOCK = 96  # rows that are factored between updates of all others
_NULL_PIVOT = 16 * EPS  # as a share of the diagonal entry that the pivot came from


@inner
def _reduced(u: Reals, x: Reals, top: int, i: int, j: int) -> Any:
    """Return the lanes of x at i, j, less what the rows of its strip above it owe them."""
    row = lanes.load(x, i, j)
    for k in range(unsigned(top), unsigned(i)):
        row = row - u[k, unsigned(i)] * lanes.load(x, k, j)
    return row


@routine(types.float64, BLOCK, VECTOR)
def eliminate(a: Reals, scales: Reals) -> float:
    """Factor the first len(scales) rows in place, and leave their Schur complement below.

    `a` may have more columns than rows. `scales` holds the diagonal entries against which a pivot
    counts as zero. Returns the lowest such pivot, or inf if there was none.
    """
    lowest = math.inf
    for first in range(0, len(scales), _BLOCK):
        last = min(first + _BLOCK, len(scales))
        for top in range(first, last, _STRIP):
            bottom = min(top + _STRIP, last)
            above = a[first:top, top:bottom]
            add_product(a[top:bottom, top:], -1.0, above.T, a[first:top, top:], False)
            for i in range(top, bottom):
                pivot = a[i, i]
                for k in range(top, i):
                    pivot -= a[k, i] * a[k, i]
                reciprocal = 0.0
                if pivot > _NULL_PIVOT * abs(scales[i]):
                    reciprocal = 1.0 / math.sqrt(pivot)
                elif pivot < lowest:
                    lowest = pivot
                for j in range(top, a.shape[1], lanes.WIDTH):
                    lanes.store(a, i, j, reciprocal * _reduced(a, a, top, i, j))
                a[i, i] = reciprocal
        factored = a[first:last, last:]
        add_product(a[last:, last:], -1.0, factored.T, factored, True)
    return lowest


@kernel
def forward(u: Reals, x: Reals) -> None:
    """Solve with U' for the pivots of the factored rows `u`, and condense onto the rest of x."""
    pivots = len(u)
    for top in range(0, pivots, _STRIP):
        bottom = min(top + _STRIP, pivots)
        add_product(x[top:bottom], -1.0, u[:top, top:bottom].T, x[:top], False)
        for i in range(top, bottom):
            for j in range(0, x.shape[1], lanes.WIDTH):
                lanes.store(x, i, j, u[i, i] * _reduced(u, x, top, i, j))
    add_product(x[pivots:], -1.0, u[:, pivots:].T, x[:pivots], False)


@kernel
def backward(u: Reals, x: Reals) -> None:
    """Solve with U for the pivots of the factored rows `u`, given the rest of x."""
    for last in range(len(u), 0, -_STRIP):
        first = max(last - _STRIP, 0)
        add_product(x[first:last], -1.0, u[first:last, last:], x[last:], False)
        for i in range(last - 1, first - 1, -1):
            for j in range(0, x.shape[1], lanes.WIDTH):
                row = lanes.load(x, i, j)
                for k in range(last - 1, i, -1):
                    row = row - u[unsigned(i), unsigned(k)] * lanes.load(x, k, j)
                lanes.store(x, i, j, u[i, i] * row)
