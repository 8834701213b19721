"""Symmetric matrices, *packed* as the rows of their upper triangle: half the memory to read."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import products
from dolfinx_acms._kernels.jit import kernel, unsigned

_TILE = 16  # rows that are mirrored together, to stay in the cache


@kernel
def pack(upper: Reals) -> Reals:
    """Return the packed form of the matrix whose upper triangle is in `upper`."""
    size = unsigned(len(upper))
    packed = np.empty(len(upper) * (len(upper) + 1) // 2)
    start = unsigned(0)
    for i in range(size):
        for j in range(size - i):
            packed[start + j] = upper[i, i + j]
        start += size - i
    return packed


@kernel
def unpack(packed: Reals, size: int) -> Reals:
    """Return the full matrix."""
    full = np.empty((size, size))
    start = unsigned(0)
    for i in range(unsigned(size)):
        for j in range(unsigned(size) - i):
            full[i, i + j] = packed[start + j]
        start += unsigned(size) - i
    for top in range(0, size, _TILE):
        for j in range(top + 1, size):
            for i in range(unsigned(top), unsigned(min(top + _TILE, j))):
                full[unsigned(j), i] = full[i, unsigned(j)]
    return full


@kernel
def _multiply_one(packed: Reals, x: Reals, y: Reals) -> None:
    size = unsigned(len(x))
    start = unsigned(0)
    for i in range(size):
        known = x[i]
        total = packed[start] * known
        for j in range(unsigned(1), size - i):
            total += packed[start + j] * x[i + j]
            y[i + j] += packed[start + j] * known
        y[i] += total
        start += size - i


@kernel
def add_product(y: Reals, packed: Reals, x: Reals, rows: Ints) -> None:
    """Compute y[rows] += A x[rows]."""
    taken = products.take_rows(x, rows)
    image = np.zeros_like(taken)
    if x.shape[1] == 1:
        _multiply_one(packed, taken.reshape(-1), image.reshape(-1))
    else:
        products.add_dense(image, unpack(packed, len(rows)), taken)
    products.add_rows(y, rows, image)
