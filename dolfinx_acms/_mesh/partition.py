"""Subdomains from a graph partitioner."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Ints
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._dolfinx.facets import neighbours
from dolfinx_acms._mesh.geometry import cell_tags, team_of_mesh
from dolfinx_acms._parallel.numbering import with_ghosts
from dolfinx_acms._parallel.team import Team


def graph_subdomains(mesh: Mesh, n: int) -> MeshTags:
    """Cut a mesh into compact subdomains of equal size, with the graph partitioner of DOLFINx.

    Collective.

    Args:
        mesh: The fine mesh.
        n: The number of subdomains, at most that of the cells.

    Returns:
        Cell tags, valued 0 to `n - 1`. They depend on the number of ranks.

    Example:
        >>> tags = acms.graph_subdomains(mesh, 6)
        >>> acms.ACMSSpace(a, tags, bcs=bcs).num_subdomains
        6
    """
    team = team_of_mesh("mesh", mesh)
    with team.guard():
        cells = mesh.topology.index_map(mesh.topology.dim)
        n = checks.integer("n", n, 1, cells.size_global + 1)
        team.require_same(n=n)
        labels = np.zeros(cells.size_local, np.int32)
        if n > 1:
            indptr, indices = neighbours(team, mesh)
            team.agree()
            busy = team.comm.Split(int(cells.size_local > 0))  # partitioners dislike empty ranks
            if cells.size_local:
                labels[:] = compat.partition_graph(MPI.Intracomm(busy), n, indptr, indices)
            busy.Free()
            _fill_empty(team, labels, n)
        return cell_tags(mesh, with_ghosts(team, cells, labels))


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
