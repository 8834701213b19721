"""Passes over the cells of a mesh, for cutting it into boxes."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned

# A midpoint on the side of a box goes to the upper box, whatever its rounding.
_NUDGE = 1e-9


@kernel
def cell_centres(x: Reals, cell_nodes: Ints, gdim: int) -> Reals:
    """Return the centre of each cell's bounding box, as [axis, cell]."""
    centres = np.empty((gdim, len(cell_nodes)))
    for cell in range(len(cell_nodes)):
        for axis in range(gdim):
            low, high = np.inf, -np.inf
            for k in range(cell_nodes.shape[1]):
                value = x[unsigned(cell_nodes[cell, k]), axis]
                low, high = min(low, value), max(high, value)
            centres[axis, cell] = (low + high) / 2
    return centres


@kernel
def midpoint_boxes(x: Reals, cell_nodes: Ints, lows: Reals, scales: Reals, shape: Ints) -> Ints:
    """Return the box of each cell's mean node, in a grid in which x counts fastest."""
    boxes, share = np.empty(len(cell_nodes), np.int64), 1 / cell_nodes.shape[1]
    for cell in range(len(cell_nodes)):
        box = 0
        for step in range(len(shape)):
            axis, total = unsigned(len(shape) - 1 - step), 0.0
            for k in range(cell_nodes.shape[1]):
                total += x[unsigned(cell_nodes[cell, k]), axis] - lows[axis]
            box = box * shape[axis] + min(
                int(total * share * scales[axis] + _NUDGE), shape[axis] - 1
            )
        boxes[cell] = box
    return boxes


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
