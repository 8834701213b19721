"""Facts that several test files assert, each by way of PETSc and DOLFINx alone."""

from contextlib import contextmanager

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_acms as acms
from meshes import WORLD
from problems import function, gathered, matrix, vector


def assert_galerkin(problem, W, u, tolerance=1e-8):
    """Assert that the error vanishes at the Dirichlet dofs and is a-orthogonal to the basis."""
    error = function(problem.V, problem.fine.x.array - u.x.array)
    for bc in problem.bcs:
        assert np.allclose(error.x.array[bc._cpp_object.dof_indices()[0]], 0, atol=1e-12)
    P = gathered(W.prolongation())
    K = problem.stiffness
    image = K.createVecLeft()
    K.mult(error.x.petsc_vec, image)
    sizes = np.sqrt(gathered(K.getDiagonal()) @ P**2)
    assert all(abs(gathered(image) @ P) <= tolerance * sizes * problem.norm(problem.fine))


def assert_reduces(W, form):
    """Assert that `reduce` gives P' A P, or P' b."""
    reduced = gathered(W.reduce(form))
    P = gathered(W.prolongation())
    if len(form.arguments()) == 2:
        A = gathered(matrix(form))
        expected = P.T @ A @ P
        scale = abs(P.T) @ abs(A) @ abs(P)
    else:
        b = gathered(vector(form))
        expected = b @ P
        scale = abs(b) @ abs(P)
    np.testing.assert_allclose(reduced, expected, rtol=0, atol=1e-11 * scale.max(initial=0))


def install_preconditioner(ksp, W, rtol):
    ksp.setType("cg")
    ksp.setTolerances(rtol=rtol, atol=0, max_it=100)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(acms.Preconditioner(W))


def preconditioned_cg(problem, W, rtol):
    """Return the solution by PETSc's CG, which must converge, and its iterations."""
    A, b = problem.system()
    ksp = PETSc.KSP().create(problem.mesh.comm)
    u = fem.Function(problem.V)
    ksp.setOperators(A)
    install_preconditioner(ksp, W, rtol)
    ksp.solve(b, u.x.petsc_vec)
    reason = ksp.getConvergedReason()
    iterations = ksp.getIterationNumber()
    ksp.destroy()
    assert reason > 0
    return u, iterations


def assert_solves(problem, W=None):
    """Assert that the solution is the Galerkin one, and that iterating gives the fine one."""
    W = problem.space() if W is None else W
    solver = problem.solver(W)
    assert_galerkin(problem, W, solver.solve())
    assert np.isfinite(solver.estimate_error().indicators.x.array).all()
    assert problem.error(solver.solve(rtol=1e-9)) < 2e-9


@contextmanager
def refused(error, match):
    """Assert that every rank raises this error, with the same message."""
    with pytest.raises(error, match=match) as caught:
        yield caught
    assert set(WORLD.allgather(str(caught.value))) == {str(caught.value)}
