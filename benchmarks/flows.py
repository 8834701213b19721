"""The benchmark problems: Darcy flow with f = 1, u = 0 at both ends in y, and closed sides."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from petsc4py import PETSc

import dolfinx_acms as acms
from channelled import channels

COMM = MPI.COMM_WORLD
Values = NDArray[np.float64]

NORNE_SHAPE = (46, 112, 22)
NORNE_CELL = (80.0, 80.0, 8.0)  # metres


class Files(NamedTuple):
    """The data that some problems need."""

    spe10: Path | None = None
    norne: Sequence[Path] | None = None  # the permeability, and the active cells


class Flow:
    """The forms on cells of a regular grid, for a scalar permeability or one for each axis."""

    def __init__(self, fields: Sequence[fem.Function], spacing: Sequence[float]) -> None:
        self.mesh = domain = fields[0].function_space.mesh
        self.fields = fields
        self.spacing = np.array(spacing)
        self.space = V = fem.functionspace(domain, ("Lagrange", 1))
        self.dofs = int(V.dofmap.index_map.size_global)
        self.owned = int(V.dofmap.index_map.size_local)

        points = V.tabulate_dof_coordinates()[:, : len(spacing)]
        corner = np.min(COMM.allgather(points.min(axis=0)), axis=0)
        nodes = np.rint((points - corner) / self.spacing).astype(np.int32)
        self.cells = np.max(COMM.allgather(nodes.max(axis=0)), axis=0)
        self.nodes = nodes[: self.owned]  # the place in the grid of each owned dof

        ends = np.flatnonzero((nodes[:, 1] == 0) | (nodes[:, 1] == self.cells[1]))
        self.bcs = [fem.dirichletbc(0.0, ends.astype(np.int32), V)]

        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        k = fields[0] if len(fields) == 1 else ufl.diag(ufl.as_vector(fields))
        # Two Gauss points a direction are exact on boxes; UFL would take three.
        dx = ufl.dx(degree=2) if len(spacing) == 3 else ufl.dx
        self.a = ufl.inner(k * ufl.grad(u), ufl.grad(v)) * dx
        self.mass = u * v * dx
        self.L = fem.Constant(domain, 1.0) * v * dx

    @cached_property
    def grid_order(self) -> NDArray[np.int64]:
        """A number for each owned dof that does not depend on the ranks."""
        return np.ravel_multi_index(tuple(self.nodes.T), tuple(self.cells + 1))

    def matrix(self, form: fem.Form) -> PETSc.Mat:
        """Assemble a form with the Dirichlet rows and columns, and without zeros that add fill."""
        matrix = dolfinx.fem.petsc.create_matrix(form)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        self.assemble(matrix, form)
        return matrix

    def assemble(self, matrix: PETSc.Mat, form: fem.Form) -> None:
        """Add the current values of a form to a matrix of zeros."""
        dolfinx.fem.petsc.assemble_matrix(matrix, form, bcs=self.bcs)
        matrix.assemble()

    def load(self, form: ufl.Form | None = None) -> Values:
        """Assemble the owned entries of a load, by default f = 1, with zeros at both ends."""
        b = fem.assemble_vector(fem.form(self.L if form is None else form))
        b.scatter_reverse(dolfinx.la.InsertMode.add)
        for bc in self.bcs:
            b.array[bc.dof_indices()[0]] = 0.0
        return b.array[: self.owned].copy()


def make_flow(name: str, files: Files, tiny: bool = False) -> Flow:
    """Return `channels-N`, `spe10-layer`, `spe10-block`, `spe10-3d` or `norne`; or a tiny one."""
    if name.startswith("channels"):
        n = int(name.split("-")[1])
        n = min(n, 64 + n // 32) if tiny else n
        return on_box((1.0, 1.0), (n, n), [channels((n, n), 1e6)])
    if name == "norne":
        if files.norne is None:
            raise ValueError("norne needs --norne")
        return _norne(*files.norne, tiny=tiny)
    if files.spe10 is None:
        raise ValueError(f"{name} needs --spe10")
    kx = read_spe10(files.spe10, "kx")
    if name == "spe10-layer":
        return on_box((1200.0, 2200.0), (60, 220) if tiny else (480, 1760), [kx[67]])
    if name == "spe10-block":
        n = 14 if tiny else 48
        return on_box((1.0, 1.0, 1.0), (n, n, n), [kx[37 : 37 + n, :n, :n]])
    if name != "spe10-3d":
        raise ValueError(f"There is no problem {name}")
    nx, ny, nz = (12, 20, 12) if tiny else (60, 220, 85)
    fields = [k[:nz, :ny, :nx] for k in (kx, kx, read_spe10(files.spe10, "kz"))]
    return on_box((20.0 * nx, 10.0 * ny, 2.0 * nz), (nx, ny, nz), fields)


def read_spe10(path: Path, name: str) -> Values:
    """Return kx or kz as [layer, y, x], from spe_perm.dat or an .npz file with those names."""
    if path.suffix == ".npz":
        return acms.read_grid(path, name=name).values
    values = np.array(path.read_text().split(), float).reshape(3, 85, 220, 60)
    return values[0 if name == "kx" else 2]


def on_box(extent: Sequence[float], cells: Sequence[int], fields: Sequence[Values]) -> Flow:
    """Return the flow on a rectangle of triangles, or on a box of hexahedra."""
    corners = [np.zeros(len(extent)), np.array(extent)]
    if len(cells) == 2:
        domain = mesh.create_rectangle(COMM, corners, cells)
    else:
        domain = mesh.create_box(COMM, corners, cells, mesh.CellType.hexahedron)
    spacing = [length / count for length, count in zip(extent, cells, strict=True)]
    return Flow([acms.cell_field(domain, values) for values in fields], spacing)


def _norne(permeability: Path, actnum: Path, *, tiny: bool) -> Flow:
    """Return the flow in Norne's active cells: two bodies, of which each reaches both ends."""
    grid = acms.read_grid(permeability, NORNE_SHAPE, name="PERMX", spacing=NORNE_CELL)
    active = acms.read_grid(actnum, NORNE_SHAPE, name="ACTNUM").values > 0
    if tiny:
        active[8:] = False
        active[:, 30:] = False
    _, k = grid.to_mesh(COMM, active=active)
    return Flow([k], NORNE_CELL)
