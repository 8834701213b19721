"""Passes over the facets of cells, which name a facet by the sum of its vertices' keys.

`cells` holds the vertices of each cell. `corners` says which of these each facet of a cell has, as
[facet, corner], padded with -1.
"""

import numpy as np

from dolfinx_acms._base.types import Ints, Mask
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def unpaired_keys(cells: Ints, corners: Ints, keys: Ints) -> Ints:
    """Return for each vertex the XOR of the keys of its facets: those of two cells cancel."""
    unpaired = np.zeros_like(keys)
    for cell in range(len(cells)):
        for facet in range(len(corners)):
            key = 0
            for k in range(corners.shape[1]):
                if corners[facet, k] >= 0:
                    key += keys[unsigned(cells[cell, unsigned(corners[facet, k])])]
            for k in range(corners.shape[1]):
                if corners[facet, k] >= 0:
                    unpaired[unsigned(cells[cell, unsigned(corners[facet, k])])] ^= key
    return unpaired


@kernel
def touching(cells: Ints, marked: Mask) -> Mask:
    """Tell for each cell whether one of its vertices is marked."""
    touches = np.zeros(len(cells), np.bool_)
    for cell in range(len(cells)):
        for k in range(cells.shape[1]):
            touches[cell] |= marked[unsigned(cells[cell, k])]
    return touches
