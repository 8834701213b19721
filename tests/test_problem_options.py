"""`rtol`, `warn_above`, `guess` and `space` of a problem, and a problem with a space of its own."""

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_acms as acms
import meshes
import problems
from checks import refused
from direct import whole
from meshes import IS_LAST_RANK
from problems import function, rough
from spies import warnings_given

pytestmark = pytest.mark.ranks(2)


def test_a_problem_without_a_space_builds_one_and_gives_the_fine_solution():
    problem = rough(meshes.square(48))
    u = fem.Function(problem.V)
    solver = problem.own_solver(u=u, petsc_options={"ksp_type": "preonly", "pc_type": "none"})
    assert solver.solve() is u
    assert problem.error(u) < 1e-6
    assert 0 < solver.iterations < 25
    assert solver.estimate_error().relative == pytest.approx(problem.error(u), rel=0.7)
    assert isinstance(solver.space, acms.ACMSSpace)
    assert solver.space.fine_space is problem.V
    assert solver.space.num_subdomains > 1


def test_the_space_of_a_problem_is_the_one_that_it_was_given():
    problem = rough()
    W = problem.space()
    assert problem.solver(W).space is W


@pytest.mark.parametrize("make", [problems.Problem.solver, problems.Problem.own_solver])
def test_the_tolerance_of_a_problem_holds_where_a_solve_gives_none(make):
    problem = rough(meshes.square(48))
    assert 1e-6 < problem.error(make(problem, rtol=1e-3).solve()) < 1e-3
    assert problem.error(make(problem, rtol=1e-3).solve(rtol=1e-9)) < 1e-9
    assert problem.error(make(problem, rtol=1e-9).solve_many([problem.L])[0]) < 1e-9


@pytest.mark.parametrize("physics", [problems.diffusion, problems.elasticity])
def test_a_problem_with_its_own_space_takes_a_null_space(physics):
    problem = problems.floating(rough(meshes.square(36), physics=physics))
    solver = problem.own_solver()
    for _ in range(2):
        u = solver.solve()
        assert problem.but().error(u) < 1e-6
        projected = u.x.petsc_vec.copy()
        problem.nullspace.remove(projected)
        assert (projected - u.x.petsc_vec).norm() < 1e-10 * projected.norm()
        problem.k.x.array[:] *= 1 + 9 * meshes.noise(problem.mesh, 5)
    with pytest.warns(UserWarning, match="Pieces that nothing holds: 1,"):
        u = problem.but(nullspace=None).own_solver().solve()
    assert whole(u) == pytest.approx(whole(solver.solve()), abs=1e-5 * abs(whole(u)).max())


def test_a_problem_with_its_own_space_starts_from_its_last_solution():
    problem = rough(meshes.square(48))
    solver = problem.own_solver()
    solver.solve()
    first = solver.iterations
    problem.f.x.array[:] *= 1.0001
    assert problem.but().error(solver.solve()) < 1e-6
    assert solver.iterations <= 2 / 3 * first  # the change is resolved to three digits, not six
    problem.f.x.array[:] *= 1e9
    solver.solve()
    problem.f.x.array[:] *= -1e-9
    assert problem.but().error(solver.solve()) < 1e-6
    assert solver.iterations <= first + 1


def test_a_good_guess_saves_iterations_and_a_bad_one_costs_none():
    problem = rough(meshes.square(24), conditions=lambda V: problems.end_to_end(V, inlet=7.0))
    solver = problem.solver(rtol=1e-8)
    solver.solve()
    unaided = solver.iterations
    exact = problem.fine.x.array.copy()

    assert problem.error(solver.solve(guess=problem.fine)) < 1e-8
    assert solver.iterations == 0
    assert np.array_equal(problem.fine.x.array, exact)

    wrong_on_the_boundary = function(problem.V, exact * (1 + 1e-6))
    assert problem.error(solver.solve(guess=wrong_on_the_boundary)) < 1e-8
    assert 0 < solver.iterations < unaided

    noise = 1e12 * np.sin(1e3 * problem.V.tabulate_dof_coordinates() @ [1, 2, 3])
    assert problem.error(solver.solve(guess=function(problem.V, noise))) < 1e-8
    assert solver.iterations == unaided

    assert problem.error(solver.solve(guess=solver.u)) < 1e-8
    assert solver.iterations <= 1


def test_a_guess_does_not_change_a_solve_without_a_tolerance():
    problem = rough()
    solver = problem.solver()
    plain = whole(solver.solve())
    assert np.array_equal(whole(solver.solve(guess=problem.fine)), plain)


def test_a_solve_warns_when_its_error_is_above_warn_above():
    problem = rough(meshes.square(24), conditions=problems.zero_all_round)
    W = problem.space()
    error = problem.error(problem.solver(W).solve())
    assert error > 0.07
    for solve in (lambda p: p.solve(), lambda p: p.solve_many([problem.L])):
        with pytest.warns(UserWarning, match="warn_above=0.05.*rtol.*sources"):
            solve(acms.LinearProblem(problem.a, problem.L, space=W))
    with pytest.warns(UserWarning, match="warn_above"):
        problem.solver(W, warn_above=error / 1.4).responses([problem.L])
    with warnings_given() as warnings:
        problem.solver(W, warn_above=1.4 * error).solve()
        problem.solver(W, warn_above=1e-9).solve(rtol=1e-2)
    assert not warnings


@pytest.mark.parametrize("options", [{"alpha_stab": np.inf}, {"bubbles": "none"}], ids=str)
def test_a_solve_warns_of_errors_that_the_edges_do_not_show(options):
    problem = problems.channelled(1e6, n=48, boxes=4)
    W = problem.space(sources=problem.L, **options)
    error = problem.error(problem.solver(W).solve())
    with pytest.warns(UserWarning, match="warn_above"):
        problem.solver(W, warn_above=error / 2.5).solve()


@pytest.mark.parametrize("name", ["rtol", "warn_above"])
def test_bad_tolerances_are_refused(name):
    problem = rough()
    W = problem.space()
    for value in (0, -1e-3, np.nan, np.inf):
        with refused(ValueError, name):
            problem.solver(W, **{name: value})
    for value in ("1e-3", True, [0.1]):
        with refused(TypeError, name):
            problem.own_solver(**{name: value})


def test_bad_guesses_and_loads_are_refused_and_the_problem_still_works():
    problem = rough()
    solver = problem.solver(rtol=1e-9)
    size = problem.V.dofmap.index_map.size_local
    with refused(TypeError, "guess"):
        solver.solve(guess=problem.fine.x.array)
    with refused(ValueError, "guess"):
        solver.solve(guess=problem.k)
    with refused(ValueError, "guess holds NaN"):
        solver.solve(guess=function(problem.V, np.nan if IS_LAST_RANK else 0.0))
    for load in (np.ones(size + IS_LAST_RANK), np.ones((size, 1)), problem.a, PETSc.Vec()):
        with refused(ValueError, "load"):
            solver.solve(load=load)
    for load in ([1.0] * size, np.ones(size, complex), problem.fine, fem.form(problem.L)):
        with refused(TypeError, "load"):
            solver.solve(load=load)
    with refused(ValueError, "load holds NaN or inf at"):
        solver.solve(load=np.full(size, np.inf if IS_LAST_RANK else 1.0))
    assert problem.error(solver.solve()) < 1e-9


def test_bad_sources_entity_maps_and_update_flags_are_refused():
    problem = rough()
    size = problem.V.dofmap.index_map.size_local
    for sources in ("rough", ["smooth", "wells"], problem.a, np.ones(size + 1)):
        with refused(ValueError, "sources"):
            problem.space(sources=sources)
    with refused(ValueError, "sources holds NaN"):
        problem.space(sources=np.full(size, np.nan if IS_LAST_RANK else 1.0))
    for sources in (1.0, True, [None], problem.f):
        with refused(TypeError, "sources"):
            problem.space(sources=sources)
    for make in (problem.space, problem.own_solver):
        with refused(TypeError, "entity_maps"):
            make(entity_maps=3)
    with refused(TypeError, "update"):
        acms.Preconditioner(problem.space(), update="yes")


def test_a_coefficient_may_get_its_values_after_the_problem_is_made():
    problem = rough()
    values = problem.k.x.array.copy()
    problem.k.x.array[:] = 0
    solver = problem.own_solver()
    problem.k.x.array[:] = values
    assert problem.error(solver.solve()) < 1e-6
