"""`prolongation`, `reduce`, `expand` and `lift`: the pieces of a user's own reduced model."""

import numpy as np
import pytest
from ufl import TestFunction, TrialFunction, avg, dS, dx, grad, inner, jump

import meshes
import problems
from checks import assert_reduces
from problems import gathered, rough

pytestmark = pytest.mark.ranks(3)


@pytest.fixture(scope="module")
def problem():
    return rough(meshes.square(18), meshes.slanted)


@pytest.fixture(scope="module", params=["exact", "spectral"])
def W(problem, request):
    return problem.space(bubbles=request.param, target=0.07, rho=problem.k, alpha_stab=4.0)


def advection(space):
    return TrialFunction(space).dx(0) * TestFunction(space) * dx


def test_a_form_that_is_not_symmetric_is_reduced_on_either_space(W):
    assert_reduces(W, advection(W))
    assert_reduces(W, advection(W.fine_space))


def test_a_form_with_interior_facet_integrals_is_reduced(W):
    u, v = TrialFunction(W), TestFunction(W)
    assert_reduces(W, inner(jump(grad(u)), avg(grad(v))) * dS)


def test_reduce_does_not_build_the_prolongation(W, monkeypatch):
    def forbidden(basis):
        raise AssertionError("P was built")

    monkeypatch.setattr("dolfinx_acms._coarse.matrices.prolongation_rows", forbidden)
    assert W.reduce(advection(W)).getSize() == (W.dim, W.dim)
    with pytest.raises(AssertionError, match="P was built"):
        W.prolongation()


def test_the_prolongation_has_full_rank_and_vanishes_at_dirichlet_dofs(problem, W):
    P = gathered(W.prolongation())
    y = problems.function(problem.V, problem.V.tabulate_dof_coordinates()[:, 1])
    assert P.shape == (19 * 19, W.dim)
    assert np.linalg.matrix_rank(P) == W.dim
    assert not P[np.isclose(abs(gathered(y.x.petsc_vec) - 0.5), 0.5)].any()


def test_expand_multiplies_by_the_prolongation_and_updates_ghosts(W):
    P = W.prolongation()
    x = P.createVecRight()
    x.array[:] = np.sin(np.arange(*x.getOwnershipRange()))
    u = W.expand(x)
    with_ghosts = u.x.array.copy()
    u.x.scatter_forward()
    assert gathered(u.x.petsc_vec) == pytest.approx(gathered(P) @ gathered(x), abs=1e-12)
    assert np.array_equal(u.x.array, with_ghosts)


def test_a_reduced_model_from_the_pieces_gives_the_solution_without_bubbles(problem):
    W = problem.space(bubbles="none")
    lift = W.lift()
    x = W.reduce(problem.L)
    load = gathered(x) - gathered(W.reduce(problem.a(TestFunction(W), lift)))
    x.array[:] = np.linalg.solve(gathered(W.reduce(problem.a)), load)[slice(*x.getOwnershipRange())]
    expected = problem.solver(W).solve().x.array
    assert W.expand(x).x.array + lift.x.array == pytest.approx(expected, abs=1e-9)


def test_a_reduced_matrix_is_the_callers_own_and_has_the_current_coefficients():
    problem = rough()
    W = problem.space()
    expected = problem.solver(W).solve().x.array
    W.reduce(problem.a).zeroEntries()
    assert problem.solver(W).solve().x.array == pytest.approx(expected, abs=1e-12)
    problem.k.x.array[:] **= 0.5
    assert_reduces(W, problem.a)
