"""The Schur complement of a dense matrix onto each of its groups of rows."""

import numpy as np
from numba import types

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import dense, lanes
from dolfinx_acms._kernels.jit import BLOCK, inner, kernel, routine, unsigned
from dolfinx_acms._kernels.tiles import add_product


@routine(types.void, BLOCK, BLOCK)
def _copy(target: Reals, source: Reals) -> None:
    for i in range(len(source)):
        for j in range(0, source.shape[1], lanes.WIDTH):
            lanes.store(target, i, j, lanes.load(source, i, j))


@inner
def _condense(square: Reals, extra: Reals, panel: Reals, scales: Reals) -> None:
    """Take from some rows, and their extra columns, what the elimination of `panel` takes."""
    dense.eliminate(panel, scales)
    end = len(panel) + len(square)
    coupled = panel[:, len(panel) : end]
    add_product(square, -1.0, coupled.T, coupled, True)
    add_product(extra, -1.0, coupled.T, panel[:, end:], False)


@inner
def _split(square: Reals, extra: Reals, cut: int, scales: Reals, work: Reals) -> None:
    """Replace the rows before `cut`, and those from there on, by the complement onto them."""
    size = len(square)
    rest = size - cut
    _copy(work[:cut], square[:cut])
    _copy(work[cut:], square[cut:, cut:])
    _copy(work[:, size:], extra)
    for top in range(0, cut, lanes.WIDTH):
        for i in range(unsigned(cut), unsigned(size)):
            for j in range(unsigned(top), unsigned(min(top + lanes.WIDTH, cut))):
                work[i, unsigned(rest) + j] = square[j, i]
    _condense(square[cut:, cut:], extra[cut:], work[:cut], scales[:cut])
    _condense(square[:cut, :cut], extra[:cut], work[cut:], scales[cut:])


@kernel
def _halve(a: Reals, bounds: Ints, scales: Reals, work: Reals, ends: Ints) -> None:
    """`ends` has for the first group of each range that is left to be split the end of that."""
    extra = a[:, len(a) :]
    for low in range(len(ends)):
        while ends[low] > low + 1:
            high = ends[low]
            start, stop = bounds[low], bounds[high]
            middle = low + 1
            while middle < high - 1 and bounds[middle] + bounds[middle + 1] < start + stop:
                middle += 1
            room = work[: stop - start, : stop - start + extra.shape[1]]
            cut = bounds[middle] - start
            _split(a[start:stop, start:stop], extra[start:stop], cut, scales[start:stop], room)
            ends[low], ends[middle] = middle, high


def complement_each(a: Reals, bounds: Ints, scales: Reals) -> None:
    """Replace each group of rows by the Schur complement onto that group and the extra columns.

    Group g has the rows bounds[g] to bounds[g + 1] - 1 of `a`, which has more columns than rows,
    and of which the upper triangle is read. On return that of its diagonal block, and its part of
    the extra columns, are those left when all other groups are eliminated. Halving the groups in
    turn costs less than one inverse of `a`.
    """
    groups = len(bounds) - 1
    # Rows that are an odd number of cache lines apart do not evict each other.
    work = lanes.aligned(len(a), (-(-a.shape[1] // lanes.WIDTH) | 1) * lanes.WIDTH)
    _halve(a, bounds, scales, work, np.full(groups, groups))
