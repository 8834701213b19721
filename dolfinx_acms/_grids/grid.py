"""Values on a grid of boxes, and the mesh of those that are active."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._grids.request import require_few_cells
from dolfinx_acms._grids.voxels import voxel_function, voxel_mesh
from dolfinx_acms._parallel.team import team_of


@dataclass(frozen=True, eq=False)
class Grid:
    """Values on a grid of boxes, as `read_grid` returns them.

    Attributes:
        values: Floats `[y, x]` or `[z, y, x]`, as `cell_field` takes them. NaN marks no data. A
            last axis, with an entry for each direction, gives each cell a vector.
        spacing: The size of a cell along each axis, x first; the mean size, where they are uneven.
        origin: The low corner of the first cell, x first.
    """

    values: Reals
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    # Uneven sizes, by axis, over their mean: so they still hold after `replace(grid, spacing=...)`.
    _grading: dict[int, Reals] = field(default_factory=dict, repr=False, kw_only=True)

    @property
    def edges(self) -> tuple[Reals, ...]:
        """For each axis, x first, the coordinates of the cells' sides."""
        self._check_geometry()
        edges = []
        for axis, count in enumerate(self._shape[::-1]):
            sizes = self._grading.get(axis, np.ones(count))
            if len(sizes) != count:
                raise ValueError(
                    f"The grid has {len(sizes)} uneven cells along {'xyz'[axis]}, but values for "
                    f"{count}. To mesh a part of it, give to_mesh a mask as active."
                )
            edges.append(self.origin[axis] + self.spacing[axis] * np.append(0, sizes.cumsum()))
        return tuple(edges)

    def to_mesh(
        self, comm: MPI.Intracomm, *, refine: int = 1, active: ArrayLike | None = None
    ) -> tuple[Mesh, fem.Function]:
        """Make a mesh of quadrilaterals or hexahedra from the active cells.

        Cells share a node only if they are joined around it through faces, so nothing flows through
        a corner.

        Args:
            comm: The ranks of the mesh. Each must hold the same grid.
            refine: Into how many parts each cell is cut along each axis.
            active: An array with an entry for each cell, which is true or above zero in those to
                keep. The default is the cells with a value above zero.

        Returns:
            The mesh, and the values as a DG0 function on it.
        """
        checks.instance("comm", comm, MPI.Intracomm, "an MPI communicator")
        team = team_of(comm)
        with team.guard():
            edges = self.edges
            refine = checks.integer("refine", refine, 1)
            mask = self._mask(active)
            count = int(mask.sum())
            require_few_cells(count * refine**mask.ndim, f"refine={refine} gives")
            agreed = (self.values.shape, count, tuple(self.spacing), tuple(self.origin))
            team.require_same(refine=refine, **{"The grid, with its mask,": agreed})
            mesh = voxel_mesh(comm, edges, mask, refine)
            return mesh, voxel_function(mesh, edges, self.values)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.values.shape[: len(self.spacing)]

    def _check_geometry(self) -> None:
        axes = len(self.spacing)
        is_vector = self.values.shape[axes:] == (axes,)
        if axes not in (2, 3) or len(self.origin) != axes or self.values.ndim != axes + is_vector:
            raise ValueError(
                "A grid needs values with 2 or 3 axes, and a spacing and an origin for each."
            )
        for step in self.spacing:
            checks.above("Each entry of spacing", step, 0)

    def _mask(self, active: ArrayLike | None) -> Mask:
        """Return the cells of the mesh, all of which have a value."""
        components = self.values.reshape(*self._shape, -1)
        given = np.asarray((components > 0).any(axis=-1) if active is None else active)
        if given.dtype.kind not in "biuf":
            raise TypeError(f"active must be an array of booleans, not of {given.dtype}.")
        if given.shape != self._shape:
            raise ValueError(
                f"active must have the shape of values, {self._shape}, not {given.shape}."
            )
        mask = given > 0
        if not mask.any():
            raise ValueError("No cell is active. Give positive values, or a mask as active.")
        if (without_value := mask & ~np.isfinite(components).all(axis=-1)).any():
            place = np.argwhere(without_value)[0].tolist()
            raise ValueError(f"The cell {place} is active, but NaN or inf. Take it out of active.")
        return mask
