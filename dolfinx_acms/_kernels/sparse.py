"""Inspect a matrix in compressed rows, and lay it out as fronts."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned

UNSEEN = -2
_DOMINANT = 2 + 1e-13  # a row's absolute sum over its diagonal, with room for rounding


@kernel
def inspect(indptr: Ints, indices: Ints, data: Reals, diagonal: Reals) -> tuple[bool, float]:
    """Fill in the diagonal. Return whether it dominates, and the asymmetry.

    A row that holds NaN or inf gets NaN for its diagonal. The asymmetry is the largest
    |a_ij - a_ji| / sqrt(a_ii a_jj). Columns must be sorted, and the pattern symmetric.
    """
    is_dominant = True
    mirror = indptr[:-1].copy()  # where row j has a_ji, as the rows i go by
    asymmetry = 0.0
    for i in range(len(diagonal)):
        diagonal[i] = 0.0
        absolute_sum = 0.0
        row = range(unsigned(indptr[i]), unsigned(indptr[i + 1]))
        for k in row:
            absolute_sum += abs(data[k])
            if indices[k] == i:
                diagonal[i] = data[k]
        for k in row:
            j = unsigned(indices[k])
            gap = data[k] - data[unsigned(mirror[j])]
            mirror[j] += 1
            if indices[k] < i and gap != 0.0:
                asymmetry = max(asymmetry, abs((gap / diagonal[i]) * (gap / diagonal[j])))
        if absolute_sum > _DOMINANT * diagonal[i]:
            is_dominant = False
        if not np.isfinite(absolute_sum):
            diagonal[i] = np.nan
    return is_dominant, np.sqrt(asymmetry)


@kernel
def drop_zeros(indptr: Ints, indices: Ints, data: Reals) -> tuple[Ints, Ints, Reals]:
    """Return a matrix without the pairs a_ij = a_ji = 0, such as right angles give."""
    mirror = indptr[:-1].copy()
    kept_indptr = np.zeros_like(indptr)
    kept_indices = np.empty(len(data) + 1, indices.dtype)
    kept_data = np.empty(len(data) + 1)
    count = unsigned(0)
    for i in range(len(mirror)):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            j = unsigned(indices[k])
            # Every entry is written, and the next overwrites it unless it is kept: no branch.
            kept_indices[count] = indices[k]
            kept_data[count] = data[k]
            is_kept = (data[k] != 0.0) | (data[unsigned(mirror[j])] != 0.0)
            count += unsigned(is_kept)
            mirror[j] += 1
        kept_indptr[i + 1] = count
    return kept_indptr, kept_indices[:count].copy(), kept_data[:count].copy()


@kernel
def label_pieces(indptr: Ints, indices: Ints, data: Reals, labels: Ints, stack: Ints) -> None:
    """Number from 0 the sets of rows that entries other than zero connect, if they are UNSEEN."""
    count = 0
    for seed in range(len(labels)):
        if labels[seed] != UNSEEN:
            continue
        labels[seed] = count
        stack[0] = seed
        height = 1
        while height:
            height -= 1
            row = unsigned(stack[height])
            for k in range(unsigned(indptr[row]), unsigned(indptr[row + unsigned(1)])):
                if labels[unsigned(indices[k])] == UNSEEN and data[k] != 0.0:
                    labels[unsigned(indices[k])] = count
                    stack[height] = indices[k]
                    height += 1
        count += 1


@kernel
def analyse(indptr: Ints, indices: Ints, order: Ints, bounds: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the pivots, offsets and unknowns of the fronts that `bounds` cuts `order` into."""
    count = len(bounds) - 1
    pivots = np.empty(count, np.int64)
    front_of = np.empty(len(order), np.int64)
    for f in range(count):
        pivots[f] = bounds[f + 1] - bounds[f]
        for i in range(bounds[f], bounds[f + 1]):
            front_of[order[i]] = f
    parent = np.full(count, -1)
    offsets = np.zeros(count + 1, np.int64)
    unknowns = np.empty(0, np.int32)
    # An unknown is in every front on the way from an earlier neighbour's to its own.
    # The first pass counts the unknowns of each front, and the second writes them down.
    for sweep in range(2):
        counting = sweep == 0
        ends = offsets.copy()
        visitor = np.full(count, -1)
        for node in order:
            own = front_of[node]
            # One step before the node's row stands for the node itself.
            for k in range(indptr[node] - 1, indptr[node + 1]):
                f = own if k < indptr[node] else front_of[unsigned(indices[unsigned(k)])]
                while f <= own and visitor[unsigned(f)] != node:
                    visitor[unsigned(f)] = node
                    if not counting:
                        unknowns[unsigned(ends[unsigned(f)])] = node
                    ends[unsigned(f)] += 1
                    if f < own:
                        if parent[unsigned(f)] < 0:
                            parent[unsigned(f)] = own
                        f = parent[unsigned(f)]
        if counting:
            for f in range(count):
                offsets[f + 1] = offsets[f] + ends[f]
            unknowns = np.empty(offsets[count], np.int32)
    return pivots, offsets, unknowns


@kernel
def load(
    pivots: Ints,
    offsets: Ints,
    unknowns: Ints,
    values: Reals,
    indptr: Ints,
    indices: Ints,
    data: Reals,
) -> None:
    """Copy the upper triangle of a matrix into the `values` of its fronts, as far as they go."""
    values[:] = 0.0
    column = np.full(len(indptr) - 1, -1)
    start = 0
    for f in range(len(pivots)):
        first = offsets[f]
        size = offsets[f + 1] - first
        for j in range(size):
            column[unsigned(unknowns[first + j])] = j
        for i in range(pivots[f]):
            node = unknowns[first + i]
            for k in range(unsigned(indptr[node]), unsigned(indptr[node + 1])):
                j = column[unsigned(indices[k])]
                if j >= 0:
                    values[unsigned(start + j)] = data[k]
            column[node] = -1
            start += size
