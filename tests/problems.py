"""Model problems, each with its fine solution from DOLFINx and MUMPS alone."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.sparse import csr_array
from ufl import TestFunction, TrialFunction, div, dx, grad, inner, sym

import dolfinx_acms as acms
import meshes
from channelled import channels
from launch import spe10_model
from meshes import WORLD

METHODS = {
    "NLOD": {"alpha_stab": np.inf, "layers": None},
    "LOD": {"alpha_stab": np.inf, "layers": 1},
    "NLSD": {"alpha_stab": 1.5, "layers": None},
    "LSD": {"alpha_stab": 1.5, "layers": 1},
}


@dataclass
class Problem:
    """a(u, v) = L(v) on a fine space. `k` is the coefficient of `a`, and `f` the source of `L`."""

    a: ufl.Form
    L: ufl.Form
    bcs: list
    subdomains: object
    k: fem.Function
    f: fem.Function
    nullspace: PETSc.NullSpace | None = None

    @property
    def V(self):
        return self.a.arguments()[0].ufl_function_space()

    @property
    def mesh(self):
        return self.V.mesh

    def but(self, **changes):
        """Return a changed copy. With no changes, one that sees the present coefficients."""
        return replace(self, **changes)

    def space(self, **options):
        return acms.ACMSSpace(self.a, self.subdomains, bcs=self.bcs, **options)

    def solver(self, W=None, **options):
        W = self.space() if W is None else W
        options = {"warn_above": None} | options  # most tests measure the error themselves
        return acms.LinearProblem(self.a, self.L, space=W, nullspace=self.nullspace, **options)

    def own_solver(self, **options):
        """Return the problem that builds its own space."""
        return acms.LinearProblem(self.a, self.L, bcs=self.bcs, nullspace=self.nullspace, **options)

    @cached_property
    def stiffness(self):
        """The matrix without boundary conditions."""
        return matrix(self.a)

    def system(self):
        """Return the matrix and the load, with the boundary conditions."""
        A = matrix(self.a, self.bcs)
        b = vector(self.L, self.a, self.bcs)
        if self.nullspace:
            A.setNullSpace(self.nullspace)
        return A, b

    @cached_property
    def fine(self):
        A, b = self.system()
        ksp = PETSc.KSP().create(self.mesh.comm)
        ksp.setOperators(A)
        ksp.setType("preonly")
        ksp.setErrorIfNotConverged(True)
        ksp.pc.setType("cholesky")
        ksp.pc.setFactorSolverType("mumps")
        if self.nullspace:
            ksp.pc.setFactorSetUpSolverType()
            ksp.pc.getFactorMatrix().setMumpsIcntl(24, 1)  # allow null pivots
        u = fem.Function(self.V)
        ksp.solve(b, u.x.petsc_vec)
        u.x.scatter_forward()
        for used in (ksp, A, b):
            used.destroy()
        return u

    def product(self, u, v):
        """Return a(u, v)."""
        image = fem.Function(self.V)
        self.stiffness.mult(u.x.petsc_vec, image.x.petsc_vec)
        return image.x.petsc_vec.dot(v.x.petsc_vec)

    def norm(self, u):
        return np.sqrt(abs(self.product(u, u)))

    def distance(self, u, v):
        """Return the energy norm of u - v, relative to that of the fine solution."""
        return self.norm(function(self.V, u.x.array - v.x.array)) / self.norm(self.fine)

    def error(self, u):
        return self.distance(u, self.fine)


def matrix(form, bcs=()):
    A = petsc.assemble_matrix(fem.form(form), bcs=list(bcs))
    A.assemble()
    return A


def vector(form, a=None, bcs=()):
    """Assemble a load with its ghost contributions, and lift it if there are conditions."""
    b = petsc.assemble_vector(fem.form(form))
    if bcs:
        petsc.apply_lifting(b, [fem.form(a)], bcs=[bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, list(bcs))
    return b


def function(V, values):
    u = fem.Function(V)
    u.x.array[:] = values
    return u


def per_cell(mesh, values):
    """Return the DG0 function of a number, or of a value or array for each local cell."""
    shape = np.shape(values)[1:]
    u = fem.Function(fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0)))
    u.x.array.reshape(-1, *shape)[u.function_space.dofmap.list[:, 0]] = values
    return u


def everywhere(u):
    """Return all values of a function on every rank, sorted by their places."""
    V = u.function_space
    owned = V.dofmap.index_map.size_local
    rows = np.hstack([V.tabulate_dof_coordinates(), u.x.array.reshape(-1, V.dofmap.bs)])[:owned]
    rows = np.vstack(V.mesh.comm.allgather(rows))
    return rows[np.lexsort(np.round(rows[:, :3].T + np.pi, 8)), 3:].ravel()


def gathered(tensor):
    """Return a PETSc vector or matrix as a dense array, on every rank."""
    if isinstance(tensor, PETSc.Vec):
        rows = tensor.array_r.copy()
    else:
        shape = tensor.getLocalSize()[0], tensor.getSize()[1]
        rows = csr_array(tensor.getValuesCSR()[::-1], shape).toarray()
    return np.concatenate(tensor.comm.tompi4py().allgather(rows))


def counts(W):
    return W.num_vertex_functions, W.num_edge_modes, W.num_bubble_modes


def fixed(V, where, value):
    """Return the condition u = value on the boundary facets that `where` marks."""
    mesh = V.mesh
    tdim = V.mesh.topology.dim
    facets = dmesh.locate_entities_boundary(mesh, tdim - 1, where)
    mesh.topology.create_connectivity(tdim - 1, tdim)
    dofs = fem.locate_dofs_topological(V, tdim - 1, facets)
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs)
    return fem.dirichletbc(value, dofs, V)


def side(axis, position):
    return lambda x: np.isclose(x[axis], position)


def all_round(x):
    return np.full(x.shape[1], True)


def end_to_end(V, axis=1, length=1.0, inlet=1.0):
    """u = inlet at one end and 0 at the other. The sides are closed."""
    return [fixed(V, side(axis, 0), inlet), fixed(V, side(axis, length), 0.0)]


def zero_all_round(V):
    return [fixed(V, all_round, 0.0)]


def diffusion(k, f, subdomains, conditions=end_to_end, degree=1):
    """-div(k grad u) = f. Problems on the same element share their compiled forms."""
    V = fem.functionspace(k.function_space.mesh, ("Lagrange", degree))
    u, v = TrialFunction(V), TestFunction(V)
    return Problem(k * inner(grad(u), grad(v)) * dx, f * v * dx, conditions(V), subdomains, k, f)


def clamped(V):
    return [fixed(V, side(1, 0), np.zeros(V.dofmap.bs))]


def on_rollers(V):
    """Each component is fixed on its own side, and the top is pressed down."""
    sides = [fixed(V.sub(axis), side(axis, 0), 0.0) for axis in range(V.dofmap.bs)]
    return [*sides, fixed(V.sub(1), side(1, 1), -0.1)]


def elasticity(k, f, subdomains, conditions=clamped):
    """Both Lamé constants are k, and the body force f pulls along x."""
    mesh = k.function_space.mesh
    V = fem.functionspace(mesh, ("Lagrange", 1, (mesh.geometry.dim,)))
    u, v = TrialFunction(V), TestFunction(V)
    a = k * (2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)) * dx
    return Problem(a, f * v[0] * dx, conditions(V), subdomains, k, f)


def rough(mesh=None, labels=meshes.boxes, contrast=1e3, physics=diffusion, seed=0, **options):
    """A small problem in which each cell has its own coefficient and source."""
    mesh = meshes.square() if mesh is None else mesh
    k = per_cell(mesh, contrast ** meshes.noise(mesh, seed))
    f = per_cell(mesh, contrast**0.5 * (10 * meshes.noise(mesh, seed + 1) - 3))
    return physics(k, f, meshes.tag_cells(mesh, labels), **options)


def floating(problem):
    """Return the problem with no Dirichlet condition, its null space, and a load that suits."""
    V = problem.V
    f = problem.f
    x = V.tabulate_dof_coordinates()
    if V.dofmap.bs == 1:
        nullspace = PETSc.NullSpace().create(constant=True, comm=V.mesh.comm)
        L = f * TestFunction(V).dx(0) * dx
    else:
        motions = [np.tile(shift, len(x)) for shift in np.eye(2)]
        motions.append(np.column_stack([-x[:, 1], x[:, 0]]).ravel())
        vectors = []
        for motion in (function(V, values) for values in motions):
            vectors.append(motion.x.petsc_vec.copy())
            for earlier in vectors[:-1]:
                vectors[-1].axpy(-earlier.dot(vectors[-1]), earlier)
            vectors[-1].normalize()
        nullspace = PETSc.NullSpace().create(vectors=vectors, comm=V.mesh.comm)
        L = f * div(TestFunction(V)) * dx
    return problem.but(L=L, bcs=[], nullspace=nullspace)


def on_grid(mesh, k, f, shape, physics=diffusion, **options):
    """A problem whose coefficient is an array over the mesh, on box subdomains."""
    f = acms.cell_field(mesh, np.broadcast_to(f, np.shape(k)))
    return physics(acms.cell_field(mesh, k), f, acms.box_subdomains(mesh, shape), **options)


def channelled(contrast, n=64, boxes=8):
    k = channels((n, n), contrast)
    return on_grid(meshes.square(n), k, 1.0, (boxes, boxes), conditions=zero_all_round)


@cache
def spe10_permeability():
    return spe10_model()["kx"]


@cache
def _reservoir(cell, cuts):
    cells = (60 * cuts, 220 * cuts)
    return dmesh.create_rectangle(WORLD, [(0, 0), (1200, 2200)], cells, dmesh.CellType[cell])


def spe10(layer, source=False, cell="triangle", degree=1):
    """Flow along a layer, driven by the pressure at one end, or else by a source."""
    k = spe10_permeability()[layer - 1]
    mesh = _reservoir(cell, 2 // degree)

    def conditions(V):
        return end_to_end(V, length=2200, inlet=float(not source))

    return on_grid(mesh, k, float(source), (6, 22), conditions=conditions, degree=degree)


def spe11a(mesh, facies, subdomains):
    """Flow from left to right, through seven facies of contrast 1e10."""
    k = per_cell(mesh, np.array([4e-11, 5e-10, 1e-9, 2e-9, 4e-9, 1e-8, 1e-18])[facies - 1])
    return diffusion(k, per_cell(mesh, 0.0), subdomains, lambda V: end_to_end(V, 0, 2.8))
