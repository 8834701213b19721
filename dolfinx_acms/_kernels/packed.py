"""Symmetric matrices, *packed* as the rows of their upper triangle: half the memory to read."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.jit import inner, kernel, unsigned
from dolfinx_acms._kernels.tiles import add_product

_NARROW = 32  # columns up to which unpacking does not pay
_TILE = 16  # rows that are mirrored together, to stay in the cache


@kernel
def _pack(upper: Reals, bounds: Ints, packed: Reals) -> None:
    start = unsigned(0)
    for block in range(len(bounds) - 1):
        end = unsigned(bounds[block + 1])
        for i in range(unsigned(bounds[block]), end):
            for j in range(end - i):
                packed[start + j] = upper[i, i + j]
            start += end - i


def lengths(sizes: Ints) -> Ints:
    """Return the entries that packed matrices of these sizes have."""
    return sizes * (sizes + 1) // 2


def pack(upper: Reals, bounds: Ints | None = None) -> Reals:
    """Pack the matrix whose upper triangle is given; or its diagonal blocks, end to end."""
    bounds = np.array([0, len(upper)]) if bounds is None else bounds
    packed = np.empty(lengths(bounds[1:] - bounds[:-1]).sum())
    _pack(upper, bounds, packed)
    return packed


@kernel
def _unpack(packed: Reals, full: Reals) -> None:
    size = unsigned(len(full))
    start = unsigned(0)
    for i in range(size):
        for j in range(size - i):
            full[i, i + j] = packed[start + j]
        start += size - i


@kernel
def mirror(full: Reals) -> None:
    """Copy the upper triangle into the lower."""
    size = unsigned(len(full))
    for top in range(0, len(full), _TILE):
        for j in range(unsigned(top + 1), size):
            for i in range(unsigned(top), unsigned(min(top + _TILE, np.int64(j)))):
                full[j, i] = full[i, j]


def diagonal_positions(size: int) -> Ints:
    """Return where the diagonal entries stand: each row starts with one."""
    return np.cumsum(np.arange(size, 0, -1)) - np.arange(size, 0, -1)


def unpack(packed: Reals, size: int) -> Reals:
    """Return the full matrix."""
    full = np.empty((size, size))
    _unpack(packed, full)
    mirror(full)
    return full


@kernel
def _multiply_one(packed: Reals, vector: Reals, image: Reals) -> None:
    size = unsigned(len(vector))
    start = unsigned(0)
    for i in range(size):
        known = vector[i]
        total = packed[start] * known
        for j in range(unsigned(1), size - i):
            total += packed[start + j] * vector[i + j]
            image[i + j] += packed[start + j] * known
        image[i] += total
        start += size - i


@inner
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


def multiply(packed: Reals, x: Reals) -> Reals:
    """Return A x."""
    size, count = x.shape
    if count == 1:
        y = np.zeros((size, 1))
        _multiply_one(packed, x.ravel(), y.ravel())
        return y
    y = lanes.zeros(size, count)
    if count <= _NARROW:
        _multiply_many(packed, x, y)
    else:
        add_product(y, 1.0, unpack(packed, size), x, False)
    return y
