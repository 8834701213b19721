"""Products of small dense matrices with a block of columns, all of them row-major.

One column is bound by memory, and takes plain loops. More go to BLAS.
"""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.blas import add_product, subtract_transposed_product
from dolfinx_acms._kernels.jit import kernel, unsigned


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


@kernel
def add_dense(y: Reals, a: Reals, x: Reals) -> None:
    """Compute y += a x."""
    if x.shape[1] > 1:
        add_product(y, 1.0, a, x)
        return
    vector = x.reshape(-1)
    for i in range(unsigned(len(a))):
        total = 0.0
        for j in range(unsigned(len(vector))):
            total += a[i, j] * vector[j]
        y[i, 0] += total


@kernel
def transposed(a: Reals, y: Reals) -> Reals:
    """Return a' y."""
    x = np.zeros((a.shape[1], y.shape[1]))
    if y.shape[1] > 1:
        subtract_transposed_product(x, a, y)
        x *= -1.0
        return x
    vector = x.reshape(-1)
    for i in range(unsigned(len(a))):
        weight = y[i, 0]
        for j in range(unsigned(len(vector))):
            vector[j] += weight * a[i, j]
    return x


@kernel
def add_transposed(x: Reals, columns: Ints, a: Reals, y: Reals, rows: Ints) -> None:
    """Compute x[columns] += a' y[rows]."""
    add_rows(x, columns, transposed(a, take_rows(y, rows)))
