"""Find the cells in which a field differs from a copy."""

import numpy as np

from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned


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
