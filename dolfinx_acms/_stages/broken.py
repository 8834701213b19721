"""Stage 2: the broken space, in which each subdomain has its own copy of its nodes.

One assembly on it gives the matrices of all subdomains, as the blocks of a block-diagonal matrix.
The owner of a subdomain owns its copies, so the assembly brings the entries to that rank.
A *broken vector* holds the dofs of a rank's subdomains, one subdomain after the other.
A *fine vector* holds the dofs that the rank owns in the user's space, without ghosts.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import unroll
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._inputs import compat
from dolfinx_acms._inputs.matrices import owned_block
from dolfinx_acms._kernels.copies import copy_nodes
from dolfinx_acms._kernels.sparse import drop_zeros
from dolfinx_acms._parallel.exchange import Link, Route, route_to_owners
from dolfinx_acms._parallel.numbering import global_indices
from dolfinx_acms._parallel.team import Team
from dolfinx_acms._stages.subdomains import Subdomains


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
    from_fine: Link
    to_fine: Link

    @property
    def block_size(self) -> int:
        """The number of components."""
        return self.fine.dofmap.index_map_bs

    @property
    def fine_size(self) -> int:
        """The length of a fine vector."""
        return self.fine.dofmap.index_map.size_local * self.block_size

    def assemble(self, form: fem.Form) -> list[csr_array]:
        """Return the matrix of each owned subdomain, for a form compiled on the broken space."""
        with owned_block(self.team, self.space, form) as local:
            return [_submatrix(local, *self.bounds[i : i + 2]) for i in range(len(self.subdomains))]

    def function(self, broken: Reals, out: fem.Function | None = None) -> fem.Function:
        """Return the fine function of a broken vector whose copies agree, ghosts updated."""
        self.team.agree()
        function = fem.Function(self.fine) if out is None else out
        self.to_fine.fetch(broken, function.x.array[: self.fine_size])
        self.team.agree()
        function.x.scatter_forward()
        return function

    def coordinates(self) -> Reals:
        """Return the point of each broken dof."""
        points = self.fine.tabulate_dof_coordinates()[:, : self.fine.mesh.geometry.dim]
        axes = [self.from_fine.fetch(np.repeat(x, self.block_size)) for x in points.T]
        return np.column_stack(axes)

    def refuse(self, faulty: Mask, message: str) -> None:
        """Raise a `ValueError` if any rank marks a broken dof, with its point for {where}."""
        if self.team.any(faulty.any()):
            first = min(self.team.concatenate(self.coordinates()[faulty][:1]).tolist())
            raise ValueError(message.format(where=f"({', '.join(f'{x:.6g}' for x in first)})"))


def _submatrix(matrix: PETSc.Mat, start: int, stop: int) -> csr_array:
    """Cut a diagonal block from a sequential matrix. For a range, PETSc reads those rows only."""
    size = int(stop - start)
    with (
        temporary(PETSc.IS().createStride(size, start, 1, comm=PETSc.COMM_SELF)) as dofs,
        temporary(matrix.createSubMatrix(dofs, dofs)) as block,
    ):
        return csr_array(drop_zeros(*block.getValuesCSR())[::-1], shape=(size, size))


def break_space(team: Team, fine: fem.FunctionSpace, subdomains: Subdomains) -> BrokenSpace:
    """Make the broken space."""
    nodes, block_size = fine.dofmap.index_map, fine.dofmap.index_map_bs
    space, keys, first = _number_copies(team, fine, subdomains)
    mine = np.flatnonzero(subdomains.owner == team.rank)
    bounds = np.append(np.searchsorted(keys, mine * nodes.size_global), len(keys))
    fine_nodes = keys - np.repeat(mine * nodes.size_global, np.diff(bounds))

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
        Link(team, fine_dofs, nodes.size_local * block_size),
        Link(team, unroll(chosen, block_size), len(fine_dofs)),
    )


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
    keys = subdomain * np.int64(fine.dofmap.index_map.size_global) + nodes[node]
    owner = subdomains.owner[subdomain]
    is_ghost = owner != team.rank
    route, own = Route(team, owner[is_ghost]), keys[~is_ghost]
    owned, place = np.unique(np.append(own, route.send(keys[is_ghost])), return_inverse=True)
    first = int(team.ranges(len(owned))[team.rank])
    ghosts = route.reply(first + place[len(own) :])

    number = np.empty(len(keys), np.int32)
    number[~is_ghost] = place[: len(own)]
    number[is_ghost] = len(owned) + np.arange(len(ghosts))
    cell_nodes = number[cell_copies]
    team.agree()
    space = compat.renumbered_space(fine, cell_nodes, len(owned), ghosts, owner[is_ghost])
    return space, owned, first
