"""Work on the rim of a subdomain, edge by edge, with a square matrix for each edge.

Edge e has sizes[e] dofs, and its matrix starts at values[starts[e]]. The rim has the dofs of its
`edges` first, one edge after the other.
"""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import products
from dolfinx_acms._kernels.blas import add_product
from dolfinx_acms._kernels.jit import kernel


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
        add_product(y[target : target + count, :], 1.0, block, x[source : source + size, :])
        source += size
        target += count


@kernel
def multiply_gram(sizes: Ints, starts: Ints, values: Reals, x: Reals, y: Reals) -> None:
    """Compute y += R' R x on a trace, whose edges come first. R has their matrices."""
    row = 0
    for edge in np.nonzero(sizes)[0]:
        size = sizes[edge]
        root = values[starts[edge] : starts[edge + 1]].reshape((size, size))
        modal = np.zeros((size, x.shape[1]))
        products.add_dense(modal, root, x[row : row + size])
        y[row : row + size] += products.transposed(root, modal)
        row += size
