"""Sparse Cholesky factorization by dense fronts, and the solves with it.

A factorization may stop short of the last unknowns. Their Schur complement is then a by-product,
`forward` condenses a load onto them, and `backward` extends their values harmonically.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_acms._kernels import dense
from dolfinx_acms._kernels.jit import kernel, unsigned
from dolfinx_acms._types import Ints, Reals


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
def _widest(offsets: Ints) -> int:
    width = 0
    for f in range(len(offsets) - 1):
        width = max(width, offsets[f + 1] - offsets[f])
    return width


@kernel
def sweep(
    pivots: Ints, offsets: Ints, unknowns: Ints, values: Reals, x: Reals, forward: bool
) -> None:
    """Solve in place for the columns of x: with U' if `forward`, else with U."""
    work = np.empty((_widest(offsets), x.shape[1]))
    columns = unsigned(x.shape[1])
    start = 0 if forward else len(values)
    for step in range(len(pivots)):
        f = step if forward else len(pivots) - 1 - step
        first, rows, size = offsets[f], pivots[f], offsets[f + 1] - offsets[f]
        start -= 0 if forward else rows * size
        panel = values[start : start + rows * size].reshape((rows, size))
        start += rows * size if forward else 0
        for i in range(unsigned(size)):
            row = unsigned(unknowns[unsigned(first) + i])
            for j in range(columns):
                work[i, j] = x[row, j]
        if forward:
            dense.forward(panel, work[:size])
        else:
            dense.backward(panel, work[:size])
        for i in range(unsigned(size if forward else rows)):
            row = unsigned(unknowns[unsigned(first) + i])
            for j in range(columns):
                x[row, j] = work[i, j]


@kernel
def forward_vector(pivots: Ints, offsets: Ints, unknowns: Ints, values: Reals, x: Reals) -> float:
    """Solve in place with U' for one vector. Return the squared norm of the eliminated part."""
    work = np.empty(_widest(offsets))
    start, total = unsigned(0), 0.0
    for f in range(len(pivots)):
        first, size = unsigned(offsets[f]), unsigned(offsets[f + 1] - offsets[f])
        for j in range(size):
            work[j] = x[unsigned(unknowns[first + j])]
        for i in range(unsigned(pivots[f])):
            known = work[i] * values[start + i]
            work[i] = known
            total += known * known
            for j in range(i + unsigned(1), size):
                work[j] -= known * values[start + j]
            start += size
        for j in range(size):
            x[unsigned(unknowns[first + j])] = work[j]
    return total


@kernel
def backward_vector(pivots: Ints, offsets: Ints, unknowns: Ints, values: Reals, x: Reals) -> None:
    """Solve in place with U for one vector."""
    work = np.empty(_widest(offsets))
    start = unsigned(len(values))
    for f in range(len(pivots) - 1, -1, -1):
        first, size = unsigned(offsets[f]), unsigned(offsets[f + 1] - offsets[f])
        for j in range(size):
            work[j] = x[unsigned(unknowns[first + j])]
        for row in range(pivots[f] - 1, -1, -1):
            i = unsigned(row)
            start -= size
            total = 0.0
            for j in range(i + unsigned(1), size):
                total += values[start + j] * work[j]
            work[i] = (work[i] - total) * values[start + i]
            x[unsigned(unknowns[first + i])] = work[i]
