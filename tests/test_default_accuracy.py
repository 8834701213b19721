"""The default space on SPE10, against the direct solve. benchmarks/ has all 85 layers."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from ufl import TestFunction, ds, dx

import dolfinx_acms as acms
import meshes
import problems


def assert_accurate(problem, W, limit, most_iterations=11):
    solver = acms.LinearProblem(problem.a, problem.L, space=W, bcs=problem.bcs)
    error = problem.error(solver.solve())
    assert error < limit
    assert 0.8 < solver.estimate_error().relative / error < 1.25
    assert problem.error(solver.solve(rtol=1e-8)) < 2e-8
    assert solver.iterations <= most_iterations


@pytest.mark.parametrize("layer", [4, 39, 84])
def test_smooth_loads_and_a_pressure_drop_are_within_one_percent(layer):
    problem = problems.spe10(layer, source=True)
    W = acms.ACMSSpace(problem.a, bcs=problem.bcs)
    assert W.dim < 0.02 * 53361
    v = TestFunction(problem.V)
    x, y = ufl.SpatialCoordinate(problem.mesh)
    sine = ufl.sin(np.pi * x / 1200) * ufl.sin(2 * np.pi * y / 2200)
    assert_accurate(problem, W, 0.01)
    assert_accurate(problem.but(L=sine * v * dx), W, 0.015)
    assert_accurate(problem.but(L=ufl.conditional(x < 1e-6, 1, 0) * v * ds), W, 0.01)
    problem.f.x.array[:] = 0
    assert_accurate(problem.but(bcs=problems.end_to_end(problem.V, length=2200)), W, 0.01)


@pytest.mark.ranks(2, 3)
def test_a_well_is_within_one_percent_once_it_is_among_the_sources():
    problem = problems.spe10(68, source=True)
    x = problem.f.function_space.tabulate_dof_coordinates()
    problem.f.x.array[:] = np.hypot(x[:, 0] - 433, x[:, 1] - 1012) < 5
    untold = problem.solver(acms.ACMSSpace(problem.a, bcs=problem.bcs))
    assert problem.error(untold.solve()) > 0.01
    told = acms.ACMSSpace(problem.a, bcs=problem.bcs, sources=["smooth", problem.L])
    assert_accurate(problem, told, 0.01)


def quadratic():
    return problems.spe10(68, source=True, degree=2)


def solid():
    k = problems.spe10_permeability()[39:63, :24, :24]
    mesh = dmesh.create_unit_cube(meshes.WORLD, 24, 24, 24, dmesh.CellType.hexahedron)
    return problems.on_grid(mesh, k, 100.0, (3, 3, 3))


def elastic():
    k = np.where(problems.spe10_permeability()[35, :60] > 100, 1e4, 1.0)
    return problems.on_grid(meshes.square(120), k, 1.0, (6, 6), physics=problems.elasticity)


@pytest.mark.parametrize("make", [quadratic, solid, elastic])
def test_other_elements_dimensions_and_equations_are_within_one_percent_too(make):
    problem = make()
    assert_accurate(problem, acms.ACMSSpace(problem.a, bcs=problem.bcs), 0.01)
