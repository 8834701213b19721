"""Factors L D L' in compressed rows, for solves that are as quick as memory can deliver them.

Row r eliminates the unknown pivots[r], has 1 / D in inverses[r], and its entries of L' in `columns`
and `values` from indptr[r] to indptr[r + 1]. Rows are padded with zeros to a multiple of four, and
come in independent blocks: block b has the rows from rows[b] on, and its unknowns count from
spans[b]. Unknowns that no row eliminates are the block's rim.
"""

import numpy as np

from dolfinx_acms._base.types import Array, Ints, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned

PADDING = 3  # the most zeros that a row gets


@kernel
def compress(
    front_pivots: Ints,
    offsets: Ints,
    unknowns: Ints,
    panels: Reals,
    row: int,
    pivots: Array,
    inverses: Reals,
    indptr: Ints,
    columns: Array,
    values: Reals,
) -> None:
    """Append factored fronts, less their zeros, from `row` on. It may write one entry too many."""
    start, end = unsigned(0), unsigned(indptr[row])
    for f in range(len(front_pivots)):
        first, size = unsigned(offsets[f]), unsigned(offsets[f + 1] - offsets[f])
        for i in range(unsigned(front_pivots[f])):
            root = panels[start + i]
            pivots[row], inverses[row] = unknowns[first + i], root * root
            for j in range(i + unsigned(1), size):
                columns[end], values[end] = unknowns[first + j], panels[start + j] * root
                end += unsigned(panels[start + j] != 0.0)
            while end % unsigned(4):
                columns[end], values[end] = pivots[row], 0.0
                end += unsigned(1)
            row, start = row + 1, start + size
            indptr[row] = end


@kernel
def forward(
    pivots: Array,
    inverses: Reals,
    indptr: Ints,
    columns: Array,
    values: Reals,
    rows: Ints,
    spans: Ints,
    loads: Reals,
) -> Reals:
    """Solve in place with L D, which condenses onto the rims. Return each block's f' K^-1 f."""
    energies = np.zeros(len(rows) - 1)
    one, two, three, four = unsigned(1), unsigned(2), unsigned(3), unsigned(4)
    for block in range(len(energies)):
        x, energy = loads[spans[block] : spans[block + 1]], 0.0
        for row in range(unsigned(rows[block]), unsigned(rows[block + 1])):
            known = x[pivots[row]]
            if known == 0.0:  # so a load of small support costs little
                continue
            k, stop = unsigned(indptr[row]), unsigned(indptr[row + one])
            while k != stop:
                x[columns[k]] -= known * values[k]
                x[columns[k + one]] -= known * values[k + one]
                x[columns[k + two]] -= known * values[k + two]
                x[columns[k + three]] -= known * values[k + three]
                k += four
            x[pivots[row]] = known * inverses[row]
            energy += known * known * inverses[row]
        energies[block] = energy
    return energies


@kernel
def backward(
    pivots: Array,
    inverses: Reals,
    indptr: Ints,
    columns: Array,
    values: Reals,
    rows: Ints,
    spans: Ints,
    solutions: Reals,
) -> None:
    """Solve in place with L', given the values on the rims. Memory is read strictly backwards."""
    one, two, three, four = unsigned(1), unsigned(2), unsigned(3), unsigned(4)
    for block in range(len(rows) - 2, -1, -1):
        x = solutions[spans[block] : spans[block + 1]]
        for step in range(rows[block + 1] - 1, rows[block] - 1, -1):
            row = unsigned(step)
            k, stop = unsigned(indptr[row + one]), unsigned(indptr[row])
            even, odd = x[pivots[row]], 0.0
            while k != stop:
                k -= four
                odd += values[k + three] * x[columns[k + three]]
                even -= values[k + two] * x[columns[k + two]]
                odd += values[k + one] * x[columns[k + one]]
                even -= values[k] * x[columns[k]]
            x[pivots[row]] = even - odd


@kernel
def extend_columns(
    pivots: Array, indptr: Ints, columns: Array, values: Reals, first: int, last: int, x: Reals
) -> None:
    """Fill in the columns of x from their values on the rim, for the rows `first` to `last` - 1."""
    total = np.empty(x.shape[1])
    for row in range(last - 1, first - 1, -1):
        total[:] = 0.0
        for k in range(indptr[row], indptr[row + 1], 4):
            p, q, r, s = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
            lp, lq, lr, ls = values[k], values[k + 1], values[k + 2], values[k + 3]
            for j in range(unsigned(len(total))):
                total[j] -= lp * x[p, j] + lq * x[q, j] + lr * x[r, j] + ls * x[s, j]
        for j in range(unsigned(len(total))):
            x[pivots[row], j] = total[j]
