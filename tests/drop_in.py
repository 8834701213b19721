"""Small DOLFINx programs, which can be given either class."""

import inspect

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import meshes
from meshes import WORLD

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_TAKES_PREFIX = "petsc_options_prefix" in inspect.signature(petsc.LinearProblem).parameters
DIRECT = {"petsc_options": MUMPS} | ({"petsc_options_prefix": "direct_"} if _TAKES_PREFIX else {})


def direct(a, L, **arguments):
    """DOLFINx's own class, with a direct solver."""
    return petsc.LinearProblem(a, L, **DIRECT, **arguments)


def square(n, shape=()):
    V = fem.functionspace(meshes.square(n), ("Lagrange", 1, shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def fix(V, value, axis=0, position=0.0):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[axis], position))
    return fem.dirichletbc(fem.Constant(V.mesh, np.full(V.value_shape, float(value))), dofs, V)


def in_cells(V, values):
    """Return the DG0 function of a number, or of a function of the cells' centres."""
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    k.interpolate(values if callable(values) else lambda x: np.full(x.shape[1], values))
    return k


def diffusion(k, u, v):
    return k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def stress(E, u, nu=0.3):
    dilation = nu / (1 - 2 * nu) * ufl.div(u) * ufl.Identity(len(u))
    return E / (1 + nu) * (ufl.sym(ufl.grad(u)) + dilation)


def elasticity(E, u, v):
    return ufl.inner(stress(E, u), ufl.grad(v)) * ufl.dx


def within(centre, half_width):
    """Return the indicator of a square or a cube."""
    return lambda x: (abs(x[: len(centre)].T - centre) < half_width).all(axis=1)


def peak(values):
    """Return the largest magnitude on any rank."""
    values = values.x.array if isinstance(values, fem.Function) else values
    return max(WORLD.allgather(np.abs(values).max(initial=0)))


def gap(u, reference):
    """Return the largest difference of two functions, over the largest value."""
    return peak(u.x.array - reference.x.array) / peak(reference)
