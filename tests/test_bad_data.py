"""Bad numbers and hopeless requests get an error or a warning on every rank, never rubbish."""

import math
import re
import warnings

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc
from ufl import TestFunction, TrialFunction, dx

import dolfinx_acms as acms
import meshes
import problems
from checks import assert_solves, refused
from meshes import IS_LAST_RANK, WORLD
from problems import rough

pytestmark = pytest.mark.ranks(3)


def spoil(function, value, dof=0):
    """Set one value on the last rank alone, and return its place."""
    if IS_LAST_RANK:
        function.x.array[dof] = value
    places = function.function_space.tabulate_dof_coordinates()
    return WORLD.bcast(places[dof, :2] if IS_LAST_RANK else None, root=WORLD.size - 1)


def assert_says_where(caught, place, within=1 / 12):
    said = re.search(r"at \((\S+), (\S+?)[,)]", str(caught.value)).groups()
    assert np.array(said, float) == pytest.approx(place, abs=within)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_one_bad_coefficient_on_one_rank_is_located_at_the_build_and_at_a_solve(value):
    problem = rough()
    W = problem.space()
    original = problem.k.x.array.copy()
    solver = problem.solver(W)
    place = spoil(problem.k, value)
    for call in (problem.space, solver.solve, lambda: W.reduce(problem.a)):
        with refused(ValueError, "NaN or inf") as caught:
            call()
        assert_says_where(caught, place)
    problem.k.x.array[:] = original
    assert problem.error(solver.solve(rtol=1e-8)) < 2e-8


@pytest.mark.parametrize("value", [math.nan, -math.inf])
def test_one_bad_load_on_one_rank_is_located_and_spares_the_last_solution(value):
    problem = rough()
    solver = problem.solver()
    u = solver.solve()
    place = spoil(problem.f, value)
    for options in ({}, {"rtol": 1e-6}, {"load": problems.vector(problem.L)}):
        with refused(ValueError, "NaN or inf") as caught:
            solver.solve(**options)
        assert_says_where(caught, place)
    assert np.isfinite(u.x.array).all()


def test_one_bad_boundary_value_on_one_rank_is_located():
    problem = rough()
    data = fem.Function(problem.V)
    problem = problem.but(bcs=[problems.fixed(problem.V, problems.all_round, data)])
    W = problem.space()
    place = spoil(data, math.nan, problem.bcs[0]._cpp_object.dof_indices()[0][0])
    for call in (problem.solver(W).solve, W.lift):
        with refused(ValueError, "bcs hold NaN or inf") as caught:
            call()
        assert_says_where(caught, place, 1e-5)


def with_spot(value, place=(0.5, 0.5)):
    """A coefficient of 1, but for the cells around one node."""
    problem = rough(contrast=1.0)
    x = problem.k.function_space.tabulate_dof_coordinates()[:, :2]
    problem.k.x.array[abs(x - place).max(axis=1) < 1 / 12] = value
    return problem


@pytest.mark.parametrize("place", [(1 / 2, 1 / 2), (1 / 2, 1 / 3), (1 / 3, 1 / 3)])
def test_a_negative_coefficient_or_a_load_on_a_zero_one_is_located_anywhere(
    place,
):
    with refused(ValueError, "not positive") as caught:
        with_spot(-1.0, place).space()
    assert_says_where(caught, place, 0.3)
    with refused(ValueError, "no stiffness") as caught:
        with_spot(0.0, place).solver().solve()
    assert_says_where(caught, place, 1e-5)


@pytest.mark.parametrize("shift", [15.0, 100.0, 1000.0])  # the least eigenvalue is about pi^2
def test_an_indefinite_form_with_a_positive_diagonal_is_refused(shift):
    problem = rough(meshes.square(24), contrast=1.0)
    W = problem.space()
    mass = TrialFunction(problem.V) * TestFunction(problem.V) * dx
    indefinite = problem.but(a=problem.a + fem.Constant(problem.mesh, -shift) * mass)
    for space in (W, None):
        with refused(ValueError, "not positive"):
            indefinite.solver(space).solve()


SINGULAR = {
    "no condition": lambda: rough().but(bcs=[]),
    "one subdomain": lambda: rough(labels=lambda x: 0 * x[0]).but(bcs=[]),
    "high contrast": lambda: rough(contrast=1e10).but(bcs=[]),
    "free to slide": lambda: rough(
        physics=problems.elasticity, conditions=lambda V: problems.on_rollers(V)[1:]
    ),
    "too small a null space": lambda: rough(physics=problems.elasticity).but(
        bcs=[], nullspace=PETSc.NullSpace().create(constant=True, comm=WORLD)
    ),
}


@pytest.mark.parametrize("make", SINGULAR.values(), ids=SINGULAR)
@pytest.mark.parametrize("options", [{}, {"layers": 0, "vertex_functions": "nodal"}])
@pytest.mark.filterwarnings("ignore:.*do not span the constants")
def test_a_singular_problem_with_an_unbalanced_load_is_refused(make, options):
    problem = make()
    with refused(ValueError, "singular.*nullspace"):
        problem.solver(problem.space(**options)).solve()


def test_a_region_cut_off_by_a_zero_coefficient_is_refused_as_singular():
    problem = rough(contrast=1.0)
    x = problem.k.function_space.tabulate_dof_coordinates()[:, :2]
    problem.k.x.array[np.floor(12 * abs(x - 0.5).max(axis=1)) == 3] = 0  # a ring, one cell wide
    with refused(ValueError, "singular"):
        problem.solver().solve()


def test_a_load_that_is_not_orthogonal_to_the_nullspace_is_refused():
    problem = rough()
    solver = problems.floating(problem).solver()
    with refused(ValueError, "not orthogonal"):
        solver.solve(load=problems.vector(problem.L))
    assert np.isfinite(solver.solve().x.array).all()


def test_an_rtol_that_is_not_reached_is_a_convergence_error():
    problem = rough()
    solver = problem.solver()
    with refused(acms.ConvergenceError, "rtol=1e-09.*2 iterations.*max_it") as caught:
        solver.solve(rtol=1e-9, max_it=2)
    assert isinstance(caught.value, RuntimeError)
    assert problem.error(solver.solve(rtol=1e-9)) < 2e-9


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, acms.ConvergenceError),
        ({"pc_type": "no_such_type"}, ValueError),
    ],
)
def test_a_coarse_solver_that_fails_is_reported(options, error):
    problem = rough()
    W = problem.space()
    with refused(error, "petsc_options"):
        problem.solver(W, petsc_options=options).solve()
    assert_solves(problem, W)


def test_a_subdomain_with_too_long_a_rim_is_refused_before_the_memory_is_taken():
    problem = rough(meshes.square(160), lambda x: np.floor(160 * x[0]) % 2)  # 25,000 rim dofs
    with refused(ValueError, "limit.*smaller subdomains"):
        problem.space()


def test_no_localization_on_a_large_mesh_is_refused_before_the_memory_is_taken():
    problem = rough(meshes.square(270), lambda x: meshes.boxes(x, 90))
    with refused(ValueError, "limit.*layers=1"):
        problem.space(layers=None)


def test_dropped_modes_of_large_eigenvalue_make_the_estimate_warn():
    problem = problems.channelled(1e6)
    solver = problem.solver(problem.space(alpha_stab=math.inf))
    solver.solve()
    with pytest.warns(UserWarning, match="cannot be trusted.*alpha_stab") as caught:
        solver.estimate_error()
    assert caught[0].filename == __file__


def test_an_rtol_below_the_rounding_floor_warns():
    problem = with_spot(1e12)
    with pytest.warns(UserWarning, match="rtol=1e-08 cannot be trusted.*rounding floor"):
        problem.solver().solve(rtol=1e-8)


@pytest.mark.parametrize("contrast", [1e12, 1e16, 1e20])
def test_an_extreme_contrast_is_solved_or_reported(contrast):
    # A spot of contrast 1e8 is already a perfect conductor, to 1e-8, and still well resolved.
    limit = with_spot(1e8).fine.x.array
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            u = with_spot(contrast).solver().solve(rtol=1e-6)
        except (ValueError, acms.ConvergenceError) as error:
            caught.append(error)
        else:
            assert np.isfinite(u.x.array).all()
    assert caught or u.x.array == pytest.approx(limit, abs=1e-5)


def test_a_mass_term_in_the_wrong_units_warns():
    problem = rough()
    problem.k.x.array[:] *= 1e-12
    with pytest.warns(UserWarning, match="rho and target.*wrong units"):
        problem.space(target=0.3)


@pytest.mark.parametrize("kind", ["nodal", "linear"])
def test_localized_functions_that_miss_the_constants_warn_of_data_and_of_a_nullspace(kind):
    for problem in (rough(), problems.floating(rough())):
        with pytest.warns(UserWarning, match="do not span the constants"):
            problem.solver(problem.space(vertex_functions=kind)).solve()
