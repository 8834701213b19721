"""The space in which u - G x lies, under each boundary condition of a cell."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem, la

from dolfinx_acms._base.indexing import unroll
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._mesh.periodic import tie
from dolfinx_acms._mesh.unit_cell import UnitCell
from dolfinx_acms._parallel.team import Team

BOUNDARIES = ("periodic", "linear", "sealed")


class Fluctuations(NamedTuple):
    """A space with its Dirichlet conditions, and the unit gradients that are solved for in it."""

    space: fem.FunctionSpace
    dofs: Ints  # its local dof for each of the ordinary space
    bcs: list[fem.DirichletBC]
    gradients: slice

    def load(self, team: Team, forces: Reals) -> la.Vector:
        """Return the sum over the ranks of forces on the local dofs of the ordinary space."""
        team.agree()
        load = la.vector(self.space.dofmap.index_map, self.space.dofmap.index_map_bs)
        load.array[:] = np.bincount(self.dofs, forces, len(load.array))
        team.agree()
        load.scatter_reverse(la.InsertMode.add)
        return load


def fluctuations(
    team: Team, space: fem.FunctionSpace, points: Reals, cell: UnitCell, boundary: str
) -> Iterator[Fluctuations]:
    """Yield one space for all gradients, or with sealed sides one for each."""
    block_size = space.dofmap.index_map_bs
    if boundary == "periodic":
        periodic, nodes = tie(team, space, points, cell)
        yield Fluctuations(periodic, unroll(nodes, block_size), [], slice(None))
        return

    def held(nodes: Mask) -> list[fem.DirichletBC]:
        zero = np.zeros(tuple(space.value_shape))
        team.agree()
        return [fem.dirichletbc(zero, np.flatnonzero(nodes).astype(np.int32), space)]

    dofs = np.arange(len(points) * block_size)
    on_sides = cell.on_sides(points)
    if boundary == "linear":
        yield Fluctuations(space, dofs, held(on_sides.any(axis=1)), slice(None))
        return
    for axis, on_ends in enumerate(on_sides.T):
        yield Fluctuations(space, dofs, held(on_ends), slice(axis, axis + 1))


def check_setting(space: fem.FunctionSpace, cell: UnitCell, boundary: str) -> None:
    """Require an element and a cell that suit the boundary condition."""
    dim = space.mesh.topology.dim
    shape = tuple(space.value_shape)
    if space.mesh.geometry.dim != dim or dim not in (2, 3):
        raise ValueError(
            f"mesh must be 2D or 3D, with as many coordinates, not {dim}D with "
            f"{space.mesh.geometry.dim}. Read a plane mesh with gdim=2."
        )
    if shape not in ((), (dim,)):
        raise ValueError(f"element must be a scalar, or have the shape {(dim,)}, not {shape}.")
    if cell.num_periods != dim:
        raise ValueError(f"periods must span the cell with {dim} vectors, not {cell.num_periods}.")
    if boundary != "sealed":
        return
    if shape:
        raise ValueError(
            'boundary="sealed" is for scalars. In elasticity use "periodic" or "linear".'
        )
    if np.count_nonzero(cell.axes * (1 - np.eye(dim))) or cell.spans.max() > 1 + cell.tolerance:
        raise ValueError(
            'boundary="sealed" needs a box that holds the mesh, with periods along x, y and z in '
            'turn. Leave periods out, or use "periodic" or "linear".'
        )
