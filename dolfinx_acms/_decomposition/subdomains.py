"""Which subdomain each cell is in, and which rank owns each subdomain."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Ints
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._mesh.bisection import bisect
from dolfinx_acms._mesh.geometry import cell_tags
from dolfinx_acms._mesh.partition import graph_subdomains
from dolfinx_acms._parallel.numbering import with_ghosts
from dolfinx_acms._parallel.team import Team

# Small subdomains keep the error low, and large ones the coarse problem small. So the default is
# this many, within limits on their nodes that depend on the dimension: see docs/choosing.md.
_DEFAULT_COUNT = 128
_DEFAULT_NODES = {1: (256, 1024), 2: (256, 4096), 3: (640, 1000)}
_SOLVING_NODES = {1: (256, 1024), 2: (256, 2500), 3: (512, 640)}


@dataclass(frozen=True)
class Subdomains:
    """Subdomains, numbered from 0 in the order of their tags."""

    tags: MeshTags  # the user's values, on all local cells
    of_cell: Ints  # the number for each local cell, ghosts too
    owner: Ints  # the rank for each subdomain


def subdomains_for_solving(team: Team, space: fem.FunctionSpace) -> MeshTags:
    """Return the subdomains of a problem that builds its own space."""
    tdim = space.mesh.topology.dim
    least, most = _SOLVING_NODES[tdim]
    # In 3D the work on a rim, which grows as the cube of its dofs, is most of a solve.
    components = space.dofmap.index_map_bs if tdim == 3 else 1
    return _boxes(team, space, _DEFAULT_COUNT * components, least / components**0.5, most)


def _boxes(team: Team, space: fem.FunctionSpace, count: int, least: float, most: float) -> MeshTags:
    """Return `count` subdomains, or as near to that as the limits on their nodes allow."""
    topology = space.mesh.topology
    nodes = space.dofmap.index_map.size_global
    size = np.clip(nodes / count, least, most)
    return bisect(team, space.mesh, size * topology.index_map(topology.dim).size_global / nodes)


def find_subdomains(team: Team, space: fem.FunctionSpace, subdomains: Any) -> Subdomains:
    """Interpret the argument `subdomains` of `ACMSSpace`."""
    mesh = space.mesh
    cells = mesh.topology.index_map(mesh.topology.dim)
    asked = subdomains if isinstance(subdomains, numbers.Integral | None) else "tags"
    team.require_same(subdomains=asked)
    if subdomains is None:
        subdomains = _boxes(team, space, _DEFAULT_COUNT, *_DEFAULT_NODES[mesh.topology.dim])
    if isinstance(subdomains, numbers.Integral):
        count = checks.integer("subdomains", subdomains, 1, cells.size_global + 1)
        subdomains = graph_subdomains(mesh, count)
    checks.instance("subdomains", subdomains, MeshTags, "cell MeshTags, an integer or None")

    values = _value_per_cell(team, mesh, subdomains)
    seen, sizes = _count(values[: cells.size_local])
    shares = team.concatenate(np.column_stack([seen, np.full(len(seen), team.rank), sizes]))
    labels, shares[:, 0] = np.unique(shares[:, 0], return_inverse=True)
    of_cell = _positions(labels, values).astype(np.int32)
    return Subdomains(cell_tags(mesh, values), of_cell, _choose_owners(shares, team.size))


def _count(values: Ints) -> tuple[Ints, Ints]:
    """Return the distinct values, and how often each occurs."""
    if len(values) and 0 <= values.min() <= values.max() < len(values):
        counts = np.bincount(values)
        return np.flatnonzero(counts), counts[counts > 0]
    return np.unique(values, return_counts=True)


def _positions(labels: Ints, values: Ints) -> Ints:
    """Return the position of each value among the sorted labels."""
    if labels[0] == 0 and labels[-1] == len(labels) - 1:
        return values
    return np.searchsorted(labels, values)


def _value_per_cell(team: Team, mesh: Mesh, tags: MeshTags) -> Ints:
    """Check the tags, and return the value of each local cell, ghosts too."""
    if not compat.are_tags_of(tags, mesh):
        raise ValueError("subdomains tags another mesh. Make the tags on the mesh of a.")
    if tags.dim != mesh.topology.dim:
        raise ValueError(f"subdomains must tag cells, not facets or entities of dim {tags.dim}.")
    if tags.values.dtype.kind != "i":
        raise TypeError(f"subdomains must have integer values, not {tags.values.dtype}.")
    cells = mesh.topology.index_map(tags.dim)
    count = cells.size_local + cells.num_ghosts
    if len(tags.indices) and not 0 <= tags.indices.min() <= tags.indices.max() < count:
        raise ValueError("subdomains tags a cell that does not exist. Use local cell indices.")

    values = np.zeros(count, tags.values.dtype)
    values[tags.indices] = tags.values
    tagged = np.zeros(count, bool)
    tagged[tags.indices] = True
    if missing := team.sum(cells.size_local - np.count_nonzero(tagged[: cells.size_local])):
        raise ValueError(f"subdomains is missing {missing} of the cells. Give every cell a value.")
    kinds = team.allgather(values.dtype)
    values = with_ghosts(team, cells, values[: cells.size_local].astype(np.result_type(*kinds)))
    if (values[tags.indices] != tags.values).any():
        raise ValueError("subdomains gives a cell two values. A ghost must have its owner's value.")
    return values


def _choose_owners(shares: Ints, num_ranks: int) -> Ints:
    """Give each subdomain to the rank with most of its cells, as far as an even load allows.

    Each row of `shares` holds a subdomain, a rank, and the number of its cells on that rank.
    """
    sizes = np.bincount(shares[:, 0], shares[:, 2])
    owner = np.full(len(sizes), -1)
    load = np.zeros(num_ranks)
    fair = sizes.sum() / num_ranks
    largest_first = np.argsort(-shares[:, 2] / sizes[shares[:, 0]], kind="stable")
    for subdomain, rank in shares[largest_first, :2].tolist():
        if owner[subdomain] < 0 and load[rank] + sizes[subdomain] / 2 <= fair:
            owner[subdomain] = rank
            load[rank] += sizes[subdomain]
    for subdomain in np.flatnonzero(owner < 0):
        owner[subdomain] = load.argmin()
        load[owner[subdomain]] += sizes[subdomain]
    return owner
