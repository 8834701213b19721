"""The facets that lie between two subdomains."""

import numpy as np
from dolfinx.mesh import MeshTags, meshtags

from dolfinx_acms._base.types import Ints
from dolfinx_acms._decomposition.parts import Parts
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._mesh.geometry import facets_of_cells
from dolfinx_acms._parallel.exchange import route_to_owners
from dolfinx_acms._parallel.numbering import global_indices, with_ghosts


def edge_of_facets(skeleton: Skeleton) -> Ints:
    """Return the edge of each local facet, ghosts too, or -1."""
    team = skeleton.team
    subdomains = skeleton.subdomains
    mesh = skeleton.broken.fine.mesh
    team.agree()
    facets = facets_of_cells(mesh)
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)

    # Without ghost cells no rank sees both sides of some facets, so each tells the facet's owner.
    indices = global_indices(index_map)[facets.ravel()]
    route, facet = route_to_owners(team, indices, team.ranges(index_map.size_local))
    subdomain_of_side = np.repeat(subdomains.of_cell[: len(facets)], facets.shape[1])
    side = route.send(subdomain_of_side).astype(int)
    low = np.full(index_map.size_local, len(subdomains.owner))
    high = np.full(index_map.size_local, -1)
    np.minimum.at(low, facet, side)
    np.maximum.at(high, facet, side)
    return with_ghosts(team, index_map, _edge_between(skeleton.parts, low, high))


def _edge_between(parts: Parts, low: Ints, high: Ints) -> Ints:
    """Return the face between each pair of subdomains, low before high, or -1."""
    count = len(parts.subdomain_owner)
    edges = np.flatnonzero(parts.is_face)
    pairs = parts.subdomains[edges].indices.astype(np.int64).reshape(-1, 2)
    keys = pairs[:, 0] * count + pairs[:, 1]
    # A last key above all others keeps every search within the arrays.
    keys = np.append(keys, count**2)
    edges = np.append(edges, -1)
    wanted = low * count + high
    position = np.searchsorted(keys, wanted)
    return np.where(keys[position] == wanted, edges[position], -1)


def edge_tags(skeleton: Skeleton) -> MeshTags:
    """Return tags on the facets between subdomains, valued by edge number."""
    mesh = skeleton.broken.fine.mesh
    edges = edge_of_facets(skeleton)
    facets = np.flatnonzero(edges >= 0).astype(np.int32)
    return meshtags(mesh, mesh.topology.dim - 1, facets, edges[facets].astype(np.int32))
