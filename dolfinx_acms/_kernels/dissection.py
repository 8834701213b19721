"""Nested dissection of a graph by breadth-first level sets (George and Liu).

The graphs are small and many, so a quick ordering is worth more than the best one.
"""

import numpy as np

from dolfinx_acms._base.types import Ints
from dolfinx_acms._kernels.jit import inner, kernel, unsigned

_LEAF = 20  # a set of this many nodes is factored as dense
_UNSEEN = -1


@inner
def _search(
    indptr: Ints, indices: Ints, root: int, base: int, level: Ints, queue: Ints, start: int
) -> int:
    """Queue the unseen nodes that `root` reaches, at levels from `base` on. Return the end."""
    level[root] = base
    queue[start] = root
    head = start
    end = start + 1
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
def _separate(
    indptr: Ints, indices: Ints, level: Ints, queue: Ints, order: Ints, low: int, high: int
) -> tuple[int, int]:
    """Order a searched set as near side, far side, separator. Return where the last two start."""
    median_level = level[queue[(low + high) // 2]]
    last_level = level[queue[high - 1]]
    cut = min(median_level, last_level - 1)
    front = low  # the two sides fill the set from its start,
    back = high  # and the separator from its end
    far = low
    for position in range(low, high):
        node = queue[position]
        separates = False
        if level[node] == cut:
            for k in range(indptr[node], indptr[node + 1]):
                separates |= level[indices[k]] == cut + 1
        if separates:
            back -= 1
            order[back] = node
        else:
            order[front] = node
            front += 1
            if level[node] <= cut:
                far = front
    return far, back


@kernel
def dissect(indptr: Ints, indices: Ints, nodes: Ints) -> tuple[Ints, Ints]:
    """Return `nodes` in an order with little fill, and the bounds of its leaves and separators."""
    count = len(nodes)
    order = nodes.copy()
    queue = np.empty_like(order)
    # Levels grow from search to search, so those of earlier sets never match.
    level = np.zeros(len(indptr) - 1, np.int64)
    base = 1
    is_bound = np.zeros(count + 1, np.bool_)
    is_bound[count] = True
    pending = [(0, count)]
    while pending:
        low, high = pending.pop()
        is_bound[low] = True
        if high - low <= _LEAF:
            continue

        # A set in pieces needs no separator: each component becomes a set.
        for position in range(low, high):
            level[order[position]] = _UNSEEN
        start = low
        components = 0
        for position in range(low, high):
            if level[order[position]] == _UNSEEN:
                end = _search(indptr, indices, order[position], base, level, queue, start)
                if end - start < high - low:
                    pending.append((start, end))
                start = end
                components += 1
        base += high - low
        if components > 1:
            for position in range(low, high):
                order[position] = queue[position]
            continue

        # A search from the node that was reached last has many thin levels.
        for position in range(low, high):
            level[order[position]] = _UNSEEN
        peripheral = queue[high - 1]
        _search(indptr, indices, peripheral, base, level, queue, low)
        depth = level[queue[high - 1]] - base
        base += depth + 1
        if depth >= 2:
            far, separator = _separate(indptr, indices, level, queue, order, low, high)
            is_bound[separator] = True
            pending.append((low, far))
            pending.append((far, separator))
    return order, np.nonzero(is_bound)[0]
