"""The facets that lie between two subdomains."""

import numpy as np
from dolfinx.mesh import MeshTags, meshtags

from dolfinx_acms._base.indexing import row_sizes
from dolfinx_acms._base.types import Ints
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._inputs.meshes import facets_of_cells
from dolfinx_acms._parallel.exchange import route_to_owners
from dolfinx_acms._parallel.numbering import global_indices, with_ghosts


def edge_of_facets(skeleton: Skeleton) -> Ints:
    """Return the edge of each local facet, ghosts too, or -1."""
    team = skeleton.team
    parts = skeleton.parts
    subdomains = skeleton.subdomains
    mesh = skeleton.broken.fine.mesh
    team.agree()
    facets = facets_of_cells(mesh)
    index_map, count = mesh.topology.index_map(mesh.topology.dim - 1), len(subdomains.owner)

    # Without ghost cells no rank sees both sides of some facets, so each tells the facet's owner.
    indices = global_indices(index_map)[facets.ravel()]
    route, facet = route_to_owners(team, indices, team.ranges(index_map.size_local))
    side = route.send(np.repeat(subdomains.of_cell[: len(facets)], facets.shape[1])).astype(int)
    low, high = np.full(index_map.size_local, count), np.full(index_map.size_local, -1)
    np.minimum.at(low, facet, side)
    np.maximum.at(high, facet, side)

    # In 3D a pair may have two edges. The first is the face, and the other a line on the boundary.
    pairs = np.flatnonzero(parts.is_edge & (row_sizes(parts.subdomains) == 2))
    members = parts.subdomains[pairs].indices.astype(np.int64)
    keys, wanted = np.append(members[::2] * count + members[1::2], count**2), low * count + high
    place = np.searchsorted(keys, wanted)
    edges = np.where(keys[place] == wanted, np.append(pairs, -1)[place], -1)
    return with_ghosts(team, index_map, edges)


def edge_tags(skeleton: Skeleton) -> MeshTags:
    """Return tags on the facets between subdomains, valued by edge number."""
    mesh, edges = skeleton.broken.fine.mesh, edge_of_facets(skeleton)
    facets = np.flatnonzero(edges >= 0).astype(np.int32)
    return meshtags(mesh, mesh.topology.dim - 1, facets, edges[facets].astype(np.int32))
