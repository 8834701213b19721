"""The broken space, in which each subdomain has its own copy of its nodes.

One assembly on it gives the matrices of all subdomains, as the blocks of a block-diagonal matrix.
The owner of a subdomain owns its copies, so the assembly brings the entries to that rank.
A *broken vector* holds the dofs of a rank's subdomains, one subdomain after the other.
A *fine vector* holds the dofs that the rank owns in the user's space, without ghosts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_acms._base.indexing import unique_numbers, unroll
from dolfinx_acms._base.types import Array, Ints, Mask, Reals
from dolfinx_acms._decomposition.subdomains import Subdomains
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._kernels import columns
from dolfinx_acms._kernels.copies import copy_nodes
from dolfinx_acms._mesh.geometry import bounding_box
from dolfinx_acms._parallel.exchange import Link, Route, route_to_owners
from dolfinx_acms._parallel.numbering import global_indices
from dolfinx_acms._parallel.team import Team

_DIGITS = 6  # of a point in a message, counted from the size of the mesh


class Representatives(NamedTuple):
    """The one copy that stands for each fine dof, on the way to the subdomains and back."""

    copies: Ints  # for each owned fine dof, as global numbers
    ranges: Ints  # of those numbers, by rank
    fine_rows: Ints  # for each broken dof, the owned fine dof that it stands for, or -1
    exported: Ints  # the owned fine dofs whose copy another rank has
    route: Route  # of those
    imported: Ints  # the broken dofs at which they arrive
    imports: Sequence[Ints]  # which of the arrivals each subdomain gets


@dataclass(frozen=True)
class BrokenSpace:
    """The broken space, and the ways between it and the fine one."""

    team: Team
    fine: fem.FunctionSpace
    space: fem.FunctionSpace
    subdomains: Ints  # those that this rank owns, ascending
    bounds: Ints  # of their dofs in a broken vector
    fine_dofs: Ints  # the global fine dof of each broken dof
    shared: Mask  # for each broken dof, whether its fine dof has other copies
    duplicates: Ints  # all broken dofs but one for each fine dof
    representatives: Representatives

    @cached_property
    def block_size(self) -> int:
        """The number of components."""
        return self.fine.dofmap.index_map_bs

    @cached_property
    def fine_size(self) -> int:
        """The length of a fine vector."""
        return self.fine.dofmap.index_map.size_local * self.block_size

    @cached_property
    def from_fine(self) -> Link:
        """Reads the value of every copy from a fine vector. Its first use is collective."""
        link = Link(self.team, self.fine_dofs, self.fine_size)
        self.team.agree()  # all ranks keep it, or none
        return link

    @property
    def size(self) -> int:
        """The length of a broken vector."""
        return len(self.fine_dofs)

    @cached_property
    def remoteness(self) -> float:
        """The largest coordinate over the typical size of a cell. Its first use is collective."""
        mesh = self.fine.mesh
        low, high = bounding_box(self.team, mesh)
        across = mesh.topology.index_map(mesh.topology.dim).size_global ** (1 / mesh.topology.dim)
        return float(across * np.maximum(high, -low).max() / (high - low).max())

    def fine_vector(self, broken: Array) -> Reals:
        """Return the fine vector of a broken one whose copies agree. Collective."""
        chosen = self.representatives
        fine = np.empty(self.fine_size)
        columns.scatter(np.ascontiguousarray(broken, float)[:, None], 0, chosen.fine_rows, fine)
        fine[chosen.exported] = chosen.route.reply(broken[chosen.imported])
        return fine

    def function(self, broken: Reals) -> fem.Function:
        """Return the fine function of a broken vector whose copies agree, ghosts updated."""
        function = self.new_function()
        function.x.array[: self.fine_size] = self.fine_vector(broken)
        self.update_ghosts(function)
        return function

    def new_function(self) -> fem.Function:
        """Return a fine function that is zero."""
        return self._zero.copy()  # which, unlike a new function, takes no communicator

    @cached_property
    def _zero(self) -> fem.Function:
        self.team.agree()
        return fem.Function(self.fine)

    def update_ghosts(self, function: fem.Function) -> None:
        """Give the ghosts of a fine function their owners' values."""
        self.team.agree()
        function.x.scatter_forward()

    def coordinates(self) -> Reals:
        """Return the point of each broken dof."""
        points = self.fine.tabulate_dof_coordinates()[:, : self.fine.mesh.geometry.dim]
        return self.from_fine.fetch(np.repeat(points, self.block_size, axis=0))

    def raise_at(self, dofs: Ints | list[int], message: str) -> None:
        """Raise a `ValueError` if any rank names a broken dof, with its point for {where}."""
        if self.team.any(len(dofs)):
            raise ValueError(message.format(where=self.where(dofs)))

    def where(self, dofs: Ints | list[int]) -> str:
        """Return as text the point with the lowest coordinates, among all ranks' broken dofs."""
        low, high = bounding_box(self.team, self.fine.mesh)
        extent = (high - low).max()
        points = _lowest(self.coordinates()[np.array(dofs, int)], 1e-12 * extent)
        [first] = _lowest(self.team.concatenate(points), 1e-12 * extent).tolist()
        first = [x if abs(x) > 1e-12 * extent else 0.0 for x in first]
        remoteness = max(map(abs, first)) / extent
        digits = _DIGITS + (math.ceil(math.log10(remoteness)) if 1 < remoteness < math.inf else 0)
        return f"({', '.join(f'{x:.{digits}g}' for x in first)})"


def _lowest(points: Reals, tolerance: float) -> Reals:
    """Return the point with the lowest x, then y, then z, as a row; or no row if there is none."""
    for axis in range(points.shape[1]):
        points = points[points[:, axis] <= points[:, axis].min(initial=np.inf) + tolerance]
    return points[:1]


def break_space(team: Team, fine: fem.FunctionSpace, subdomains: Subdomains) -> BrokenSpace:
    """Make the broken space."""
    nodes = fine.dofmap.index_map
    block_size = fine.dofmap.index_map_bs
    space, keys, first = _number_copies(team, fine, subdomains)
    mine = np.flatnonzero(subdomains.owner == team.rank)
    first_keys = mine.astype(np.int64) * nodes.size_global
    bounds = np.append(np.searchsorted(keys, first_keys), len(keys))
    fine_nodes = keys - np.repeat(first_keys, np.diff(bounds))

    # The owner of each fine node counts its copies, and picks one to stand for it.
    copies = first + np.arange(len(keys))
    route, arrived = route_to_owners(team, fine_nodes, team.ranges(nodes.size_local))
    chosen = np.empty(nodes.size_local, np.int64)
    chosen[arrived] = route.send(copies)
    shared = route.reply((np.bincount(arrived) > 1)[arrived])
    duplicates = np.flatnonzero(route.reply(chosen[arrived]) != copies)

    fine_dofs = unroll(fine_nodes, block_size)
    return BrokenSpace(
        team,
        fine,
        space,
        mine,
        bounds * block_size,
        fine_dofs,
        np.repeat(shared, block_size),
        unroll(duplicates, block_size),
        _representatives(team, unroll(chosen, block_size), bounds * block_size),
    )


def _representatives(team: Team, copies: Ints, bounds: Ints) -> Representatives:
    ranges = team.ranges(int(bounds[-1]))
    local = copies - ranges[team.rank]
    is_here = (local >= 0) & (local < bounds[-1])
    fine_rows = np.full(bounds[-1], -1, np.int32)
    fine_rows[local[is_here]] = np.flatnonzero(is_here)
    exported = np.flatnonzero(~is_here)
    route, imported = route_to_owners(team, copies[exported], ranges)
    order = np.argsort(imported)
    cuts = np.searchsorted(imported[order], bounds).tolist()
    imports = [order[start:stop] for start, stop in pairwise(cuts)]
    return Representatives(copies, ranges, fine_rows, exported, route, imported, imports)


def _number_copies(
    team: Team, fine: fem.FunctionSpace, subdomains: Subdomains
) -> tuple[fem.FunctionSpace, Ints, int]:
    """Return the space, the ascending keys of the owned copies, and the first one's global number.

    The key of a copy is its subdomain times the global number of nodes, plus its global node.
    """
    nodes = global_indices(fine.dofmap.index_map)
    cell_copies, node, subdomain = copy_nodes(
        fine.dofmap.list, subdomains.of_cell, len(nodes), len(subdomains.owner)
    )
    keys = subdomain.astype(np.int64) * fine.dofmap.index_map.size_global + nodes[node]
    owner = subdomains.owner[subdomain]
    is_ghost = owner != team.rank
    route = Route(team, owner[is_ghost])
    own = keys[~is_ghost]
    owned, index = unique_numbers(np.append(own, route.send(keys[is_ghost])))
    first = int(team.ranges(len(owned))[team.rank])
    ghosts = route.reply(first + index[len(own) :])

    number = np.empty(len(keys), np.int32)
    number[~is_ghost] = index[: len(own)]
    number[is_ghost] = len(owned) + np.arange(len(ghosts))
    cell_nodes = number[cell_copies]
    team.agree()
    space = compat.renumbered_space(fine, cell_nodes, len(owned), ghosts, owner[is_ghost])
    return space, owned, first
