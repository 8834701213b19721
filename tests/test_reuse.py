"""One space serves other loads, other forms and changing data."""

from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
import meshes
import problems
from checks import assert_galerkin
from problems import rough

pytestmark = pytest.mark.ranks(2)


@contextmanager
def matrix_work():
    """Count the assemblies and factorizations that PETSc logs, and the calls to cut out blocks."""
    PETSc.Log.begin()
    names = ["MatAssemblyEnd", "MatCholFctrNum", "MatLUFactorNum", "MatCreateSubMats"]

    def so_far():
        return Counter({name: PETSc.Log.Event(name).getPerfInfo()["count"] for name in names})

    before = so_far()
    work = Counter()
    yield work
    work.update(so_far() - before)


def assert_current(problem, W, solver):
    """Assert that a solver answers for the present data, with and without `rtol`."""
    problem = problem.but()
    assert_galerkin(problem, W, solver.solve())
    assert problem.error(solver.solve(rtol=1e-9)) < 2e-9


def test_new_loads_and_dirichlet_values_cost_no_assembly_or_factorization():
    problem = rough()
    inlet = fem.Constant(problem.mesh, 1.0)
    problem = problem.but(bcs=problems.end_to_end(problem.V, inlet=inlet))
    solver = problem.solver()
    load = problems.vector(problem.L)
    first = solver.solve(rtol=1e-6).x.array.copy()
    with matrix_work() as work:
        problem.f.x.array[:] *= 3
        inlet.value = 3.0
        assert solver.solve(rtol=1e-6).x.array == pytest.approx(3 * first, abs=1e-9)
        solver.solve(load=load)
        solver.estimate_error()
    assert not work

    with matrix_work() as work:
        problem.k.x.array[:] *= 2
        solver.solve()
    assert work["MatAssemblyEnd"] > 0
    assert work["MatCholFctrNum"] > 0


def test_a_coefficient_changed_in_one_cell_of_one_rank_is_noticed_and_so_is_its_return():
    problem = rough()
    W = problem.space()
    solver = problem.solver(W)
    original = problem.k.x.array.copy()
    first = solver.solve().x.array.copy()
    if meshes.IS_LAST_RANK:
        problem.k.x.array[5] *= 4
    assert_current(problem, W, solver)
    assert_current(problem, W, problem.solver(W))
    problem.k.x.array[:] = original
    assert solver.solve().x.array == pytest.approx(first, abs=1e-12)


def test_a_moved_mesh_is_noticed():
    problem = rough()
    W = problem.space()
    solver = problem.solver(W)
    solver.solve()
    problem.mesh.geometry.x[:, 0] *= 1.5
    assert_current(problem, W, solver)


def test_a_changed_constant_in_another_form_is_noticed():
    problem = rough()
    W = problem.space()
    rate = fem.Constant(problem.mesh, 10.0)
    problem = problem.but(
        a=problem.a + rate * TrialFunction(problem.V) * TestFunction(problem.V) * dx
    )
    solver = problem.solver(W)
    for rate.value in (10.0, 3000.0, 0.0):
        assert_current(problem, W, solver)


def test_changed_dirichlet_functions_reach_the_lift_and_the_solution():
    problem = rough(labels=meshes.slanted)
    data = fem.Function(problem.V)
    problem = problem.but(bcs=[problems.fixed(problem.V, problems.all_round, data)])
    W = problem.space()
    solver = problem.solver(W)
    assert not W.lift().x.array.any()
    for profile in (lambda x: x[0], lambda x: np.sin(5 * x[1])):
        data.interpolate(profile)
        assert_current(problem, W, solver)
        x = problem.V.tabulate_dof_coordinates()[:, :2]
        outer = np.isclose(abs(x - 0.5), 0.5).any(axis=1)
        assert W.lift().x.array[outer] == pytest.approx(data.x.array[outer])


def test_other_conditions_on_the_same_dofs_replace_those_of_the_space():
    problem = rough()
    W = problem.space()
    other = problem.but(bcs=problems.end_to_end(problem.V, inlet=-4.0))
    assert_current(other, W, other.solver(W, bcs=other.bcs))
    assert_current(problem, W, problem.solver(W))


def test_an_assembled_load_replaces_the_form_for_one_solve_and_is_not_changed():
    problem = rough()
    solver = problem.solver()
    load = problems.vector(problem.L)
    expected = solver.solve().x.array.copy()
    for bc in problem.bcs:
        dofs, owned = bc._cpp_object.dof_indices()
        load.array[dofs[:owned]] = 1e30  # to be ignored
    given = load.array.copy()
    problem.f.x.array[:] = 0
    assert solver.solve(load=load).x.array == pytest.approx(expected, abs=1e-12)
    assert problem.error(solver.solve()) < 0.1
    assert np.array_equal(load.array, given)


def test_forms_on_the_multiscale_space_solve_in_that_very_space():
    problem = rough()
    spaces = [problem.space(layers=0), problem.space(layers=None)]
    forms = [
        (problem.k * inner(grad(u), grad(v)) * dx, problem.f * v * dx)
        for u, v in ((TrialFunction(W), TestFunction(W)) for W in spaces)
    ]
    for W, (a, L) in zip(spaces, forms, strict=True):
        u = acms.LinearProblem(a, L, warn_above=None).solve()
        assert u.function_space == problem.V
        assert u.x.array == pytest.approx(problem.solver(W).solve().x.array, abs=1e-12)


def test_the_solution_goes_into_the_given_function():
    problem = rough()
    W = problem.space()
    u = fem.Function(problem.V)
    assert problem.solver(W, u=u).solve() is u
    assert_galerkin(problem, W, u)


def test_an_iterative_coarse_solver_gives_the_same_solution():
    problem = rough()
    W = problem.space()
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
    with matrix_work() as work:
        u = problem.solver(W, petsc_options=options, petsc_options_prefix="coarse_").solve()
    assert not work["MatCholFctrNum"]
    assert_galerkin(problem, W, u)
    assert not PETSc.Options().hasName("coarse_ksp_type")
