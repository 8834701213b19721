"""Products of small dense matrices with a block of columns, all of them row-major.

One column is bound by memory, and takes plain loops. More go to `tiles`.
"""

import numpy as np
from numba import types

from dolfinx_acms._base.types import Array, Ints, Reals
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.jit import MATRIX, inner, kernel, routine, unsigned
from dolfinx_acms._kernels.tiles import add_product


@kernel
def take_rows(x: Reals, rows: Ints) -> Reals:
    """Return x[rows]."""
    taken = lanes.aligned(len(rows), x.shape[1])
    if x.shape[1] == 1:
        for i in range(unsigned(len(rows))):
            taken[i, 0] = x[unsigned(rows[i]), 0]
        return taken
    for i in range(unsigned(len(rows))):
        for j in range(0, x.shape[1], lanes.WIDTH):
            lanes.store(taken, i, j, lanes.load(x, rows[i], j))
    return taken


@kernel
def add_rows(y: Reals, rows: Ints, values: Reals) -> None:
    """Compute y[rows] += values, where rows may repeat."""
    if y.shape[1] == 1:
        for i in range(unsigned(len(rows))):
            y[unsigned(rows[i]), 0] += values[i, 0]
        return
    for i in range(unsigned(len(rows))):
        for j in range(0, y.shape[1], lanes.WIDTH):
            lanes.store(y, rows[i], j, lanes.load(y, rows[i], j) + lanes.load(values, i, j))


@inner
def _add_to_column(y: Reals, a: Array, x: Reals) -> None:
    for i in range(unsigned(len(a))):
        total = 0.0
        for j in range(unsigned(a.shape[1])):
            total += a[i, j] * x.flat[j]
        y[i, 0] += total


@routine(types.void, MATRIX, MATRIX, MATRIX)
def add_dense(y: Reals, a: Reals, x: Reals) -> None:
    """Compute y += a x."""
    if x.shape[1] == 1:
        _add_to_column(y, a, x)
    else:
        add_product(y, 1.0, a, x, False)


@routine(types.void, MATRIX, MATRIX, MATRIX)
def add_transposed(x: Reals, a: Reals, y: Reals) -> None:
    """Compute x += a' y."""
    if y.shape[1] != 1:
        add_product(x, 1.0, a.T, y, False)
        return
    for i in range(unsigned(len(a))):
        weight = y[i, 0]
        for j in range(unsigned(a.shape[1])):
            x.flat[j] += weight * a[i, j]


@kernel
def times(a: Array, x: Reals) -> Reals:
    """Return a x, where `a` may be in single precision. The sums are in double."""
    y = np.zeros((len(a), x.shape[1]))
    if x.shape[1] == 1:
        _add_to_column(y, a, x)
    else:
        add_product(y, 1.0, np.asarray(a, np.float64), x, False)
    return y


def product(a: Reals, b: Reals) -> Reals:
    """Return a b. Unlike NumPy's, it calls no BLAS, which may be slow, or unsafe in a thread."""
    c = np.zeros((len(a), b.shape[1]))
    b = np.ascontiguousarray(b)
    if a.flags.c_contiguous:
        add_dense(c, a, b)
    else:
        add_product(c, 1.0, a, b, False)
    return c
