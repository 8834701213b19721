"""Seeded rough coefficients, and the matrices of the theory from NumPy alone. For one rank."""

from dataclasses import dataclass
from functools import cache, cached_property

from mpi4py import MPI

import numpy as np
import scipy.linalg
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from problems import per_cell

EDGES_OF = {"triangles": 3, "squares": 4}


def noise(rng, centres, contrast):
    """Every cell has its own value, evenly spread over the decades around 1."""
    return contrast ** rng.uniform(-0.5, 0.5, len(centres))[:, None, None] * np.eye(2)


def streaks(rng, centres, contrast):
    """Thin straight channels at any angle, in a background of 1."""
    middles, angles = rng.random((10, 1, 2)), rng.uniform(0, np.pi, (10, 1))
    offsets = (centres - middles) @ [1, 1j] * np.exp(-1j * angles)
    inside = ((abs(offsets.real) < 0.25) & (abs(offsets.imag) < 0.025)).any(axis=0)
    return np.where(inside, contrast, 1.0)[:, None, None] * np.eye(2)


def lane(rng, centres, contrast, reach=0.42):
    """One rough channel. It misses the vertices if `coarse` is odd, and floats if reach < 0.5."""
    inside = (abs(centres - 0.5) < (reach, 0.02)).all(axis=1)
    return np.where(inside, contrast, 1.0)[:, None, None] * noise(rng, centres, 2.0)


def tensors(rng, centres, contrast):
    """Every cell has its own axes, and its own two values along them."""
    axes = np.linalg.qr(rng.normal(size=(len(centres), 2, 2)))[0]
    values = contrast ** rng.uniform(-0.5, 0.5, (len(centres), 1, 2))
    return axes * values @ axes.transpose(0, 2, 1)


@cache
def partition(shape, coarse, levels):
    """Return a mesh of the unit square and its subdomains: squares, or irregular triangles."""
    if shape == "squares":
        mesh = create_unit_square(MPI.COMM_SELF, coarse << levels, coarse << levels)
        return mesh, acms.box_subdomains(mesh, (coarse, coarse))
    mesh = create_unit_square(MPI.COMM_SELF, coarse, coarse)
    x = mesh.geometry.x[:, :2]
    inside = ~_on_boundary(x)
    x[inside] += np.random.default_rng(0).uniform(-0.2, 0.2, x[inside].shape) / coarse
    return acms.refine_with_subdomains(mesh, levels)


def _on_boundary(x):
    return np.isclose(abs(x - 0.5), 0.5).any(axis=1)


def schur(matrix, kept, eliminated):
    """Return a Schur complement, and the extension of least energy that gives it."""
    extension = np.eye(len(matrix))[:, kept]
    block = matrix[np.ix_(eliminated, eliminated)]
    extension[eliminated] = -np.linalg.solve(block, matrix[np.ix_(eliminated, kept)])
    return extension.T @ matrix @ extension, extension


@dataclass
class Subdomain:
    """Dense matrices on the dofs of one subdomain, and masks over those dofs."""

    dofs: np.ndarray
    stiffness: np.ndarray
    mass: np.ndarray
    interior: np.ndarray
    on_edges: np.ndarray


class Medium:
    """-div(A grad u) = rho g with zero boundary data, in P1. Vectors are arrays over all dofs.

    `weight` is "1" or "A", which for a tensor means its smaller eigenvalue.
    """

    def __init__(self, shape, field, contrast, weight, coarse=3, levels=3):
        mesh, self.tags = partition(shape, coarse, levels)
        self.num_sides = EDGES_OF[shape]
        self.size = 1 / coarse
        self.V = V = fem.functionspace(mesh, ("Lagrange", 1))
        self.x = V.tabulate_dof_coordinates()[:, :2]
        self.cells = V.dofmap.list
        self.rng = np.random.default_rng(7)
        A = field(self.rng, self.x[self.cells].mean(axis=1), contrast)
        rho = np.linalg.eigvalsh(A)[:, 0] if weight == "A" else np.ones(len(A))

        self.rho = per_cell(mesh, rho)
        self.a = inner(per_cell(mesh, A) * grad(TrialFunction(V)), grad(TestFunction(V))) * dx
        self.free = ~_on_boundary(self.x)
        self.bcs = [fem.dirichletbc(0.0, np.flatnonzero(~self.free).astype(np.int32), V)]

        affine = np.insert(self.x[self.cells], 0, 1.0, axis=2)
        areas = abs(np.linalg.det(affine))[:, None, None] / 2
        gradients = np.linalg.inv(affine)[:, 1:]
        self._stiffness = areas * gradients.transpose(0, 2, 1) @ A @ gradients
        self._mass = areas * rho[:, None, None] * (1 + np.eye(3)) / 12
        self.K, self.M = self.stiffness_on(slice(None)), self._assemble(self._mass, slice(None))
        self._factor = splu(self.K[self.free][:, self.free].tocsc())

        self.members = np.zeros((self.tags.values.max() + 1, len(self.x)), bool)
        self.members[self.tags.values[:, None], self.cells] = True  # [subdomain, dof]
        sharing = self.members.sum(axis=0) * self.free
        self.interior = sharing == 1
        self.on_edges = sharing == 2
        self.vertices = sharing > 2

    def _assemble(self, elements, cells):
        rows, columns = self.cells[cells].repeat(3, axis=1), np.tile(self.cells[cells], 3)
        entries = elements[cells].ravel(), (rows.ravel(), columns.ravel())
        return coo_array(entries, shape=2 * [len(self.x)]).tocsr()

    def stiffness_on(self, cells):
        return self._assemble(self._stiffness, cells)

    @cached_property
    def subdomains(self):
        found = []
        for tag, dofs in enumerate(map(np.flatnonzero, self.members)):
            stiffness, mass = (
                self._assemble(elements, self.tags.values == tag)[dofs][:, dofs].toarray()
                for elements in (self._stiffness, self._mass)
            )
            found.append(Subdomain(dofs, stiffness, mass, self.interior[dofs], self.on_edges[dofs]))
        return found

    def edge_problems(self, target):
        """Yield each edge's dofs, Sh, 1 / alpha from the smallest up, and modes as columns."""
        common = (self.members & self.on_edges).astype(int)
        for pair in np.argwhere(np.triu(common @ common.T, 1)):
            on_edge = self.members[pair].all(axis=0) & self.on_edges
            stiff = 0
            soft = 0
            for t in (self.subdomains[tag] for tag in pair):
                edge = on_edge[t.dofs]
                block, extension = schur(t.stiffness, edge, t.interior)
                stiff += block + extension.T @ t.mass @ extension / target**2
                soft += schur(t.stiffness, edge, t.interior | t.on_edges & ~edge)[0]
            yield np.flatnonzero(on_edge), stiff, *scipy.linalg.eigh(soft, stiff)

    def norm(self, v, cells=slice(None)):
        """The energy norm over some cells. Taking off each cell's mean spares it cancellation."""
        local = v[self.cells[cells]]
        local = local - local.mean(axis=1, keepdims=True)
        return np.sqrt(np.einsum("ci,cij,cj", local, self._stiffness[cells], local))

    def space(self, **options):
        return acms.ACMSSpace(self.a, self.tags, bcs=self.bcs, rho=self.rho, **options)

    def solver(self, **options):
        """Return the map from an assembled load to the multiscale solution."""
        L = self.rho * TestFunction(self.V) * dx
        problem = acms.LinearProblem(self.a, L, space=self.space(**options), warn_above=None)
        load = fem.Function(self.V)

        def solve(b):
            load.x.array[:] = b
            return problem.solve(load=load.x.petsc_vec).x.array.copy()

        return solve

    def fine_solution(self, b):
        u = np.zeros(len(b))
        u[self.free] = self._factor.solve(b[self.free])
        return u

    def random_load(self):
        """Return rho g, assembled, for a rough g of norm 1."""
        return self.unit_load(self.rng.normal(size=len(self.x)))

    def unit_load(self, g):
        return self.M @ g / np.sqrt(g @ self.M @ g)

    def worst_error(self, solve):
        """Return the error for nearly the worst g of norm 1, found by the power method."""
        load = self.random_load()
        for _ in range(8):
            error = self.fine_solution(load) - solve(load)
            load = self.unit_load(error)
        return self.norm(error)
