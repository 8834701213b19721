"""Values on a regular grid of cells, and the mesh of those that are active."""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh
from numpy.typing import ArrayLike

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._grids.request import require_few_cells
from dolfinx_acms._mesh.geometry import cell_function
from dolfinx_acms._parallel.team import team_of


@dataclass(frozen=True, eq=False)
class Grid:
    """Values on a regular grid of cells, as `read_grid` returns them.

    Attributes:
        values: Floats `[y, x]` or `[z, y, x]`, as `cell_field` takes them. NaN marks no data.
        spacing: The size of a cell along each axis, x first.
        origin: The low corner of the first cell, x first.
    """

    values: Reals
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    def to_mesh(
        self, comm: MPI.Intracomm, *, refine: int = 1, active: ArrayLike | None = None
    ) -> tuple[Mesh, fem.Function]:
        """Make a mesh of quadrilaterals or hexahedra from the active cells.

        Args:
            comm: The ranks of the mesh. Each must hold the same grid.
            refine: Into how many parts each cell is cut along each axis.
            active: A mask with the shape of `values`. The default is `values > 0`.

        Returns:
            The mesh, and the values as a DG0 function on it.
        """
        checks.instance("comm", comm, MPI.Intracomm, "an MPI communicator")
        team = team_of(comm)
        with team.guard():
            self._check_geometry()
            refine = checks.integer("refine", refine, 1)
            mask = self._mask(active)
            count = int(mask.sum())
            require_few_cells(count * refine**mask.ndim, f"refine={refine} gives")
            agreed = (mask.shape, count, tuple(self.spacing), tuple(self.origin))
            team.require_same(refine=refine, **{"The grid, with its mask,": agreed})

            cells, nodes = _cells_and_nodes(mask, refine)
            own_cells = np.array_split(cells, team.size)[team.rank]
            own_nodes = np.array_split(nodes, team.size)[team.rank]
            points = self.origin + own_nodes * np.divide(self.spacing, refine)
            cell_name = "quadrilateral" if mask.ndim == 2 else "hexahedron"
            element = basix.ufl.element("Lagrange", cell_name, 1, shape=(mask.ndim,))
            team.agree()
            mesh = create_mesh(comm, cells=own_cells, x=points, e=ufl.Mesh(element))
            return mesh, cell_function(mesh, self._values_in_cells(mesh))

    def _check_geometry(self) -> None:
        axes = self.values.ndim
        if axes not in (2, 3) or len(self.spacing) != axes or len(self.origin) != axes:
            raise ValueError(
                "A grid needs values with 2 or 3 axes, and a spacing and an origin for each."
            )
        for step in self.spacing:
            checks.above("Each entry of spacing", step, 0)

    def _mask(self, active: ArrayLike | None) -> Mask:
        """Return the cells of the mesh, all of which have a value."""
        given = np.asarray(self.values > 0 if active is None else active)
        if given.dtype.kind not in "biuf":
            raise TypeError(f"active must be an array of booleans, not of {given.dtype}.")
        if given.shape != self.values.shape:
            raise ValueError(
                f"active must have the shape of values, {self.values.shape}, not {given.shape}."
            )
        mask = given > 0
        if not mask.any():
            raise ValueError("No cell is active. Give positive values, or a mask as active.")
        if (without_value := mask & ~np.isfinite(self.values)).any():
            place = np.argwhere(without_value)[0].tolist()
            raise ValueError(f"The cell {place} is active, but NaN or inf. Take it out of active.")
        return mask

    def _values_in_cells(self, mesh: Mesh) -> Reals:
        """Return the value at the midpoint of each local cell, ghosts too."""
        corners = compat.cell_geometry(mesh)
        x = mesh.geometry.x[:, : self.values.ndim]
        midpoints = (x[corners[:, 0]] + x[corners[:, -1]]) / 2
        indices = ((midpoints - self.origin) // self.spacing).astype(np.int64)
        return self.values[tuple(indices.T[::-1])]


def _cells_and_nodes(mask: Mask, refine: int) -> tuple[Ints, Ints]:
    """Return the nodes of each fine cell, and each node's position `[node, axis]`, x first.

    Nodes and corners count with x fastest, which is Basix's order of the corners.
    """
    lattice = [refine * count + 1 for count in mask.shape]

    def block(side: int) -> Ints:
        """Return the lattice numbers of a block of nodes at the origin."""
        return np.ravel_multi_index(tuple(np.indices([side] * mask.ndim)), lattice).ravel()

    first_corners = np.ravel_multi_index(tuple(refine * np.argwhere(mask).T), lattice)
    fine_first_corners = np.add.outer(first_corners, block(refine)).ravel()
    corners = np.add.outer(fine_first_corners, block(2))
    used, cells = np.unique(corners, return_inverse=True)
    positions = np.column_stack(np.unravel_index(used, lattice)[::-1])
    return cells.reshape(corners.shape).astype(np.int64), positions
