"""Between a fine vector and one column of the block that a subdomain's sweeps take.

`dofs` has for each row of the block its dof in the fine vector, or -1 if it has none there.
"""

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.jit import inner, kernel, unsigned
from dolfinx_acms._kernels.lanes import prefetch

_AHEAD = 128  # rows. A subdomain's dofs lie in short runs, which the processor does not foresee


@inner
def _fetch_ahead(fine: Reals, dofs: Ints, i: int) -> None:
    if i + unsigned(_AHEAD) < unsigned(len(dofs)):
        prefetch(fine, dofs[i + unsigned(_AHEAD)])


@kernel
def gather(fine: Reals, dofs: Ints, block: Reals, column: int) -> None:
    """Fill a column from a fine vector, with zeros where it has no dof."""
    for i in range(unsigned(len(dofs))):
        _fetch_ahead(fine, dofs, i)
        block[i, unsigned(column)] = fine[unsigned(dofs[i])] if dofs[i] >= 0 else 0.0


@kernel
def scatter(block: Reals, column: int, dofs: Ints, fine: Reals) -> None:
    """Put a column into a fine vector."""
    for i in range(unsigned(len(dofs))):
        _fetch_ahead(fine, dofs, i)
        if dofs[i] >= 0:
            fine[unsigned(dofs[i])] = block[i, unsigned(column)]
