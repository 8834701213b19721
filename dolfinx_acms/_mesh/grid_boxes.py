"""Boxes of whole cells, whose sides line up, for a mesh on a grid along the axes.

The grid may be graded, have holes, and have its cells cut into simplices. A slice is the cells
between two neighbouring grid lines of one axis.
"""

import math

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._kernels import geometry
from dolfinx_acms._mesh.geometry import bounding_box
from dolfinx_acms._parallel.team import Team

_SPARSEST = 64  # crossings of grid lines per node, beyond which a mesh counts as unstructured
_GLANCE = 32  # this many times the root of their number are enough nodes to see most lines
_SAME_LINE = 1e-9  # relative to the extent of the mesh
_FITS = 4  # tries at the size of the boxes, which holes make hard to foresee
_CRUMB = 0.4  # a box with less than this share of the size joins a neighbour


def grid_boxes(team: Team, mesh: Mesh, size: float) -> Ints | None:
    """Return each local cell's box of about `size` cells, or None for a mesh that is no grid."""
    grid = _slices(team, mesh)
    if grid is None:
        return None
    lengths, slices = grid
    cells = mesh.topology.index_map(mesh.topology.dim)
    volume = size * math.prod(lengths) / cells.size_global
    tried = []
    for _ in range(_FITS):
        shape = _shape(lengths, volume)
        if shape in tried:
            break
        tried.append(shape)
        boxes = _boxes(slices, lengths, shape)
        counts = team.sum(geometry.histogram(boxes[: cells.size_local], math.prod(shape)))
        typical = np.average(counts, weights=counts)  # the size of the average cell's box
        if 0.8 < typical / size < 1.25:
            break
        volume *= size / typical
    labels = np.zeros(len(boxes), np.int32)
    geometry.add_looked_up(labels, _without_crumbs(counts, tried[-1], _CRUMB * size), boxes)
    return labels


def _slices(team: Team, mesh: Mesh) -> tuple[list[int], list[Ints]] | None:
    """Return the number of slices along each axis that is not flat, and that of each local cell."""
    if mesh.topology.dim == 1:  # each node would be a line, and every rank would get them all
        return None
    x = mesh.geometry.x
    total = mesh.geometry.index_map().size_global
    tolerances = _tolerances(team, mesh)
    glance = team.concatenate(x[:: 1 + math.isqrt(total) // _GLANCE])
    seen = [_distinct(glance[:, axis], tolerance) for axis, tolerance in enumerate(tolerances)]
    nodes = compat.cell_geometry(mesh)
    degree = mesh.ufl_domain().ufl_coordinate_element().degree
    lengths = []
    slices = []
    for axis, tolerance in enumerate(tolerances):
        if math.prod(map(len, seen)) > _SPARSEST * total:
            return None
        seen[axis], line_of_node = _all_lines(team, x, axis, seen[axis], tolerance)
        if len(seen[axis]) > 1:
            lowest = np.empty(len(nodes), np.int32)
            if team.any(not geometry.slices_of_cells(nodes, line_of_node, degree, lowest)):
                return None
            lengths.append((len(seen[axis]) - 1) // degree)
            slices.append(lowest if degree == 1 else lowest // degree)
    is_dense = math.prod(map(len, seen)) <= _SPARSEST * total
    return (lengths, slices) if lengths and is_dense else None


def _tolerances(team: Team, mesh: Mesh) -> Reals:
    """Return for each axis the distance within which two nodes are on one line."""
    low, high = bounding_box(team, mesh)
    rounding = 1e-14 * np.abs([low, high]).max()
    return _SAME_LINE * (high - low) + rounding


def _all_lines(
    team: Team, x: Reals, axis: int, lines: Reals, tolerance: float
) -> tuple[Reals, Ints]:
    """Add the missing ones to the grid lines across an axis. Return each node's line too."""
    line_of_node = geometry.lines_of_nodes(x, axis, lines, tolerance)
    missing = team.concatenate(_distinct(x[line_of_node < 0, axis], tolerance))
    if len(missing):
        lines = _distinct(np.concatenate([lines, missing]), tolerance)
        line_of_node = geometry.lines_of_nodes(x, axis, lines, tolerance)
    return lines, line_of_node


def _distinct(values: Reals, tolerance: float) -> Reals:
    """Sort values, and keep the first of each run that lies within the tolerance."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > tolerance]


def _shape(lengths: list[int], volume: float) -> list[int]:
    """Return how many boxes each axis gets, for boxes that are near to cubes of this volume."""
    shape = [1] * len(lengths)
    for done, axis in enumerate(np.argsort(lengths, kind="stable")):
        side = volume ** (1 / (len(lengths) - done))
        shape[axis] = min(max(round(lengths[axis] / side), 1), lengths[axis])
        volume /= lengths[axis] / shape[axis]  # the longer axes make up for the rounding
    return shape


def _boxes(slices: list[Ints], lengths: list[int], shape: list[int]) -> Ints:
    """Return each cell's box, with x counting fastest."""
    boxes = np.zeros(len(slices[0]), np.int32)
    for axis, length in enumerate(lengths):
        box_of_slice = np.arange(length) * shape[axis] // length * math.prod(shape[:axis])
        geometry.add_looked_up(boxes, box_of_slice.astype(np.int32), slices[axis])
    return boxes


def _without_crumbs(counts: Ints, shape: list[int], least: float) -> Ints:
    """Number the boxes that have cells. One with too few joins its fullest neighbour, if any."""
    boxes = np.arange(len(counts))
    positions = np.unravel_index(boxes, shape, order="F")
    joined = boxes
    for axis, position in enumerate(positions):
        stride = math.prod(shape[:axis])
        for step in (-1, 1):
            other = boxes + stride * ((position + step).clip(0, shape[axis] - 1) - position)
            is_fuller = counts[other] > np.maximum(counts[joined], least)
            joined = np.where((counts < least) & is_fuller, other, joined)
    is_kept = (joined == boxes) & (counts > 0)
    return (np.cumsum(is_kept) - 1)[joined].astype(np.int32)
