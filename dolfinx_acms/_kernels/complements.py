"""The Schur complement of a dense matrix onto each of its groups of rows."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import dense, lanes
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def _copy(target: Reals, source: Reals) -> None:
    for i in range(len(source)):
        for j in range(0, source.shape[1], lanes.WIDTH):
            lanes.store(target, i, j, lanes.load(source, i, j))


@kernel
def _without_first(a: Reals, count: int, scales: Reals, work: Reals) -> Reals:
    """Return what is left of `a` once its first `count` rows are eliminated."""
    panel = work[: count * a.shape[1]].reshape((count, a.shape[1]))
    _copy(panel, a[:count])
    rest = np.empty((len(a) - count, a.shape[1] - count))
    _copy(rest, a[count:, count:])
    dense.eliminate(panel, scales)
    dense.subtract_gram(rest, panel[:, count:])
    return rest


@kernel
def _without_last(a: Reals, count: int, scales: Reals, work: Reals) -> Reals:
    """Return what is left of `a` once all but its first `count` rows are eliminated."""
    rows, width = a.shape
    dropped = rows - count
    panel = work[: dropped * width].reshape((dropped, width))
    _copy(panel[:, :dropped], a[count:, count:rows])
    for top in range(0, count, lanes.WIDTH):
        for i in range(unsigned(dropped)):
            for j in range(unsigned(top), unsigned(min(top + lanes.WIDTH, count))):
                panel[i, unsigned(dropped) + j] = a[j, unsigned(count) + i]
    _copy(panel[:, rows:], a[count:, rows:])
    rest = np.empty((count, width - dropped))
    _copy(rest[:, :count], a[:count, :count])
    _copy(rest[:, count:], a[:count, rows:])
    dense.eliminate(panel, scales)
    dense.subtract_gram(rest, panel[:, dropped:])
    return rest


@kernel
def complement_each(a: Reals, bounds: Ints, scales: Reals) -> None:
    """Replace each group of rows by the Schur complement onto that group and the extra columns.

    Group g has the rows bounds[g] to bounds[g + 1] - 1 of `a`, which has more columns than rows,
    and of which the upper triangle is read. On return its diagonal block, and its part of the extra
    columns, are those left when all other groups are eliminated. Halving the groups in turn costs
    less than one inverse of `a`.
    """
    rows, width = a.shape
    work = np.empty(a.size)
    pending = [(0, len(bounds) - 1, a)]
    while pending:
        low, high, block = pending.pop()
        start = bounds[low]
        stop = bounds[high]
        if high - low == 1:
            size = stop - start
            for i in range(size):
                for j in range(i, size):
                    a[start + i, start + j] = a[start + j, start + i] = block[i, j]
                for j in range(width - rows):
                    a[start + i, rows + j] = block[i, size + j]
            continue
        middle = low + 1
        while middle < high - 1 and bounds[middle] + bounds[middle + 1] < start + stop:
            middle += 1
        cut = bounds[middle]
        pending.append((low, middle, _without_last(block, cut - start, scales[cut:stop], work)))
        pending.append((middle, high, _without_first(block, cut - start, scales[start:cut], work)))
