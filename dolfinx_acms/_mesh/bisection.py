"""The default subdomains: compact in cells, not in length, and the same on any number of ranks.

A grid along the axes is cut into boxes. Any other mesh is halved again and again, each time by the
plane that cuts the fewest cells. Both take a small part of a graph partitioner's time. Planes
cannot follow a thin layer that bends, so subdomains there are narrow.
"""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._kernels import planes as kernels
from dolfinx_acms._mesh.geometry import cell_tags
from dolfinx_acms._mesh.grid_boxes import grid_boxes
from dolfinx_acms._parallel.team import Team

_SAMPLE = 128  # cells per subdomain from which the planes are found: sizes then vary by a tenth
_BINS = 64
_ZOOMS = 4  # a cut is one of _BINS ** _ZOOMS offsets
# The merit of the three axes, and then of the cells' own three. The former win unless they are
# clearly worse, and no two are equal, so that rounding decides no tie.
_PREFERENCE = np.array([1.0, 0.9993, 0.9986, 0.48, 0.4797, 0.4794])
_ODD = np.sqrt([2.0, 3.0, 5.0])  # no symmetry of a mesh has these proportions


def bisect(team: Team, mesh: Mesh, size: float) -> MeshTags:
    """Return tags, from 0 and without gaps, of subdomains that have about `size` cells."""
    labels = grid_boxes(team, mesh, size)
    if labels is None:
        labels = _halve(team, mesh, size)
    return cell_tags(mesh, labels)


def _halve(team: Team, mesh: Mesh, size: float) -> Ints:
    """Return the subdomain of each local cell, ghosts too."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    nodes = compat.cell_geometry(mesh)
    if size >= cells.size_global:  # the sample could be empty
        return np.zeros(len(nodes), np.int32)
    centres = kernels.centres_of(mesh.geometry.x, nodes)
    bits = centres[: cells.size_local].view(np.uint64)
    sample = np.flatnonzero(kernels.drawn(bits, _SAMPLE / size))
    sampled = size * team.sum(len(sample)) / cells.size_global
    planes, children = _tree(team, mesh.geometry.x[nodes[sample]], centres[sample], sampled)
    number_of_leaf = np.cumsum(children == 0, dtype=np.int32) - np.int32(1)
    return number_of_leaf[kernels.descend(centres, planes, children)]


def _tree(team: Team, points: Reals, centres: Reals, size: float) -> tuple[Reals, Ints]:
    """Halve cells, given as [cell, node, axis], level by level. Return what `descend` takes."""
    shapes = _shapes(points)
    groups = np.zeros(len(points), np.int64)  # numbered within the level
    counts = np.array([team.sum(len(points))])
    planes = []
    children = []
    while counts.any():
        parts = np.maximum(np.round(counts / size), 1)
        normals, low, high = _best_normals(team, points, shapes, groups, len(counts))
        heights = np.einsum("ij,ij->i", centres, normals[groups])
        offsets, below = _quantiles(team, heights, groups, low, high, counts * (parts // 2) / parts)
        splits = (parts > 1) & (below > 0) & (below < counts)
        lower = 2 * (np.cumsum(splits) - 1)
        planes.append(np.column_stack([normals, offsets]))
        children.append(np.where(splits, sum(map(len, planes)) + lower, 0))

        goes_on = splits[groups]
        groups = lower[groups] + (heights >= offsets[groups])
        if not goes_on.all():
            points, shapes, centres, groups = (
                a[goes_on] for a in (points, shapes, centres, groups)
            )
        counts = np.column_stack([below, counts - below])[splits].ravel()
    return np.concatenate(planes), np.concatenate(children)


def _shapes(points: Reals) -> Reals:
    """Return the second moments of each cell's nodes, scaled to a trace of 1, as [cell, 9]."""
    spokes = points - points.mean(axis=1, keepdims=True)
    moments = (spokes.transpose(0, 2, 1) @ spokes).reshape(-1, 9)
    return moments / moments[:, ::4].sum(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)


def _best_normals(
    team: Team, points: Reals, shapes: Reals, groups: Ints, count: int
) -> tuple[Reals, Reals, Reals]:
    """Return the direction in which each group is most cells long, and its bounds along that."""
    moments = team.sum(kernels.sum_by_group(shapes, groups, count)).reshape(-1, 3, 3)
    traces = np.trace(moments, axis1=1, axis2=2)[:, None, None]
    # Equal moments would leave the cells' own axes, and so the result, to rounding.
    own_axes = np.linalg.eigh(moments + 1e-6 * traces * np.diag(_ODD))[1].transpose(0, 2, 1)
    own_axes *= np.where(own_axes @ _ODD < 0, -1, 1)[:, :, None]
    normals = np.empty((count, 6, 3))
    normals[:, :3] = np.eye(3)
    normals[:, 3:] = own_axes

    bounds, widths = kernels.measure_along(points, groups, normals)
    negated, high = team.max(bounds)
    widths = team.sum(widths)
    # Across a flat mesh, extent and widths are both rounding.
    is_flat = widths <= 1e-5 * widths.max(axis=1, keepdims=True)
    length_in_cells = (high + negated) / np.where(is_flat, np.inf, widths)
    best = np.arange(count), (length_in_cells * _PREFERENCE).argmax(axis=1)
    return normals[best], -negated[best], high[best]


def _quantiles(
    team: Team, heights: Reals, groups: Ints, low: Reals, high: Reals, wanted: Reals
) -> tuple[Reals, Ints]:
    """Return the offset that has nearest to `wanted` of a group's heights below it, and how many.

    Each round counts in bins, and zooms in on the bin of the answer, as a graded mesh needs.
    """
    each = np.arange(len(low))
    extent = np.where(high > low, high - low, 1.0)
    low = low - 1e-2 * _ODD[0] * extent  # so that no centre of a regular mesh is on a bin's side
    width = (1 + 1e-2 * _ODD.sum()) * extent
    below = np.zeros(len(low), np.int64)
    for _ in range(_ZOOMS):
        width = width / _BINS
        bins = ((heights - low[groups]) / width[groups]).astype(np.int64).clip(0, _BINS - 1)
        counts = np.bincount(groups * _BINS + bins, minlength=len(low) * _BINS)
        counts = team.sum(counts).reshape(-1, _BINS)
        ends = below[:, None] + counts.cumsum(axis=1)
        chosen = (ends > wanted[:, None]).argmax(axis=1)
        inside = counts[each, chosen]
        below = ends[each, chosen] - inside
        low = low + chosen * width
        is_inside = bins == chosen[groups]
        heights = heights[is_inside]
        groups = groups[is_inside]
    takes_bin = (below + inside / 2 < wanted) | (below == 0)
    return low + takes_bin * width, below + takes_bin * inside
