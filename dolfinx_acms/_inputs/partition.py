"""Subdomains from a graph partitioner."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_acms._base.indexing import bounds_of
from dolfinx_acms._base.types import Ints
from dolfinx_acms._inputs import checks, compat
from dolfinx_acms._inputs.meshes import cell_tags, facets_of_cells, team_of_mesh
from dolfinx_acms._parallel.exchange import route_to_owners
from dolfinx_acms._parallel.numbering import global_indices, with_ghosts
from dolfinx_acms._parallel.team import Team


def graph_subdomains(mesh: Mesh, n: int) -> MeshTags:
    """Cut a mesh into compact subdomains of equal size, with the graph partitioner of DOLFINx.

    Args:
        mesh: The fine mesh.
        n: The number of subdomains, at most that of the cells.

    Returns:
        Cell tags, valued 0 to `n - 1`. They depend on the number of ranks.
    """
    team = team_of_mesh("mesh", mesh)
    with team.guard():
        cells = mesh.topology.index_map(mesh.topology.dim)
        n = checks.integer("n", n, 1, cells.size_global + 1)
        checks.same_on_all_ranks(team, n=n)
        labels = np.zeros(cells.size_local, np.int32)
        if n > 1:
            indptr, indices = _dual_graph(team, mesh)
            team.agree()
            busy = team.comm.Split(int(cells.size_local > 0))  # partitioners dislike empty ranks
            if cells.size_local:
                labels[:] = compat.partition_graph(MPI.Intracomm(busy), n, indptr, indices)
            busy.Free()
            _fill_empty(team, labels, n)
        return cell_tags(mesh, with_ghosts(team, cells, labels))


def _dual_graph(team: Team, mesh: Mesh) -> tuple[Ints, Ints]:
    """Return in compressed rows the global neighbours of each owned cell, across its facets."""
    facets, tdim = facets_of_cells(mesh), mesh.topology.dim
    index_map = mesh.topology.index_map(tdim - 1)
    cells = np.repeat(np.arange(*mesh.topology.index_map(tdim).local_range), facets.shape[1])
    indices = global_indices(index_map)[facets.ravel()]
    route, facet = route_to_owners(team, indices, team.ranges(index_map.size_local))
    # Of two cells at a facet, the other is their sum less this one.
    is_pair = route.reply((np.bincount(facet) == 2)[facet])
    others = route.reply(np.bincount(facet, route.send(cells))[facet]).astype(np.int64) - cells
    return bounds_of(is_pair.reshape(facets.shape).sum(axis=1)), others[is_pair]


def _fill_empty(team: Team, labels: Ints, n: int) -> None:
    """Give each part that was left empty a cell of another, as happens with few cells to a part."""
    own = np.bincount(labels, minlength=n)
    empty = np.flatnonzero(team.sum(own) == 0)
    if len(empty):
        keeper = team.max(np.where(own > 0, team.rank, -1))
        present, first = np.unique(labels, return_index=True)
        spare = np.delete(np.arange(len(labels)), first[keeper[present] == team.rank])
        given = empty[team.ranges(len(spare))[team.rank] :][: len(spare)]
        labels[spare[: len(given)]] = given
