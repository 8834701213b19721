"""Sparse Cholesky factorization by dense fronts, and the solves with it.

A factorization may stop short of the last unknowns. Their Schur complement is then a by-product.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import dense, lanes
from dolfinx_acms._kernels.jit import inner, kernel, unsigned
from dolfinx_acms._kernels.products import take_rows
from dolfinx_acms._kernels.tiles import add_product


class Fronts(NamedTuple):
    """An upper triangular matrix as dense panels of rows, in elimination order.

    Front f couples unknowns[offsets[f] : offsets[f + 1]], listed in elimination order,
    and eliminates the first pivots[f] of them. Its panel, of that many rows and a column for each
    of its unknowns, follows that of front f - 1 in `values`.
    """

    pivots: Ints
    offsets: Ints
    unknowns: Ints
    values: Reals


def count_entries(pivots: Ints, offsets: Ints) -> int:
    """Return the number of values that fronts store."""
    return int(pivots @ (offsets[1:] - offsets[:-1]))


@inner
def _find_runs(own: Ints, parents: Ints, positions: Ints, ends: Ints) -> None:
    """Find each unknown among the parent's, and the end of its run of neighbours there."""
    k = unsigned(0)
    for i in range(unsigned(len(own))):
        while parents[k] != own[i]:
            k += unsigned(1)
        positions[i] = k
    end = len(own)
    for i in range(len(own) - 1, -1, -1):
        ends[i] = end
        if i and positions[i - 1] + 1 != positions[i]:
            end = i


@inner
def _extend_add(panel: Reals, update: Reals, child: Reals, positions: Ints, ends: Ints) -> None:
    """Add a child's update to its parent, whose first rows are `panel` and the rest `update`."""
    size = unsigned(len(child))
    for i in range(size):
        is_pivot = positions[i] < len(panel)
        skipped = 0 if is_pivot else len(panel)
        target = panel if is_pivot else update
        row = unsigned(positions[i] - skipped)
        j = i
        while j < size:
            column = unsigned(positions[j] - skipped)
            if unsigned(ends[j]) >= j + unsigned(lanes.WIDTH):
                total = lanes.load(target, row, column) + lanes.load(child, i, j)
                lanes.store(target, row, column, total)
                j += unsigned(lanes.WIDTH)
            else:
                target[row, column] += child[i, j]
                j += unsigned(1)


@kernel
def factor(pivots: Ints, offsets: Ints, unknowns: Ints, values: Reals, count: int) -> float:
    """Factor in place the first `count` fronts of a matrix; a further one gets their complement.

    Returns the lowest pivot that counted as zero, or inf.
    """
    starts = np.empty(len(pivots) + 1, np.int64)
    starts[0] = size = 0
    for f in range(len(pivots)):
        starts[f + 1] = starts[f] + pivots[f] * (offsets[f + 1] - offsets[f])
        for k in range(offsets[f], offsets[f] + pivots[f]):
            size = max(size, unknowns[k] + 1)
    front_of = np.empty(size, np.int64)
    positions = np.empty(size, np.int64)
    ends = np.empty(size, np.int64)
    scales = np.empty(len(unknowns))
    for f in range(len(pivots)):
        for i in range(pivots[f]):
            front_of[unknowns[offsets[f] + i]] = f
            scales[offsets[f] + i] = values[starts[f] + i * (offsets[f + 1] - offsets[f] + 1)]

    nothing = np.zeros((0, 0))
    updates = [nothing] * len(pivots)
    lowest = np.inf
    for f in range(count):
        rows = pivots[f]
        panel = values[starts[f] : starts[f + 1]].reshape((rows, offsets[f + 1] - offsets[f]))
        lowest = min(lowest, dense.eliminate(panel, scales[offsets[f] : offsets[f] + rows]))
        rest = unknowns[offsets[f] + rows : offsets[f + 1]]
        if not len(rest):
            continue
        update = updates[f] if len(updates[f]) else np.zeros((len(rest), len(rest)))
        updates[f] = nothing
        add_product(update, -1.0, panel[:, rows:].T, panel[:, rows:], True)
        parent = front_of[rest[0]]
        above = unknowns[offsets[parent] : offsets[parent + 1]]
        if not len(updates[parent]):
            width = len(above) - pivots[parent]
            updates[parent] = np.zeros((width, width))
        target = values[starts[parent] : starts[parent + 1]].reshape((pivots[parent], len(above)))
        _find_runs(rest, above, positions, ends)
        _extend_add(target, updates[parent], update, positions, ends)
    return lowest


@inner
def _store_rows(x: Reals, rows: Ints, values: Reals) -> None:
    for i in range(unsigned(len(rows))):
        for j in range(unsigned(x.shape[1])):
            x[unsigned(rows[i]), j] = values[i, j]


@kernel
def _forward(pivots: Ints, offsets: Ints, unknowns: Ints, values: Reals, x: Reals) -> None:
    start = 0
    for f in range(len(pivots)):
        rows = unknowns[offsets[f] : offsets[f + 1]]
        stop = start + pivots[f] * len(rows)
        work = take_rows(x, rows)
        if work[: pivots[f]].any():
            dense.forward(values[start:stop].reshape((pivots[f], len(rows))), work)
            _store_rows(x, rows, work)
        start = stop


@kernel
def _backward(pivots: Ints, offsets: Ints, unknowns: Ints, values: Reals, x: Reals) -> None:
    stop = len(values)
    for f in range(len(pivots) - 1, -1, -1):
        rows = unknowns[offsets[f] : offsets[f + 1]]
        start = stop - pivots[f] * len(rows)
        work = take_rows(x, rows)
        dense.backward(values[start:stop].reshape((pivots[f], len(rows))), work)
        _store_rows(x, rows[: pivots[f]], work)
        stop = start


def solve(fronts: Fronts, x: Reals) -> None:
    """Overwrite the columns of x with their solutions, once all fronts are factored."""
    _forward(*fronts, x)
    _backward(*fronts, x)
