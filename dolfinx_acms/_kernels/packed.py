"""Symmetric matrices, *packed* as the rows of their upper triangle: half the memory to read."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import lanes, products
from dolfinx_acms._kernels.jit import kernel, unsigned

_NARROW = 32  # columns up to which unpacking for BLAS does not pay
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
def diagonal_block(packed: Reals, size: int, first: int, last: int) -> Reals:
    """Return the rows and columns `first` to `last` - 1 of a matrix of this size."""
    count = last - first
    full = np.empty((count, count))
    start = unsigned(first * size - first * (first - 1) // 2)
    for i in range(unsigned(count)):
        for j in range(unsigned(count) - i):
            full[i, i + j] = packed[start + j]
        start += unsigned(size - first) - i
    for top in range(0, count, _TILE):
        for j in range(top + 1, count):
            for i in range(unsigned(top), unsigned(min(top + _TILE, j))):
                full[unsigned(j), i] = full[i, unsigned(j)]
    return full


def diagonal_places(size: int) -> Ints:
    """Return where the diagonal entries stand: each row starts with one."""
    return np.cumsum(np.arange(size, 0, -1)) - np.arange(size, 0, -1)


def unpack(packed: Reals, size: int) -> Reals:
    """Return the full matrix."""
    return diagonal_block(packed, size, 0, size)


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
def _multiply_rows(packed: Reals, x: Reals, y: Reals, j: int, top: int, start: int) -> None:
    """Apply the rows `top` to `top` + 3, and their mirror images, to eight columns from j on."""
    size = len(x)
    # Entry (top + n, k) is at the nth of these plus k.
    p = unsigned(start - top)
    q = p + unsigned(size - top - 1)
    r = q + unsigned(size - top - 2)
    s = r + unsigned(size - top - 3)
    xp, xq = lanes.load(x, top, j), lanes.load(x, top + 1, j)
    xr, xs = lanes.load(x, top + 2, j), lanes.load(x, top + 3, j)
    yp = yq = yr = ys = lanes.zero()
    for k in range(unsigned(top + 4), unsigned(size)):
        ap, aq, ar, at = packed[p + k], packed[q + k], packed[r + k], packed[s + k]
        known = lanes.load(x, k, j)
        yp, yq, yr, ys = yp + ap * known, yq + aq * known, yr + ar * known, ys + at * known
        lanes.store(y, k, j, lanes.load(y, k, j) + ap * xp + aq * xq + ar * xr + at * xs)
    for row, total in ((top, yp), (top + 1, yq), (top + 2, yr), (top + 3, ys)):
        lanes.store(y, row, j, lanes.load(y, row, j) + total)


@kernel
def _multiply_many(packed: Reals, x: Reals, y: Reals) -> None:
    size = len(x)
    start = 0
    for top in range(0, size, 4):
        stop = min(top + 4, size)
        for j in range(0, x.shape[1], lanes.WIDTH):
            if stop < size:
                _multiply_rows(packed, x, y, j, top, start)
            diagonal = start
            for i in range(top, stop):
                for k in range(i, stop):
                    entry = packed[diagonal + k - i]
                    lanes.store(y, i, j, lanes.load(y, i, j) + entry * lanes.load(x, k, j))
                    if k > i:
                        lanes.store(y, k, j, lanes.load(y, k, j) + entry * lanes.load(x, i, j))
                diagonal += size - i
        for i in range(top, stop):
            start += size - i


@kernel
def multiply(packed: Reals, x: Reals) -> Reals:
    """Return A x."""
    y = lanes.aligned(len(x), x.shape[1])
    y[:] = 0.0
    if x.shape[1] == 1:
        _multiply_one(packed, x.reshape(-1), y.reshape(-1))
    elif x.shape[1] <= _NARROW:
        _multiply_many(packed, x, y)
    else:
        products.add_dense(y, diagonal_block(packed, len(x), 0, len(x)), x)
    return y


@kernel
def add_product(y: Reals, packed: Reals, x: Reals, rows: Ints) -> None:
    """Compute y[rows] += A x[rows]."""
    products.add_rows(y, rows, multiply(packed, products.take_rows(x, rows)))
