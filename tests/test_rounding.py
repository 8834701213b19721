"""The limits of double precision: a floating channel at extreme contrast, and extreme units."""

import warnings

import numpy as np
import pytest
from dolfinx import mesh as dmesh

import dolfinx_acms as acms
from checks import assert_galerkin
from meshes import WORLD, islands, square
from problems import diffusion, floating, function, per_cell, rough, zero_all_round

N = 256


def floating_channel(mesh, contrast):
    y, x = (np.mgrid[:N, :N] + 0.5) / N
    inside = (abs(x - 0.5 - 0.1 * np.sin(7 * y)) < 0.03) & (abs(y - 0.5) < 0.35)
    k = acms.cell_field(mesh, np.where(inside, 1.1234567 * contrast, 1.0))
    return diffusion(k, per_cell(mesh, 1.0), acms.box_subdomains(mesh, (8, 8)))


@pytest.mark.ranks(2)
def test_rounding_in_a_uniform_stiff_region_does_not_add_up():
    mesh = dmesh.create_unit_square(WORLD, N, N)
    limit, extreme = floating_channel(mesh, 1e7), floating_channel(mesh, 1e12)
    with pytest.warns(UserWarning, match="rounding floor"):
        u = extreme.solver().solve(rtol=1e-6)
    # From 1e7 on the true solution moves by less than 1e-6. Rounding that adds up gives 3e-2.
    difference = function(limit.V, u.x.array - limit.fine.x.array)
    assert difference.x.petsc_vec.norm() < 5e-3 * limit.fine.x.petsc_vec.norm()


def test_a_one_shot_solution_warns_when_rounding_shows_in_it():
    problem = floating_channel(dmesh.create_unit_square(WORLD, N, N), 1e12)
    with pytest.warns(UserWarning, match="The solution cannot be trusted below the rounding floor"):
        problem.solver().solve()


@pytest.mark.parametrize("unit", [1e-18, 1.0, 1e12, 1e100])
def test_a_load_of_any_size_is_solved_or_warns(unit):
    problem = floating_channel(dmesh.create_unit_square(WORLD, 48, 48), 1e4)
    problem = problem.but(bcs=zero_all_round(problem.V))
    exact = problem.fine.x.array
    problem.k.x.array[:] *= unit
    solver = problem.own_solver()
    for exponent in (-200, -170, -160, -155, -150, -140, -100, 0, 100, 170):
        problem.f.x.array[:] = load = 10.0**exponent
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                u = solver.solve().x.array
            except acms.ConvergenceError:
                assert exponent > 100
                continue
        if any("range of double precision" in str(each.message) for each in caught):
            assert abs(exponent) >= 100
        else:
            assert u / load * unit == pytest.approx(exact, abs=1e-5 * exact.max()), exponent


@pytest.mark.ranks(2)
def test_a_coarse_space_of_null_vectors_alone_is_not_judged_by_the_sign_of_rounding():
    mesh = square()
    for seed in range(20):
        problem = floating(rough(mesh, lambda x: islands(x) == 4, contrast=10.0, seed=seed))
        W = problem.space(sources=())
        assert W.dim == 1
        assert_galerkin(problem, W, problem.solver(W, warn_above=None).solve())
