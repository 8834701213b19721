"""The problems of the benchmarks, as plain DOLFINx forms.

This module does not import dolfinx_acms, so that a peer's memory does not include it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.mesh import CellType
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from channelled import channels

COMM = MPI.COMM_WORLD
Values = NDArray[np.float64]
POISSON_RATIO = 0.3
dx = ufl.dx(degree=2)  # exact for all stiffness matrices here; on hexahedra UFL would take more


@dataclass
class Case:
    """A problem on a box that starts at the origin."""

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    k: fem.Function  # the coefficient, or that along x
    source: fem.Function
    drop: fem.Constant  # the value at y = 0
    extent: Values

    @property
    def dofs(self) -> int:
        return int(self.V.dofmap.index_map.size_global * self.V.dofmap.index_map_bs)

    @property
    def owned(self) -> int:
        return int(self.V.dofmap.index_map.size_local * self.V.dofmap.index_map_bs)

    @cached_property
    def compiled_a(self) -> fem.Form:
        return fem.form(self.a)

    @cached_property
    def compiled_L(self) -> fem.Form:
        return fem.form(self.L)

    @contextmanager
    def further_load(self) -> Iterator[None]:
        """Take a load that is unlike the first: a wave along x, and boundary values of zero."""
        source, drop = self.source.x.array.copy(), self.drop.value.copy()
        places = self.source.function_space.tabulate_dof_coordinates()
        wave = 0.5 + np.cos(2 * np.pi * places[:, :1] / self.extent[0])
        self.source.x.array.reshape(len(places), -1)[:] = wave
        self.drop.value[...] = 0.0
        yield
        self.source.x.array[:] = source
        self.drop.value[...] = drop


def box(extent: Sequence[float], cells: Sequence[int], cell_type: CellType) -> mesh.Mesh:
    """Return a mesh of a rectangle or a box."""
    create = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
    return create(COMM, [np.zeros(len(extent)), np.array(extent)], list(cells), cell_type)


def extent_of(domain: mesh.Mesh) -> Values:
    """Return the far corner of a mesh."""
    return np.max(COMM.allgather(domain.geometry.x.max(axis=0)), axis=0)[: domain.geometry.dim]


def on_cells(domain: mesh.Mesh, values: Values) -> fem.Function:
    """Return an array [y, x] or [z, y, x] as a function that is constant in each cell."""
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    places = k.function_space.tabulate_dof_coordinates()[:, : values.ndim] / extent_of(domain)
    k.x.array[:] = values[tuple((places[:, ::-1] * values.shape).astype(int).T)]
    return k


def diffusion(fields: Sequence[fem.Function], degree: int = 1) -> Case:
    """Return -div(k grad u) = 1, with u = 1 at y = 0, u = 0 at the far end, and closed sides.

    `fields` holds k, or its value along each axis.
    """
    domain = fields[0].function_space.mesh
    extent = extent_of(domain)
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = fields[0] if len(fields) == 1 else ufl.diag(ufl.as_vector(fields))
    source = fem.Function(fields[0].function_space)
    source.x.array[:] = 1.0
    drop = fem.Constant(domain, 1.0)
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1] / extent[1], 0))
    outlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1] / extent[1], 1))
    bcs = [fem.dirichletbc(drop, inlet, V), fem.dirichletbc(0.0, outlet, V)]
    a = ufl.inner(k * ufl.grad(u), ufl.grad(v)) * dx
    return Case(V, a, source * v * dx, bcs, fields[0], source, drop, extent)


def elasticity(young: fem.Function) -> Case:
    """Return a body under its own weight, which acts along x, clamped at y = 0."""
    domain = young.function_space.mesh
    dim = domain.geometry.dim
    V = fem.functionspace(domain, ("Lagrange", 1, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu = young / (2 * (1 + POISSON_RATIO))
    lmbda = 2 * mu * POISSON_RATIO / (1 - 2 * POISSON_RATIO)
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + lmbda * ufl.div(u) * ufl.Identity(dim)
    weight = fem.Function(fem.functionspace(domain, ("DG", 0, (dim,))))
    weight.x.array[::dim] = -1.0
    rest = fem.Constant(domain, np.zeros(dim))
    bcs = [fem.dirichletbc(rest, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0)), V)]
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * dx
    return Case(V, a, ufl.inner(weight, v) * dx, bcs, young, weight, rest, extent_of(domain))


def noise(side: int, dim: int, width: float) -> Values:
    """Return white noise on a square or a cube, smoothed by a Gaussian of `width` cells."""
    return gaussian_filter(np.random.default_rng(0).standard_normal((side,) * dim), width)


def grains(side: int, dim: int, contrast: float, width: float = 1.5) -> Values:
    """Return `contrast` where the noise is in its top fifth, and 1 elsewhere."""
    values = noise(side, dim, width)
    return np.where(values > np.quantile(values, 0.8), contrast, 1.0)


def foam(side: int) -> Values:
    """Return 1 in walls that fill 30% of a cube, and 1e-9 between them."""
    distance = abs(noise(side, 3, 3.0))
    return np.where(distance < np.quantile(distance, 0.3), 1.0, 1e-9)


def read_spe10(path: str | Path, name: str = "kx") -> Values:
    """Return kx or kz as [layer, y, x], from spe_perm.dat or an .npz file with those names."""
    if Path(path).suffix == ".npz":
        return np.load(path)[name].astype(float)
    return np.fromfile(path, sep=" ").reshape(3, 85, 220, 60)[0 if name == "kx" else 2]


def _spe10_layer(cuts: int, path: str) -> Case:
    """Return layer 68, with each cell cut into cuts x cuts rectangles."""
    domain = box((1200.0, 2200.0), (60 * cuts, 220 * cuts), CellType.triangle)
    return diffusion([on_cells(domain, read_spe10(path)[67])])


def _whole_spe10(size: int, path: str) -> Case:
    """Return the top `size` layers, and as large a share of the model along x and y."""
    nx, ny, nz = cells = [round(count * size / 85) for count in (60, 220, 85)]
    domain = box((20.0 * nx, 10.0 * ny, 2.0 * nz), cells, CellType.hexahedron)
    kx, kz = (on_cells(domain, read_spe10(path, name)[:nz, :ny, :nx]) for name in ("kx", "kz"))
    return diffusion([kx, kx, kz])


def _unit(values: Values, cell_type: CellType = CellType.hexahedron) -> fem.Function:
    return on_cells(box((1.0,) * values.ndim, values.shape, cell_type), values)


class Recipe(NamedTuple):
    """How to make a case. Its size counts the cells along a side, but for SPE10."""

    title: str
    size: int
    tiny: int  # a size that takes no time, but needs the same forms and kernels
    make: Callable[..., Case]
    needs_spe10: bool = False


_triangles = partial(_unit, cell_type=CellType.triangle)
_tetrahedra = partial(_unit, cell_type=CellType.tetrahedron)
CASES = {
    "channels": Recipe(
        "Channels, 2D", 1024, 96, lambda n: diffusion([_triangles(channels((n, n)))])
    ),
    "spe10-layer": Recipe("Rock, 2D", 8, 1, _spe10_layer, True),
    "composite-2d": Recipe(
        "Composite, 2D", 480, 64, lambda n: elasticity(_triangles(grains(n, 2, 1e4)))
    ),
    "grains-hex": Recipe(
        "Grains, hexahedra", 64, 16, lambda n: diffusion([_unit(grains(n, 3, 1e6))])
    ),
    "grains-tet": Recipe(
        "Grains, tetrahedra", 64, 16, lambda n: diffusion([_tetrahedra(grains(n, 3, 1e6))])
    ),
    "grains-p2": Recipe(
        "Grains, P2 tetrahedra", 28, 8, lambda n: diffusion([_tetrahedra(grains(n, 3, 1e6, 1))], 2)
    ),
    "composite": Recipe("Composite, 3D", 40, 10, lambda n: elasticity(_unit(grains(n, 3, 1e4)))),
    "foam": Recipe("Foam", 40, 10, lambda n: elasticity(_unit(foam(n)))),
    "solid": Recipe("Uniform solid", 40, 10, lambda n: elasticity(_unit(np.ones((n, n, n))))),
    "spe10-3d": Recipe("Whole SPE10", 85, 14, _whole_spe10, True),
}


def make_case(name: str, size: int | None = None, spe10: str | None = None) -> Case:
    """Return one of the `CASES`, by default in its full size."""
    recipe = CASES[name]
    return recipe.make(size or recipe.size, *[spe10] * recipe.needs_spe10)
