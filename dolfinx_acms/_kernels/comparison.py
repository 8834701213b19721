"""Compare the values of a field with a copy. Every solve does, so it must take no memory."""

import numpy as np

from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def _has_same_bits(a: Ints, b: Ints) -> bool:
    difference = 0
    for i in range(unsigned(len(a))):
        difference |= a[i] ^ b[i]
    return difference == 0


def is_equal(a: Reals, b: Reals) -> bool:
    """Tell whether two arrays are the same, bit for bit."""
    if a.shape != b.shape:
        return False
    return _has_same_bits(a.reshape(-1).view(np.int64), b.reshape(-1).view(np.int64))


@kernel
def cells_that_differ(new: Reals, old: Reals, cell_nodes: Ints, changed: Mask) -> None:
    """Mark the cells that have a node at which the rows of two arrays differ."""
    differs = np.zeros(len(new), np.bool_)
    for node in range(len(new)):
        for j in range(new.shape[1]):
            differs[node] |= new[node, j] != old[node, j]
    for cell in range(len(cell_nodes)):
        for k in range(cell_nodes.shape[1]):
            changed[cell] |= differs[unsigned(cell_nodes[cell, k])]
