"""Nested dissection of a graph by breadth-first level sets (George and Liu).

The graphs are small and many, so a quick ordering is worth more than the best one. The
levels of a search from one node are bent, and in 3D up to twice as large as a plane. Those of a
search from a flat side of the graph are planes, so they are tried too.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_acms._base.indexing import bounds_of, join
from dolfinx_acms._base.types import Ints
from dolfinx_acms._kernels.jit import inner, kernel, unsigned

_LEAF = 20  # a set of this many nodes is factored as dense
_UNSEEN = -1


@inner
def _search(indptr: Ints, indices: Ints, level: Ints, queue: Ints, head: int, end: int) -> int:
    """Queue the unseen nodes that those from `head` to `end` reach. Return the new end."""
    while head < end:
        node = queue[unsigned(head)]
        head += 1
        following = level[unsigned(node)] + 1
        for k in range(unsigned(indptr[unsigned(node)]), unsigned(indptr[unsigned(node + 1)])):
            if level[unsigned(indices[k])] == _UNSEEN:
                level[unsigned(indices[k])] = following
                queue[unsigned(end)] = indices[k]
                end += 1
    return end


@inner
def _best_cut(level: Ints, order: Ints, low: int, high: int, counts: Ints) -> tuple[float, int]:
    """Return the merit and the number of the level that best cuts a set. The merit may be 0."""
    least = most = level[order[low]]
    for position in range(low, high):
        own = level[unsigned(order[position])]
        least = own if own < least else least
        most = own if own > most else most
    for k in range(most - least + 1):
        counts[k] = 0
    for position in range(low, high):
        counts[unsigned(level[unsigned(order[position])] - least)] += 1
    best, cut, below = 0.0, 0, 0
    for k in range(most - least):
        above = high - low - below - counts[k]
        merit = below * above / (counts[k] + 0.5)
        if merit > best:
            best, cut = merit, least + k
        below += counts[k]
    return best, cut


@inner
def _separate(
    indptr: Ints,
    indices: Ints,
    level: Ints,
    cut: int,
    queue: Ints,
    order: Ints,
    low: int,
    high: int,
) -> tuple[int, int]:
    """Order a queued set as near side, far side, separator. Return where the last two start."""
    front = low  # the near side fills the set from its start,
    back = high  # and the separator from its end
    for position in range(low, high):
        node = queue[position]
        separates = False
        if level[node] == cut:
            for k in range(indptr[node], indptr[node + 1]):
                separates |= level[indices[k]] == cut + 1
        if separates:
            back -= 1
            order[back] = node
        elif level[node] <= cut:
            order[front] = node
            front += 1
    far = front
    for position in range(low, high):
        if level[queue[position]] > cut:
            order[front] = queue[position]
            front += 1
    return far, back


@inner
def _forget(level: Ints, order: Ints, low: int, high: int) -> None:
    for position in range(low, high):
        level[unsigned(order[position])] = _UNSEEN


@kernel
def _dissect(
    indptr: Ints, indices: Ints, order: Ints, sides: Ints, bounds: Ints, levels: Ints, work: Ints
) -> None:
    """Reorder in place. On return the set that starts at position i ends at work[0, i]."""
    ends, queue, counts = work[0], work[1], work[2]
    for side in range(len(bounds) - 1):
        _forget(levels[side + 1], order, 0, len(order))
        for k in range(bounds[side], bounds[side + 1]):
            queue[k - bounds[side]] = sides[k]
        _search(indptr, indices, levels[side + 1], queue, 0, bounds[side + 1] - bounds[side])

    level = levels[0]
    base = 1  # levels grow from search to search, so those of earlier sets never match
    low = 0
    ends[0] = len(order)
    while low < len(order):
        high = ends[low]
        if high - low <= _LEAF:  # or a separator, whose end is negative
            low = abs(high)
            continue

        # A set in pieces needs no separator: each component becomes a set.
        _forget(level, order, low, high)
        start = low
        for position in range(low, high):
            if level[order[position]] == _UNSEEN:
                level[order[position]] = base
                queue[start] = order[position]
                ends[start] = _search(indptr, indices, level, queue, start, start + 1)
                start = ends[start]
        base += high - low
        if ends[low] < high:
            for position in range(low, high):
                order[position] = queue[position]
            continue

        # A search from the node that was reached last has many thin levels.
        _forget(level, order, low, high)
        queue[low] = queue[high - 1]
        level[queue[low]] = base
        _search(indptr, indices, level, queue, low, low + 1)
        base += high - low
        best, chosen, cut = 0.0, 0, 0
        for k in range(len(levels)):
            merit, own_cut = _best_cut(levels[k], order, low, high, counts)
            if merit > best:
                best, chosen, cut = merit, k, own_cut
        if best == 0.0:
            low = high
            continue
        far, separator = _separate(indptr, indices, levels[chosen], cut, queue, order, low, high)
        ends[low], ends[far], ends[separator] = far, separator, -high


def dissect(indptr: Ints, indices: Ints, nodes: Ints, sides: Sequence[Ints]) -> tuple[Ints, Ints]:
    """Return `nodes` in an order with little fill, and the bounds of its leaves and separators.

    `sides` are sets of other nodes, which may be flat.
    """
    size = len(indptr) - 1
    order = nodes.astype(np.int64)
    levels = np.zeros((1 + len(sides), size), np.int64)
    work = np.zeros((3, size + 2), np.int64)
    side_bounds = bounds_of(np.array([len(side) for side in sides], np.int64))
    _dissect(indptr, indices, order, join(sides, np.int64), side_bounds, levels, work)
    return order, np.append(np.flatnonzero(work[0, : len(order)]), len(order))
