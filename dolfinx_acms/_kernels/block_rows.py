"""Sparse matrices whose rows come in dense groups.

Group g has heights[g] rows, the columns indices[indptr[g] : indptr[g + 1]], and its entries row by
row from values[starts[g]] on. All but the products need those columns to ascend.
"""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import products
from dolfinx_acms._kernels.jit import inner, kernel, unsigned


@inner
def _locate(wanted: Ints, among: Ints, positions: Ints) -> None:
    """Find where each of some ascending numbers stands among others that include them."""
    k = unsigned(0)
    for j in range(len(wanted)):
        while among[k] < wanted[j]:
            k += unsigned(1)
        positions[j] = k


@kernel
def _union(a: Ints, b: Ints) -> Ints:
    """Merge two ascending arrays, and keep once what both have."""
    merged = np.empty(len(a) + len(b), np.int64)
    i = j = count = 0
    while i < len(a) or j < len(b):
        is_a_next = j == len(b) or (i < len(a) and a[i] < b[j])
        merged[count] = a[i] if is_a_next else b[j]
        if i < len(a) and a[i] == merged[count]:
            i += 1
        if j < len(b) and b[j] == merged[count]:
            j += 1
        count += 1
    return merged[:count]


@kernel
def gather(
    heights: Ints, indptr: Ints, indices: Ints, starts: Ints, values: Reals, groups: Ints
) -> tuple[Ints, Reals]:
    """Return the columns of some groups, and their rows as one dense matrix."""
    columns: Ints = np.empty(0, np.int64)
    height = 0
    for g in groups:
        columns = _union(columns, indices[indptr[g] : indptr[g + 1]])
        height += heights[g]
    rows = np.zeros((height, len(columns)))
    positions = np.empty(len(columns), np.int64)
    row = unsigned(0)
    for g in groups:
        _locate(indices[indptr[g] : indptr[g + 1]], columns, positions)
        start = unsigned(starts[g])
        width = unsigned(indptr[g + 1] - indptr[g])
        for _ in range(heights[g]):
            for j in range(width):
                rows[row, unsigned(positions[j])] = values[start + j]
            row += unsigned(1)
            start += width
    return columns, rows


@kernel
def add(
    heights: Ints,
    indptr: Ints,
    indices: Ints,
    starts: Ints,
    values: Reals,
    groups: Ints,
    firsts: Ints,
    columns: Ints,
    rows: Reals,
) -> None:
    """Add to each group, in the given columns, the rows from its first on, as far as they go."""
    positions = np.empty(len(columns), np.int64)
    for k in range(len(groups)):
        g = groups[k]
        _locate(columns, indices[indptr[g] : indptr[g + 1]], positions)
        start = unsigned(starts[g])
        for row in range(firsts[k], min(len(rows), firsts[k] + heights[g])):
            for j in range(unsigned(len(columns))):
                values[start + unsigned(positions[j])] += rows[unsigned(row), j]
            start += unsigned(indptr[g + 1] - indptr[g])


@kernel
def multiply(
    heights: Ints,
    indptr: Ints,
    indices: Ints,
    starts: Ints,
    values: Reals,
    x: Reals,
    y: Reals,
    is_transposed: bool,
) -> None:
    """Compute y += A x, or else x += A' y."""
    row = 0
    for g in range(len(heights)):
        if heights[g]:
            columns = indices[indptr[g] : indptr[g + 1]]
            block = values[starts[g] : starts[g + 1]].reshape((heights[g], len(columns)))
            rows = y[row : row + heights[g]]
            if is_transposed:
                sums = np.zeros((len(columns), x.shape[1]))
                products.add_transposed(sums, block, rows)
                products.add_rows(x, columns, sums)
            else:
                products.add_dense(rows, block, products.take_rows(x, columns))
            row += heights[g]


@kernel
def add_square(indptr: Ints, indices: Ints, data: Reals, numbers: Ints, square: Reals) -> None:
    """Add a dense matrix to the rows and columns `numbers` of a matrix in compressed rows."""
    for i in range(len(numbers)):
        k = unsigned(indptr[numbers[i]])
        for j in range(unsigned(len(numbers))):
            while indices[k] < numbers[j]:
                k += unsigned(1)
            data[k] += square[i, j]
