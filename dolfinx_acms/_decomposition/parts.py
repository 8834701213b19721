"""The parts of the skeleton: classes of dofs that the same subdomains share.

This coarse topology is small, and every rank has all of it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import bounds_of, incidence, row_sizes, unique_rows
from dolfinx_acms._base.types import Ints, Mask
from dolfinx_acms._decomposition.broken import BrokenSpace
from dolfinx_acms._dolfinx.facets import boundary_nodes
from dolfinx_acms._parallel.exchange import route_to_owners

_INSIDE, _ON_BOUNDARY, _CONSTRAINED = range(3)
_EDGE, _VERTEX, _DIRICHLET = range(3)


@dataclass(frozen=True)
class Parts:
    """Edges, in the order of their subdomains; then classes of vertices; then of Dirichlet dofs."""

    sizes: Ints  # dofs per part
    num_edges: int
    num_free: int  # edges and classes of vertices
    subdomains: csr_array  # parts by subdomains
    of_subdomain: csr_array  # subdomains by parts
    subdomain_owner: Ints
    holders: csr_array  # parts by ranks: the owners of its subdomains
    owner: Ints  # one of the holders

    @property
    def is_edge(self) -> Mask:
        """Which parts are edges."""
        return np.arange(len(self.sizes)) < self.num_edges

    @property
    def is_dirichlet(self) -> Mask:
        """Which parts are constrained."""
        return np.arange(len(self.sizes)) >= self.num_free

    @property
    def is_vertex(self) -> Mask:
        """Which parts are classes of vertices."""
        return ~self.is_edge & ~self.is_dirichlet

    @cached_property
    def is_face(self) -> Mask:
        """Which edges lie between two subdomains. A second one of a pair is on the boundary."""
        pairs = np.flatnonzero(self.is_edge & (row_sizes(self.subdomains) == 2))
        members = self.subdomains[pairs].indices.reshape(-1, 2)
        is_face = np.zeros(len(self.sizes), bool)
        is_face[pairs] = np.diff(members, axis=0, prepend=-1).any(axis=1)
        return is_face

    def edges_of(self, subdomains: Mask) -> Mask:
        """Return which parts are edges of the marked subdomains."""
        return (self.subdomains @ subdomains) & self.is_edge

    def subdomains_at(self, parts: Mask) -> Mask:
        """Return which subdomains have one of the marked parts."""
        return self.of_subdomain @ parts


def find_parts(
    broken: BrokenSpace, subdomain_owner: Ints, constrained: Ints, rim: Ints, subdomain: Ints
) -> tuple[Parts, Ints]:
    """Class the broken dofs `rim`, each in its `subdomain`. Return the parts, and that of each.

    The owner of a fine dof hears of all its copies, and so knows the set of its subdomains.
    """
    team = broken.team
    route, arrived = route_to_owners(team, broken.fine_dofs[rim], team.ranges(broken.fine_size))
    dofs, dof, copies = np.unique(arrived, return_inverse=True, return_counts=True)
    sharers = _sharers(dof, copies, route.send(subdomain), team.max(int(copies.max(initial=1))))
    nodes = dofs // broken.block_size
    team.agree()
    is_outer = np.isin(nodes, boundary_nodes(broken.fine))
    location = np.where(is_outer, _ON_BOUNDARY, _INSIDE)
    location[np.isin(dofs, constrained)] = _CONSTRAINED

    # A class is a distinct row of sharers and location, among those of all ranks.
    seen, seen_as = unique_rows(np.column_stack([sharers, location]))
    classes, number = unique_rows(team.concatenate(seen))
    class_of = number[team.ranges(len(seen))[team.rank] + seen_as]
    sizes = team.sum(np.bincount(class_of, minlength=len(classes)))
    class_and_node, _ = unique_rows(np.column_stack([class_of, nodes]))
    num_nodes = team.sum(np.bincount(class_and_node[:, 0], minlength=len(classes)))

    kinds = _kinds(classes, num_nodes, broken.fine.mesh.topology.dim)
    order = np.argsort(kinds, kind="stable")
    parts = _describe(classes[order, :-1], sizes[order], kinds, subdomain_owner, team.size)
    part_of_class = np.argsort(order)
    return parts, route.reply(part_of_class[class_of][dof])


def _sharers(dof: Ints, copies: Ints, subdomain: Ints, width: int) -> Ints:
    """Return a row for each dof: the subdomains of its copies, ascending and padded with -1."""
    order = np.lexsort((subdomain, dof))
    rows = dof[order]
    columns = np.arange(len(dof)) - bounds_of(copies)[rows]
    table = np.full((len(copies), width), -1)
    table[rows, columns] = subdomain[order]
    return table


def _kinds(classes: Ints, num_nodes: Ints, tdim: int) -> Ints:
    num_sharers = (classes[:, :-1] >= 0).sum(axis=1)
    location = classes[:, -1]
    if tdim == 3:
        is_vertex = num_nodes == 1
    else:
        is_vertex = (num_sharers > 2) | (location == _ON_BOUNDARY) | (tdim == 1)
    return np.where(location == _CONSTRAINED, _DIRICHLET, np.where(is_vertex, _VERTEX, _EDGE))


def _describe(table: Ints, sizes: Ints, kinds: Ints, subdomain_owner: Ints, ranks: int) -> Parts:
    part, column = np.nonzero(table >= 0)
    members = table[part, column]
    subdomains = incidence(part, members, (len(table), len(subdomain_owner)))
    numbers = np.arange(len(table))
    turn = numbers % row_sizes(subdomains)  # the sharers take turns at owning, for balance
    return Parts(
        sizes=sizes,
        num_edges=int(np.count_nonzero(kinds == _EDGE)),
        num_free=int(np.count_nonzero(kinds != _DIRICHLET)),
        subdomains=subdomains,
        of_subdomain=subdomains.T.tocsr(),
        subdomain_owner=subdomain_owner,
        holders=incidence(part, subdomain_owner[members], (len(table), ranks)),
        owner=subdomain_owner[table[numbers, turn]],
    )
