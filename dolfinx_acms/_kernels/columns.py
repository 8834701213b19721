"""Between a fine vector and one column of the block that a subdomain's sweeps take.

`places` has for each row of the block its place in the fine vector, or -1 if it has none there.
"""

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def gather(fine: Reals, places: Ints, block: Reals, column: int) -> None:
    """Fill a column from a fine vector, with zeros where it has no place."""
    for i in range(unsigned(len(places))):
        block[i, unsigned(column)] = fine[unsigned(places[i])] if places[i] >= 0 else 0.0


@kernel
def scatter(block: Reals, column: int, places: Ints, fine: Reals) -> None:
    """Put a column into a fine vector."""
    for i in range(unsigned(len(places))):
        if places[i] >= 0:
            fine[unsigned(places[i])] = block[i, unsigned(column)]
