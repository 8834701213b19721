"""Work on the rim of a subdomain, edge by edge, with a square matrix for each edge.

Edge e has sizes[e] dofs, and its matrix starts at values[starts[e]]. The rim has the dofs of its
`edges` first, one edge after the other.
"""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned
from dolfinx_acms._kernels.tiles import add_product


@kernel
def multiply(
    sizes: Ints, starts: Ints, values: Reals, skipped: Ints, edges: Ints, x: Reals, y: Reals
) -> None:
    """Compute y += D x, where D has the edges' matrices, less their first rows, on its diagonal."""
    source = target = 0
    for edge in edges:
        size = sizes[edge]
        count = size - skipped[edge]
        block = values[starts[edge + 1] - count * size : starts[edge + 1]].reshape((count, size))
        add_product(y[target : target + count, :], 1.0, block, x[source : source + size], False)
        source += size
        target += count


@kernel
def multiply_gram(
    bounds: Ints, starts: Ints, values: Reals, edges: Ints, x: Reals, y: Reals
) -> None:
    """Compute y += R' R x on some edges of a trace, which has them at `bounds`."""
    for edge in edges:
        row, size = bounds[edge], bounds[edge + 1] - bounds[edge]
        if x.shape[1] == 1:  # so R is read once
            for i in range(size):
                start = unsigned(starts[edge] + i * size)
                modal = 0.0
                for j in range(unsigned(size)):
                    modal += values[start + j] * x.flat[unsigned(row) + j]
                for j in range(unsigned(size)):
                    y.flat[unsigned(row) + j] += modal * values[start + j]
        elif size:
            root = values[starts[edge] : starts[edge + 1]].reshape((size, size))
            block = np.zeros((size, x.shape[1]))
            add_product(block, 1.0, root, x[row : row + size], False)
            add_product(y[row : row + size], 1.0, root.T, block, False)


@kernel
def add_packed(edges: Ints, lengths: Ints, terms: Reals, starts: Ints, values: Reals) -> None:
    """Add the packed matrices of a rim's edges, end to end, to those that have room in `values`."""
    source = unsigned(0)
    for edge in edges:
        target = unsigned(starts[edge])
        for k in range(unsigned(starts[edge + 1] - starts[edge])):
            values[target + k] += terms[source + k]
        source += unsigned(lengths[edge])
