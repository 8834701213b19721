"""The parts of the skeleton: classes of dofs that the same subdomains share.

This coarse topology is small, and every rank has all of it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import bounds_of, incidence, row_sizes, unique_rows
from dolfinx_acms._base.types import Ints, Mask
from dolfinx_acms._decomposition.broken import BrokenSpace
from dolfinx_acms._inputs import compat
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
    sharers = route.send(subdomain)
    order = np.lexsort((sharers, dof))
    # A row per dof: its subdomains in ascending order, padded with -1, and then its place.
    table = np.full((len(dofs), team.max(int(copies.max(initial=1))) + 1), -1)
    table[dof[order], np.arange(len(dof)) - bounds_of(copies)[dof[order]]] = sharers[order]
    nodes = dofs // broken.block_size
    team.agree()
    is_outer = np.isin(nodes, compat.boundary_nodes(broken.fine))
    table[:, -1] = np.where(is_outer, _ON_BOUNDARY, _INSIDE)
    table[np.isin(dofs, constrained), -1] = _CONSTRAINED

    seen, seen_as = unique_rows(table)
    classes, number = unique_rows(team.concatenate(seen))
    class_of = number[team.ranges(len(seen))[team.rank] + seen_as]
    sizes = team.sum(np.bincount(class_of, minlength=len(classes)))
    class_of_node = unique_rows(np.column_stack([class_of, nodes]))[0][:, 0]
    num_nodes = team.sum(np.bincount(class_of_node, minlength=len(classes)))

    kinds = _kinds(classes, num_nodes, broken.fine.mesh.topology.dim)
    order = np.argsort(kinds, kind="stable")
    parts = _describe(classes[order, :-1], sizes[order], kinds, subdomain_owner, team.size)
    return parts, route.reply(np.argsort(order)[class_of][dof])


def _kinds(classes: Ints, num_nodes: Ints, tdim: int) -> Ints:
    sharers = (classes[:, :-1] >= 0).sum(axis=1)
    place = classes[:, -1]
    if tdim == 3:
        is_vertex = num_nodes == 1
    else:
        is_vertex = (sharers > 2) | (place == _ON_BOUNDARY) | (tdim == 1)
    return np.where(place == _CONSTRAINED, _DIRICHLET, np.where(is_vertex, _VERTEX, _EDGE))


def _describe(table: Ints, sizes: Ints, kinds: Ints, subdomain_owner: Ints, ranks: int) -> Parts:
    part, column = np.nonzero(table >= 0)
    members = table[part, column]
    subdomains = incidence(part, members, (len(table), len(subdomain_owner)))
    numbers = np.arange(len(table))
    return Parts(
        sizes,
        int(np.count_nonzero(kinds == _EDGE)),
        int(np.count_nonzero(kinds != _DIRICHLET)),
        subdomains,
        subdomains.T.tocsr(),
        subdomain_owner,
        incidence(part, subdomain_owner[members], (len(table), ranks)),
        subdomain_owner[table[numbers, numbers % row_sizes(subdomains)]],  # in turns, for balance
    )
