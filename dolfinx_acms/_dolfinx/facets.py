"""Which cells meet at a facet, found from their vertices alone.

DOLFINx's own facets take far longer to create, and it cannot list those of a prism mesh. Here each
vertex has a scrambled 64-bit key, and a facet is known on every rank by the sum of its vertices'.
"""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_acms._base.indexing import bounds_of, ranges
from dolfinx_acms._base.types import Ints, Mask
from dolfinx_acms._kernels.facet_keys import touching, unpaired_keys
from dolfinx_acms._parallel.exchange import Route, route_to_owners
from dolfinx_acms._parallel.numbering import global_indices, with_ghosts
from dolfinx_acms._parallel.team import Team, team_of


def boundary_nodes(space: fem.FunctionSpace) -> Ints:
    """Return the local nodes on exterior facets, ghosts too, in ascending order. Collective."""
    team = team_of(space.mesh.comm)
    dofmap = space.dofmap
    cells, facets = exterior_facets(team, space.mesh)
    marked = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, bool)
    for facet in np.unique(facets):
        closure = dofmap.dof_layout.entity_closure_dofs(space.mesh.topology.dim - 1, int(facet))
        marked[dofmap.list[np.ix_(cells[facets == facet], closure)]] = True
    return np.flatnonzero(_marked_anywhere(team, dofmap.index_map, marked)).astype(np.int32)


def neighbours(team: Team, mesh: Mesh) -> tuple[Ints, Ints]:
    """Return in compressed rows the global cells that share a facet with each owned cell."""
    keys = _facet_keys(_vertices_of_cells(mesh), _corners(mesh), _vertex_keys(mesh))
    owned = np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range)
    route = Route(team, keys.ravel() % team.size)
    cells = route.send(owned.repeat(keys.shape[1]))
    arrived = route.send(keys.ravel())
    order = np.argsort(arrived, kind="stable")
    cells = cells[order]
    _, starts, counts = np.unique(arrived[order], return_index=True, return_counts=True)
    # Every cell at a facet is paired with every other: a junction of pipes has more than two.
    sharers = counts.repeat(counts)
    first = cells.repeat(sharers)
    second = cells[ranges(starts.repeat(counts), sharers)]
    distinct = first != second

    to_owners, rows = route_to_owners(team, first[distinct], team.ranges(len(owned)))
    total = mesh.topology.index_map(mesh.topology.dim).size_global
    pairs = np.sort(rows * total + to_owners.send(second[distinct]))
    is_new = np.diff(pairs, prepend=-1) > 0
    rows, columns = np.divmod(pairs[is_new], total)
    return bounds_of(np.bincount(rows, minlength=len(owned))), columns


def exterior_facets(team: Team, mesh: Mesh) -> tuple[Ints, Ints]:
    """Return the owned cell and the local number of each facet that has no other cell."""
    vertices = _vertices_of_cells(mesh)
    corners = _corners(mesh)
    vertex_keys = _vertex_keys(mesh)
    index_map = mesh.topology.index_map(0)
    is_ghost = np.arange(len(vertex_keys)) >= index_map.size_local
    # Only a facet among such vertices can be exterior, or have a cell on another rank.
    on_rim = unpaired_keys(vertices, corners, vertex_keys) != 0
    on_rim |= _marked_anywhere(team, index_map, is_ghost)
    near = np.flatnonzero(touching(vertices, on_rim))
    is_candidate = (on_rim[vertices[near][:, corners]] | (corners < 0)).all(axis=2)
    cells, facets = np.nonzero(is_candidate)

    keys = _facet_keys(vertices[near], corners, vertex_keys)[is_candidate]
    route = Route(team, keys % team.size)
    _, facet, counts = np.unique(route.send(keys), return_inverse=True, return_counts=True)
    is_exterior = route.reply(counts[facet] == 1)
    return near[cells[is_exterior]], facets[is_exterior]


def _marked_anywhere(team: Team, index_map: IndexMap, marked: Mask) -> Mask:
    """Tell for each local item, ghosts too, whether any rank has marked it."""
    owned = marked[: index_map.size_local].copy()
    ghosts = index_map.ghosts[marked[len(owned) :]]
    owned[route_to_owners(team, ghosts, team.ranges(len(owned)))[1]] = True
    return with_ghosts(team, index_map, owned)


def _vertices_of_cells(mesh: Mesh) -> Ints:
    tdim = mesh.topology.dim
    count = len(basix.topology(mesh.basix_cell())[0])
    vertices = mesh.topology.connectivity(tdim, 0).array.reshape(-1, count)
    return vertices[: mesh.topology.index_map(tdim).size_local]


def _corners(mesh: Mesh) -> Ints:
    """Return which vertices of a cell each of its facets has, padded with -1."""
    facets = basix.topology(mesh.basix_cell())[mesh.topology.dim - 1]
    width = max(map(len, facets))
    return np.array([[*facet, *[-1] * (width - len(facet))] for facet in facets])


def _vertex_keys(mesh: Mesh) -> Ints:
    """Scramble the global number of each local vertex, with the finalizer of SplitMix64."""
    keys = (global_indices(mesh.topology.index_map(0)) + 1).astype(np.uint64)
    for factor, shift in (
        (0x9E3779B97F4A7C15, 30),
        (0xBF58476D1CE4E5B9, 27),
        (0x94D049BB133111EB, 31),
    ):
        keys *= np.uint64(factor)
        keys ^= keys >> np.uint64(shift)
    return keys.view(np.int64)


def _facet_keys(vertices: Ints, corners: Ints, vertex_keys: Ints) -> Ints:
    """Return the keys as [cell, facet]. The sums wrap around."""
    keys = vertex_keys[vertices]
    return np.column_stack([keys[:, facet[facet >= 0]].sum(axis=1) for facet in corners])
