"""Work on the rim of a subdomain, edge by edge, with a square matrix for each edge.

Edge e has sizes[e] dofs, and its matrix starts at values[starts[e]]. The rim has the dofs of its
`edges` first, one edge after the other.
"""

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.blas import add_product
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def add_diagonal_blocks(sizes: Ints, starts: Ints, values: Reals, edges: Ints, a: Reals) -> None:
    """Add to each edge's matrix its diagonal block of the rim's matrix `a`."""
    first = unsigned(0)
    for edge in edges:
        size, start = unsigned(sizes[edge]), unsigned(starts[edge])
        for i in range(size):
            for j in range(size):
                values[start + i * size + j] += a[first + i, first + j]
        first += size


@kernel
def multiply(
    sizes: Ints, starts: Ints, values: Reals, skipped: Ints, edges: Ints, x: Reals, y: Reals
) -> None:
    """Compute y += D x, where D has the edges' matrices, less their first rows, on its diagonal."""
    source = target = 0
    for edge in edges:
        size, count = sizes[edge], sizes[edge] - skipped[edge]
        block = values[starts[edge + 1] - count * size : starts[edge + 1]].reshape((count, size))
        add_product(y[target : target + count, :], 1.0, block, x[source : source + size, :])
        source, target = source + size, target + count
