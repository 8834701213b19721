"""Factors L D L' in groups of four rows, for solves that are as quick as memory can deliver them.

Group g has the entries starts[g] to starts[g + 1] - 1. Entry k names an unknown, columns[k], and
has a number for each of the four rows of L', from values[4 k] on. The first four entries name the
pivots, and the very first holds their 1 / D. A last group is filled up with its last pivot,
and every group with zeros to an even number of entries.

Unknowns that no group eliminates are the rim. x is a vector, or a block with a load in each column.
"""

from typing import Any

from dolfinx_acms._base.types import Array, Ints, Reals
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.jit import inner, kernel, unsigned
from dolfinx_acms._kernels.lanes import WIDTH, is_zero, load, prefetch, store, width

GROUP = 4
_AHEAD = 1024  # numbers by which a sweep asks the memory ahead of its need
_1, _2, _3, _4 = (unsigned(n) for n in range(1, 5))

Factor = tuple[Ints, Array, Reals]


@kernel
def compress(
    fronts: tuple[Ints, Ints, Ints], panels: Reals, order: Ints, entry_of: Ints, factor: Factor
) -> None:
    """Store factored fronts, less their zeros, in values that are zero. It may write one too many.

    `order` lists the pivots of all groups, and `entry_of` has -1 for each unknown.
    """
    starts, columns, values = factor
    pivots, offsets, unknowns = fronts
    row = start = head = end = 0
    for f in range(len(pivots)):
        first, size = offsets[f], offsets[f + 1] - offsets[f]
        for i in range(pivots[f]):
            lane = row % GROUP
            if lane == 0:
                head = starts[row // GROUP]
                end = head + GROUP
                for k in range(GROUP - 1, -1, -1):
                    columns[head + k] = order[row + k]
                    entry_of[order[row + k]] = head + k
            root = panels[start + i]
            values[GROUP * head + lane] = root * root
            for j in range(i + 1, size):
                unknown = unsigned(unknowns[unsigned(first + j)])
                value = panels[unsigned(start + j)] * root
                is_new = entry_of[unknown] < head
                entry = end if is_new else entry_of[unknown]
                columns[unsigned(entry)] = unknown
                values[unsigned(GROUP * entry + lane)] = value
                is_added = is_new & (value != 0.0)
                entry_of[unknown] = end if is_added else entry_of[unknown]
                end += is_added
            columns[end] = order[row]
            starts[row // GROUP + 1] = end + end % 2
            row += 1
            start += size


@inner
def _fetch(x: Reals) -> None:
    """Bring a block into the cache in order, which is quicker than in that of the pivots."""
    for k in range(0, x.size, WIDTH):
        prefetch(x, k)


@inner
def _pair(values: Reals, k: int) -> Any:
    """Return as lanes the numbers of the entries k and k + 1."""
    m, n = _4 * k, _4 * k + _4
    first = (values[m], values[m + _1], values[m + _2], values[m + _3])
    return lanes.of((*first, values[n], values[n + _1], values[n + _2], values[n + _3]))


@kernel
def forward(factor: Factor, x: Reals, energies: Reals) -> None:
    """Solve in place with L D, which condenses x onto the rim. Add f' K^-1 f to a row."""
    starts, columns, values = factor
    _fetch(x)
    for group in range(unsigned(len(starts) - 1)):
        head, stop = unsigned(starts[group]), unsigned(starts[group + _1])
        top = _4 * head
        for j in range(0, width(x), WIDTH):
            a = load(x, columns[head], j)
            b = load(x, columns[head + _1], j) - values[top + _4] * a
            m = top + _2 * _4
            c = load(x, columns[head + _2], j) - values[m] * a - values[m + _1] * b
            m += _4
            d = load(x, columns[head + _3], j) - values[m] * a - values[m + _1] * b
            d = d - values[m + _2] * c
            if is_zero(a) and is_zero(b) and is_zero(c) and is_zero(d):
                continue  # so a load of small support costs little
            for k in range(head + _4, stop, _2):
                prefetch(values, _4 * k + unsigned(_AHEAD))
                if x.ndim == 1:
                    owed = lanes.fold(_pair(values, k) * lanes.of((a, b, c, d, a, b, c, d)))
                    x[columns[k]] -= lanes.lane(owed, 0)
                    x[columns[k + _1]] -= lanes.lane(owed, 4)
                    continue
                for n in (k, k + _1):
                    m = _4 * n
                    rest = load(x, columns[n], j) - values[m] * a - values[m + _1] * b
                    store(x, columns[n], j, rest - values[m + _2] * c - values[m + _3] * d)
            energy = load(energies, 0, j)
            for lane, known in ((_3, d), (_2, c), (_1, b), (unsigned(0), a)):
                store(x, columns[head + lane], j, values[top + lane] * known)
                energy = energy + values[top + lane] * known * known
            store(energies, 0, j, energy)


@kernel
def backward(factor: Factor, x: Reals) -> None:
    """Solve in place with L', given the values on the rim. Memory is read backwards."""
    starts, columns, values = factor
    _fetch(x)
    for group in range(len(starts) - 2, -1, -1):
        head, stop = unsigned(starts[unsigned(group)]), unsigned(starts[unsigned(group + 1)])
        for j in range(0, width(x), WIDTH):
            a, b = load(x, columns[head], j), load(x, columns[head + _1], j)
            c, d = load(x, columns[head + _2], j), load(x, columns[head + _3], j)
            owed = lanes.zero()
            k = stop
            while k != head + _4:
                k -= _2
                m, n = _4 * k, _4 * k + _4
                prefetch(values, m - unsigned(_AHEAD))
                y, z = load(x, columns[k], j), load(x, columns[k + _1], j)
                if x.ndim == 1:
                    owed = owed + _pair(values, k) * lanes.of((y, y, y, y, z, z, z, z))
                    continue
                a = a - (values[m] * y + values[n] * z)
                b = b - (values[m + _1] * y + values[n + _1] * z)
                c = c - (values[m + _2] * y + values[n + _2] * z)
                d = d - (values[m + _3] * y + values[n + _3] * z)
            if x.ndim == 1:
                a -= lanes.lane(owed, 0) + lanes.lane(owed, 4)
                b -= lanes.lane(owed, 1) + lanes.lane(owed, 5)
                c -= lanes.lane(owed, 2) + lanes.lane(owed, 6)
                d -= lanes.lane(owed, 3) + lanes.lane(owed, 7)
            m = _4 * (head + _3)
            a, b, c = a - values[m] * d, b - values[m + _1] * d, c - values[m + _2] * d
            m -= _4
            a, b = a - values[m] * c, b - values[m + _1] * c
            a = a - values[m - _4] * b
            for lane, known in ((_3, d), (_2, c), (_1, b), (unsigned(0), a)):
                store(x, columns[head + lane], j, known)
