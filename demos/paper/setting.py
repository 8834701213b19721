"""The paper's problem: -div(A grad u) = f on the unit square, u = 0 on its boundary, P1."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import (
    Mesh,
    MeshTags,
    compute_midpoints,
    create_unit_square,
    exterior_facet_indices,
)
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms

Field = NDArray[np.float64]  # indexed [y, x], over the unit square


def centres(n: int) -> tuple[Field, Field]:
    """Return x and y at the centres of n x n squares."""
    along = (np.arange(n) + 0.5) / n
    x, y = np.meshgrid(along, along)
    return x, y


def h_channel(n: int, contrast: float = 100.0) -> Field:
    """Return `contrast` in an H-shaped channel, whose stub reaches the centre, and 1 around it."""
    x, y = centres(n)
    off_axis = abs(x - 1 / 2)
    half_width = 1 / 32
    legs = (abs(off_axis - 5 / 16) < half_width) & (abs(y - 1 / 2) < 5 / 16)
    bar = (off_axis < 5 / 16) & (abs(y - 9 / 16) < half_width)
    stub = (off_axis < half_width) & (y > 15 / 32) & (y < 9 / 16)
    return np.where(legs | bar | stub, contrast, 1.0)


def random_channel(n: int) -> tuple[Field, Field]:
    """Return A and f of Tables 2-4: the channel times uniform noise, and that times more noise."""
    rng = np.random.default_rng(0)
    A = h_channel(n) * rng.random((n, n))
    return A, A * rng.random((n, n))


def squares(n: int, coarse: int) -> tuple[Mesh, MeshTags]:
    """Return n x n squares cut into triangles, and coarse x coarse square subdomains."""
    mesh = create_unit_square(MPI.COMM_WORLD, n, n)
    return mesh, acms.box_subdomains(mesh, (coarse, coarse))


class Setting:
    """One coefficient and load, the fine solution u_h, and multiscale solutions to set against it.

    The weight rho is A unless it is given.
    """

    def __init__(
        self, mesh: Mesh, subdomains: MeshTags, A: Field, f: Field, rho: Field | None = None
    ) -> None:
        self.mesh = mesh
        self.subdomains = subdomains
        self.A = acms.cell_field(mesh, A)
        self.f = acms.cell_field(mesh, f)
        self.rho = acms.cell_field(mesh, A if rho is None else rho)

        V = fem.functionspace(mesh, ("Lagrange", 1))
        mesh.topology.create_connectivity(1, 2)
        boundary = fem.locate_dofs_topological(V, 1, exterior_facet_indices(mesh.topology))
        self.bcs = [fem.dirichletbc(0.0, boundary, V)]
        self.a = self.A * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
        self.L = self.f * TestFunction(V) * dx

        self._measured = fem.Function(V)
        self._energy = fem.form(self.A * inner(grad(self._measured), grad(self._measured)) * dx)
        self.u_h = self._solve_directly(V)

    def space(self, **options: Any) -> acms.ACMSSpace:
        """Build a multiscale space, with the options of `ACMSSpace`."""
        return acms.ACMSSpace(
            self.a, self.subdomains, bcs=self.bcs, rho=self.rho, progress=False, **options
        )

    def solve(self, W: acms.ACMSSpace) -> fem.Function:
        """Return the multiscale solution."""
        return acms.LinearProblem(self.a, self.L, space=W, warn_above=None).solve()

    def error(self, W: acms.ACMSSpace) -> float:
        """Return the energy norm of u_h less the multiscale solution."""
        return self.energy_norm(self.u_h, less=self.solve(W))

    def energy_norm(self, u: fem.Function, less: fem.Function | None = None) -> float:
        """Return the energy norm of a function, or of the difference of two."""
        self._measured.x.array[:] = u.x.array - (0 if less is None else less.x.array)
        return self._root(self._energy)

    def load_norm(self) -> float:
        """Return the rho-weighted L2 norm of g = f / rho."""
        return self._root(fem.form(self.f**2 / self.rho * dx))

    def _root(self, square: fem.Form) -> float:
        return math.sqrt(self.mesh.comm.allreduce(fem.assemble_scalar(square)))

    def _solve_directly(self, V: fem.FunctionSpace) -> fem.Function:
        matrix = petsc.assemble_matrix(fem.form(self.a), bcs=self.bcs)
        matrix.assemble()
        load = petsc.assemble_vector(fem.form(self.L))
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(load, self.bcs)

        solver = PETSc.KSP().create(self.mesh.comm)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.setErrorIfNotConverged(True)
        solver.getPC().setType("cholesky")
        solver.getPC().setFactorSolverType("mumps")
        u_h = fem.Function(V)
        solver.solve(load, u_h.x.petsc_vec)
        u_h.x.scatter_forward()
        for used in (solver, matrix, load):
            used.destroy()
        return u_h


def edge_near(W: acms.ACMSSpace, x: float, y: float) -> int:
    """Return the number of the edge nearest to a point."""
    facets = W.edge_tags.indices
    edges = W.edge_tags.values
    W.mesh.topology.create_connectivity(1, 2)
    distances = np.linalg.norm(compute_midpoints(W.mesh, 1, facets) - (x, y, 0), axis=1)
    nearest = min(zip(distances, edges, strict=True), default=(math.inf, -1))
    return int(min(W.mesh.comm.allgather(nearest))[1])
