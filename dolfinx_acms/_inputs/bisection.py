"""The default subdomains, by recursive coordinate bisection.

It takes a small part of a graph partitioner's time, cuts a structured grid into true boxes, and
gives the same subdomains on any number of ranks.
"""

import math

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_acms._base.indexing import bounds_of
from dolfinx_acms._inputs import compat
from dolfinx_acms._inputs.meshes import cell_tags
from dolfinx_acms._kernels import geometry
from dolfinx_acms._parallel.numbering import with_ghosts
from dolfinx_acms._parallel.team import Team

_BINS = 32  # a cut is one of this many places


def bisect(team: Team, mesh: Mesh, size: float) -> MeshTags:
    """Halve groups of cells across their longest side, until each has about `size` cells."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    nodes = compat.cell_geometry(mesh)[: cells.size_local]
    # The triangles of a square have one bounding box, so no cut comes between them.
    points = geometry.cell_centres(mesh.geometry.x, nodes, mesh.geometry.dim)
    groups, sizes = np.zeros(len(nodes), np.int64), np.array([cells.size_global])
    while (too_large := sizes > math.sqrt(2) * size).any():
        negated, high = team.max(geometry.group_bounds(points, groups, len(sizes)))
        extents, each = high + negated, np.arange(len(sizes))
        axes = (extents >= extents.max(axis=0) * (1 - 1e-6)).argmax(axis=0)
        splits = too_large & (extents[axes, each] > 0)
        if not splits.any():
            break
        counts = np.zeros((len(sizes), _BINS), np.int64)
        scales = splits / np.where(splits, extents[axes, each], 1.0)
        geometry.sort_into_bins(points, groups, axes, -negated[axes, each], scales, counts)
        counts = team.sum(counts)
        last = np.abs(counts.cumsum(axis=1)[:, :-1] - sizes[:, None] / 2).argmin(axis=1)
        is_upper = splits[:, None] & (np.arange(_BINS) > last[:, None])
        successor = (bounds_of(1 + splits)[:-1, None] + is_upper).ravel()
        groups, sizes = successor[groups], np.bincount(successor, counts.ravel())
    return cell_tags(mesh, with_ghosts(team, cells, groups.astype(np.int32)))
