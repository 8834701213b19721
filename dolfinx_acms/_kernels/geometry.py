"""Passes over the cells of a mesh, for cutting it into boxes."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def cell_centres(x: Reals, cell_nodes: Ints, of_bounds: bool) -> Reals:
    """Return each cell's mean node, or the centre of its bounding box, as [axis, cell]."""
    centres = np.empty((3, len(cell_nodes)))
    for cell in range(len(cell_nodes)):
        for axis in range(3):
            low, high, total = np.inf, -np.inf, 0.0
            for k in range(cell_nodes.shape[1]):
                value = x[unsigned(cell_nodes[cell, k]), axis]
                low, high, total = min(low, value), max(high, value), total + value
            centres[axis, cell] = (low + high) / 2 if of_bounds else total / cell_nodes.shape[1]
    return centres


@kernel
def group_bounds(points: Reals, groups: Ints, count: int) -> Reals:
    """Return each group's largest -x and largest x, as [side, axis, group]."""
    bounds = np.full((2, len(points), count), -np.inf)
    for axis in range(len(points)):
        for i in range(len(groups)):
            group, x = unsigned(groups[i]), points[axis, i]
            if -x > bounds[0, axis, group]:
                bounds[0, axis, group] = -x
            if x > bounds[1, axis, group]:
                bounds[1, axis, group] = x
    return bounds


@kernel
def sort_into_bins(
    points: Reals, groups: Ints, axes: Ints, lows: Reals, scales: Reals, counts: Ints
) -> None:
    """Count points in equal bins along their group's axis; replace groups by flat bin numbers."""
    bins, flat = counts.shape[1], counts.reshape(-1)
    for i in range(len(groups)):
        group = unsigned(groups[i])
        place = (points[unsigned(axes[group]), i] - lows[group]) * scales[group]
        groups[i] = groups[i] * bins + min(int(place * bins), bins - 1)
        flat[unsigned(groups[i])] += 1
