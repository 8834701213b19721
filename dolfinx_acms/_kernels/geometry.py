"""Passes over the cells of a mesh, for cutting it into boxes."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned

# A midpoint on the side of a box goes to the upper box, whatever its rounding.
_NUDGE = 1e-9


@kernel
def bounds_of_points(x: Reals) -> Reals:
    """Return the largest -x and the largest x, as [side, axis]. NaN counts as infinitely large."""
    bounds = np.full((2, x.shape[1]), -np.inf)
    for point in range(len(x)):
        for axis in range(x.shape[1]):
            value = x[point, axis]
            if -value > bounds[0, axis]:
                bounds[0, axis] = -value
            if not value <= bounds[1, axis]:
                bounds[1, axis] = np.inf if np.isnan(value) else value
    return bounds


@kernel
def midpoint_boxes(x: Reals, cell_nodes: Ints, lows: Reals, scales: Reals, shape: Ints) -> Ints:
    """Return the box of each cell's mean node, in a grid in which x counts fastest."""
    boxes = np.empty(len(cell_nodes), np.int64)
    share = 1 / cell_nodes.shape[1]
    for cell in range(len(cell_nodes)):
        box = 0
        for step in range(len(shape)):
            axis = unsigned(len(shape) - 1 - step)
            total = 0.0
            for k in range(cell_nodes.shape[1]):
                total += x[unsigned(cell_nodes[cell, k]), axis] - lows[axis]
            index = int(total * share * scales[axis] + _NUDGE)
            box = box * shape[axis] + min(index, shape[axis] - 1)
        boxes[cell] = box
    return boxes


@kernel
def lines_of_nodes(x: Reals, axis: int, lines: Reals, tolerance: float) -> Ints:
    """Return on which of the sorted grid lines each node lies, or -1."""
    found = np.empty(len(x), np.int32)
    last = len(lines) - 1
    scale = last / (lines[last] - lines[0]) if last else 0.0
    for node in range(len(x)):
        value = x[node, axis]
        index = int(min(max((value - lines[0]) * scale + 0.5, 0), last))  # right on an even grid
        if abs(lines[unsigned(index)] - value) > tolerance:
            index, high = 0, last
            while index < high:
                middle = (index + high) // 2
                if lines[middle] < value - tolerance:
                    index = middle + 1
                else:
                    high = middle
        found[node] = index if abs(lines[unsigned(index)] - value) <= tolerance else -1
    return found


@kernel
def slices_of_cells(cell_nodes: Ints, lines: Ints, span: int, slices: Ints) -> bool:
    """Write each cell's lowest line to `slices`. Tell whether all cells reach `span` lines up."""
    for cell in range(len(cell_nodes)):
        low = high = lines[unsigned(cell_nodes[cell, 0])]
        for k in range(1, cell_nodes.shape[1]):
            line = lines[unsigned(cell_nodes[cell, k])]
            low = min(low, line)
            high = max(high, line)
        if low < 0 or high - low != span:
            return False
        slices[cell] = low
    return True


@kernel
def add_looked_up(sums: Ints, table: Ints, indices: Ints) -> None:
    """Compute sums += table[indices], with no copy of either."""
    for i in range(len(sums)):
        sums[i] += table[unsigned(indices[i])]


@kernel
def histogram(values: Ints, count: int) -> Ints:
    """Return how often each of 0 to count - 1 occurs. `np.bincount` would widen them first."""
    counts = np.zeros(count, np.int64)
    for value in values:
        counts[unsigned(value)] += 1
    return counts
