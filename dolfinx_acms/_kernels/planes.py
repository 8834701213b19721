"""Passes over cells, for halving groups of them by planes.

`corners` holds the nodes of each cell, and `x` three coordinates of each node.
"""

import numpy as np

from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def centres_of(x: Reals, corners: Ints) -> Reals:
    """Return the centre of each cell's bounding box, which the order of its nodes cannot change."""
    centres = np.empty((len(corners), 3))
    for cell in range(len(corners)):
        for axis in range(3):
            low = high = x[unsigned(corners[cell, 0]), axis]
            for k in range(1, corners.shape[1]):
                value = x[unsigned(corners[cell, k]), axis]
                low = min(low, value)
                high = max(high, value)
            centres[cell, axis] = (low + high) / 2
    return centres


@kernel
def drawn(bits: Ints, share: float) -> Mask:
    """Draw a share of some points as if at random, by a hash of their coordinates' bits."""
    chosen = np.empty(len(bits), np.bool_)
    for i in range(len(bits)):
        key = np.uint64(0)
        for axis in range(3):
            key = (key ^ (key >> np.uint64(29)) ^ bits[i, axis]) * np.uint64(0x9E3779B97F4A7C15)
            key = (key ^ (key >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
        chosen[i] = np.int64(key >> np.uint64(32)) < share * 2.0**32
    return chosen


@kernel
def sum_by_group(values: Reals, groups: Ints, count: int) -> Reals:
    """Add up the rows of each group."""
    sums = np.zeros((count, values.shape[1]))
    for i in range(len(groups)):
        for k in range(values.shape[1]):
            sums[unsigned(groups[i]), k] += values[i, k]
    return sums


@kernel
def measure_along(points: Reals, groups: Ints, normals: Reals) -> tuple[Reals, Reals]:
    """Measure cells, given as [cell, corner, axis], along normals [group, normal, axis].

    Returns each group's largest -x and x as [side, group, normal], and its cells' summed widths.
    """
    bounds = np.full((2, len(normals), normals.shape[1]), -np.inf)
    widths = np.zeros((len(normals), normals.shape[1]))
    for i in range(len(groups)):
        group = unsigned(groups[i])
        for n in range(normals.shape[1]):
            low = np.inf
            high = -np.inf
            for k in range(points.shape[1]):
                value = 0.0
                for axis in range(3):
                    value += points[i, k, axis] * normals[group, n, axis]
                low = min(low, value)
                high = max(high, value)
            bounds[0, group, n] = max(bounds[0, group, n], -low)
            bounds[1, group, n] = max(bounds[1, group, n], high)
            widths[group, n] += high - low
    return bounds, widths


@kernel
def descend(centres: Reals, planes: Reals, children: Ints) -> Ints:
    """Return the leaf of a tree of planes that each point is in.

    A row of `planes` holds a normal and an offset. The node below a plane is `children[node]`, and
    the one above it the next; a leaf has 0 there.
    """
    leaves = np.zeros(len(centres), np.int32)
    for i in range(len(centres)):
        node = unsigned(0)
        while children[node]:
            height = 0.0
            for axis in range(3):
                height += centres[i, axis] * planes[node, axis]
            node = unsigned(children[node] + (height >= planes[node, 3]))
        leaves[i] = node
    return leaves
