"""The benchmark problems: Darcy flow along y, between closed sides."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from petsc4py import PETSc

import dolfinx_acms as acms
from channelled import channels


@dataclass(frozen=True)
class Flow:
    """First u = 1 and 0 at the two ends without a source; then u = 0 at both, and f = 1."""

    space: fem.FunctionSpace
    cells: tuple[int, ...]
    permeability: Any
    inlet: fem.Constant
    source: fem.Constant
    bcs: list[fem.DirichletBC]
    a: ufl.Form
    L: ufl.Form

    def load(self, a: fem.Form, L: fem.Form) -> PETSc.Vec:
        """Assemble the right-hand side for the matrix with Dirichlet rows and columns."""
        b = dolfinx.fem.petsc.assemble_vector(L)
        if self.inlet.value:
            dolfinx.fem.petsc.apply_lifting(b, [a], [self.bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        dolfinx.fem.petsc.set_bc(b, self.bcs)
        return b

    def switch_to_source(self) -> None:
        """Go from the first load to the second."""
        self.inlet.value, self.source.value = 0.0, 1.0

    def grid_order(self) -> NDArray[np.int64]:
        """Return each local dof's place in the grid, which does not depend on the ranks."""
        points = self.space.tabulate_dof_coordinates()[:, : len(self.cells)]
        extent = np.max(MPI.COMM_WORLD.allgather(points.max(axis=0)), axis=0)
        indices = np.rint(points / extent * self.cells).astype(np.int64)
        return np.ravel_multi_index(tuple(indices.T), [n + 1 for n in self.cells])

    def energy_norm(self, values: NDArray[np.float64]) -> float:
        """Return the norm of a function, given its values on the owned dofs."""
        u = fem.Function(self.space)
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        energy = ufl.inner(self.permeability * ufl.grad(u), ufl.grad(u)) * ufl.dx
        return float(np.sqrt(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(energy)))))


def make_flow(name: str, spe10: Path | None, tiny: bool = False) -> Flow:
    """Return `channels-N`, `spe10-layer`, `spe10-block` or `spe10-3d`; or a tiny one like it."""
    if name.startswith("channels"):
        n = int(name.split("-")[1])
        return _flow((1.0, 1.0), (n, n), [channels((n, n), 1e6)], tiny)
    if spe10 is None:
        raise ValueError(f"{name} needs --spe10")
    kx, kz = _read_spe10(spe10)
    if name == "spe10-layer":
        return _flow((1200.0, 2200.0), (480, 1760), [kx[67]], tiny)
    if name == "spe10-block":
        return _flow((1.0, 1.0, 1.0), (48, 48, 48), [kx[37:, :48, :48]] * 3, tiny)
    return _flow((1200.0, 2200.0, 170.0), (60, 220, 85), [kx, kx, kz], tiny)


def _read_spe10(path: Path) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return kx and kz as [layer, y, x], from spe_perm.dat or an .npz file with those names."""
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return arrays["kx"], arrays["kz"]
    values = np.array(path.read_text().split(), float).reshape(3, 85, 220, 60)
    return values[0], values[2]


def _flow(
    extent: tuple[float, ...], cells: tuple[int, ...], fields: list[NDArray[np.float64]], tiny: bool
) -> Flow:
    corners = np.array([np.zeros(len(extent)), extent])
    if len(cells) == 2:
        cells = (96, 96) if tiny else cells
        grid = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells)
        k = acms.cell_field(grid, fields[0])
    else:
        cells = (16, 16, 16) if tiny else cells
        grid = mesh.create_box(MPI.COMM_WORLD, list(corners), cells, mesh.CellType.hexahedron)
        k = ufl.diag(ufl.as_vector([acms.cell_field(grid, values) for values in fields]))
    space = fem.functionspace(grid, ("Lagrange", 1))
    inlet, source, bcs = fem.Constant(grid, 1.0), fem.Constant(grid, 0.0), []
    for y, value in ((0.0, inlet), (extent[1], fem.Constant(grid, 0.0))):
        facets = mesh.locate_entities_boundary(
            grid, len(cells) - 1, lambda x, y=y: np.isclose(x[1], y)
        )
        dofs = fem.locate_dofs_topological(space, len(cells) - 1, facets)
        bcs.append(fem.dirichletbc(value, dofs, space))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    # Two Gauss points a direction are exact on boxes; UFL would take three.
    dx = ufl.dx(degree=2) if len(cells) == 3 else ufl.dx
    a = ufl.inner(k * ufl.grad(u), ufl.grad(v)) * dx
    return Flow(space, cells, k, inlet, source, bcs, a, source * v * dx)
