"""Dirichlet values, less a constant c: the method solves for u - c.

Then a constant added to the data adds just that to the answer, and costs no digits.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._decomposition.skeleton import Skeleton


class BoundaryValues(NamedTuple):
    """Dirichlet values at the owned constrained dofs, and their offset in each component."""

    values: Reals
    deviations: Reals  # from the offset
    offsets: Reals
    is_fixed: Mask  # whether a component has any


def split_boundary_values(skeleton: Skeleton, values: Reals, *, by_mean: bool) -> BoundaryValues:
    """Take out of Dirichlet values their mean, or else their lowest. Collective.

    A basis that misses the constants takes the lowest, so that data which start at zero give the
    paper's own method.
    """
    team = skeleton.team
    broken = skeleton.broken
    if team.any(not np.isfinite(values).all()):
        is_faulty = np.zeros(broken.fine_size, bool)
        is_faulty[skeleton.fine_constrained] = ~np.isfinite(values)
        message = "bcs hold NaN or inf at {where}. Give finite boundary values."
        broken.raise_at(np.flatnonzero(broken.from_fine.fetch(is_faulty)), message)

    component = skeleton.fine_constrained % broken.block_size
    counts = team.sum(np.bincount(component, minlength=broken.block_size))
    lowest = np.full(broken.block_size, np.inf)
    np.minimum.at(lowest, component, values)
    offsets = np.where(counts > 0, -team.max(-lowest), 0.0)
    if by_mean:  # measured from the lowest, the mean of equal values is exact
        above = np.zeros(broken.block_size)
        np.add.at(above, component, values - offsets[component])
        offsets += team.sum(above) / np.maximum(counts, 1)
    return BoundaryValues(values, values - offsets[component], offsets, counts > 0)
