"""Index arithmetic on ragged arrays, and on the sparse patterns that say what touches what."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Array, Ints, Mask


def bounds_of(sizes: Array) -> Ints:
    """Return where pieces of these sizes start when laid end to end, and where the last ends."""
    bounds = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=bounds[1:])
    return bounds


def join(arrays: Sequence[Array], dtype: type = float) -> Array:
    """Concatenate any number of arrays, even none."""
    return np.concatenate([np.empty(0, dtype), *arrays], dtype=dtype, casting="unsafe")


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """Return the concatenation of arange(start, start + size)."""
    bounds = bounds_of(sizes)
    return np.repeat(starts - bounds[:-1], sizes) + np.arange(bounds[-1])


def unroll(nodes: Ints, block_size: int) -> Ints:
    """Return the dofs of the nodes of a space with `block_size` components."""
    if block_size == 1:
        return nodes
    return (nodes.astype(np.int64)[:, None] * block_size + np.arange(block_size)).ravel()


def unique_rows(table: Ints) -> tuple[Ints, Ints]:
    """Return the distinct rows in lexicographic order, and the number of each row among them."""
    order = np.lexsort(table.T[::-1])
    ordered = table[order]
    is_new = np.ones(len(table), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(table), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return ordered[is_new], numbers


def incidence(rows: Ints, columns: Ints, shape: tuple[int, int]) -> csr_array:
    """Return the pattern that holds these entries. Products and sums of patterns are patterns."""
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def entries(pattern: csr_array, row: int) -> Ints:
    """Return the columns that a row of a pattern holds."""
    return pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]


def keep_rows(pattern: csr_array, wanted: Mask) -> csr_array:
    """Return the pattern with all other rows emptied."""
    sizes = row_sizes(pattern)
    kept = np.repeat(wanted, sizes)
    arrays = (pattern.data[kept], pattern.indices[kept], bounds_of(sizes * wanted))
    return csr_array(arrays, shape=pattern.shape)


def widen_columns(pattern: csr_array, bounds: Ints) -> csr_array:
    """Return the pattern in which column j has become the columns bounds[j] to bounds[j + 1]."""
    widths = np.diff(bounds)[pattern.indices]
    indices = ranges(bounds[pattern.indices], widths)
    arrays = (np.ones(len(indices), bool), indices, bounds_of(widths)[pattern.indptr])
    return csr_array(arrays, shape=(pattern.shape[0], int(bounds[-1])))


def row_sizes(pattern: csr_array) -> Ints:
    """Return the number of entries in each row."""
    return np.diff(pattern.indptr).astype(np.int64)


def unique_numbers(keys: Ints) -> tuple[Ints, Ints]:
    """Return the distinct keys, which are not negative, and the number of each key among them."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.unique(keys, return_inverse=True)
    # Sorting each key with its place in the low bits is several times quicker than argsort.
    tagged = keys.astype(np.int64) << bits
    tagged |= np.arange(len(keys))
    tagged.sort()
    order = tagged & ((1 << bits) - 1)
    tagged >>= bits
    is_new = np.ones(len(keys), bool)
    np.not_equal(tagged[1:], tagged[:-1], out=is_new[1:])
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return tagged[is_new], numbers
