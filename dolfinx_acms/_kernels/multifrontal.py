"""Sparse Cholesky factorization by dense fronts, and the solves with it.

A factorization may stop short of the last unknowns. Their Schur complement is then a by-product.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import dense
from dolfinx_acms._kernels.jit import kernel, unsigned
from dolfinx_acms._kernels.products import take_rows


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


@kernel
def _extend_add(parent: Reals, place: Ints, child: Reals, pivots: int) -> None:
    size = unsigned(len(child))
    for i in range(unsigned(pivots), size):
        row = unsigned(place[i])
        for j in range(i, size):
            parent[row, unsigned(place[j])] += child[i, j]


@kernel
def factor(pivots: Ints, offsets: Ints, unknowns: Ints, values: Reals, count: int) -> float:
    """Factor in place the first `count` fronts of a matrix; a further one gets their complement.

    Returns the lowest pivot that counted as zero, or inf.
    """
    home = np.empty(pivots.sum(), np.int64)
    for f in range(len(pivots)):
        for i in range(pivots[f]):
            home[unknowns[offsets[f] + i]] = f
    place = np.empty(len(home), np.int64)
    scales = np.empty(len(home))
    nothing = np.empty((0, 0))
    updates = [nothing for _ in range(len(pivots))]
    lowest, start = np.inf, 0
    for f in range(len(pivots)):
        first, rows, size = offsets[f], pivots[f], offsets[f + 1] - offsets[f]
        front = updates[f] if len(updates[f]) else np.zeros((size, size))
        updates[f] = nothing
        panel, flat = values[start : start + rows * size], front.reshape(-1)
        start += len(panel)
        for i in range(rows):
            scales[i] = panel[i * size + i]
        for k in range(len(panel)):
            flat[k] += panel[k]
        if f < count:
            lowest = min(lowest, dense.eliminate(front, scales[:rows]))
        for k in range(len(panel)):
            panel[k] = flat[k]
        if rows < size:
            parent = home[unknowns[first + rows]]
            width = offsets[parent + 1] - offsets[parent]
            if len(updates[parent]) == 0:
                updates[parent] = np.zeros((width, width))
            k = 0
            for i in range(rows, size):
                while unknowns[offsets[parent] + k] != unknowns[first + i]:
                    k += 1
                place[i] = k
            _extend_add(updates[parent], place, front, rows)
    return lowest


@kernel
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
