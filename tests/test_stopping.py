"""Errors that the energy norm does not show: in soft regions, thin bodies and tiny fluxes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_acms as acms
from drop_in import diffusion, direct, elasticity, fix, gap, in_cells, peak, square, within
from meshes import WORLD
from spies import warnings_given

pytestmark = pytest.mark.ranks(2, 3)

CLAY = within((0.5, 0.5), 0.25)


def test_a_source_in_clay_is_resolved_by_every_kind_of_solve():
    V, u, v = square(48)
    k, rate = in_cells(V, lambda x: np.where(CLAY(x), 1e-12, 1.0)), in_cells(V, 0.0)
    a, L, bcs = diffusion(k, u, v), rate * v * ufl.dx, [fix(V, 1), fix(V, 0, 0, 1)]
    problem = acms.LinearProblem(a, L, bcs=bcs)
    before = problem.solve().copy()
    rate.interpolate(lambda x: 1e-11 * CLAY(x))
    exact = direct(a, L, bcs=bcs).solve()
    centre = acms.point_loads(V, [(0.5, 0.5)])
    in_a_space = acms.LinearProblem(a, L, space=acms.ACMSSpace(a, 16, bcs=bcs), rtol=1e-6)
    for solver in (problem, in_a_space):
        assert gap(solver.solve(), exact) < 1e-5
        assert gap(solver.solve(guess=before), exact) < 1e-5
        assert gap(solver.solve_many([L])[0], exact) < 1e-5
        expected = centre.createVecRight()
        centre.multTranspose(exact.x.petsc_vec, expected)
        assert solver.responses([L], centre)[0, 0] == pytest.approx(expected.sum(), abs=1e-5)
    problem.solve()
    assert problem.iterations == 0  # for the same load


def test_a_lens_that_floats_in_clay_is_right_or_warns():
    V, u, v = square(48)
    lens = within((0.55, 0.55), 0.05)
    k = in_cells(V, lambda x: np.where(CLAY(x) & ~lens(x), 1e-8, 1.1234567))
    a, L, bcs = diffusion(k, u, v), in_cells(V, 0.0) * v * ufl.dx, [fix(V, 1), fix(V, 0, 0, 1)]
    limit = direct(a, L, bcs=bcs).solve()
    k.x.array[k.x.array < 1] = 1e-14
    with warnings_given() as warnings:
        solution = acms.LinearProblem(a, L, bcs=bcs).solve()
    assert gap(solution, limit) < 1e-5 or "rounding floor" in warnings[0]


def test_short_steps_from_a_steady_state_warm_as_they_should():
    V, u, v = square(32)
    k = in_cells(V, lambda x: np.where(CLAY(x), 1e-8, 1.0))
    mass, heater = in_cells(V, 0.0), in_cells(V, 0.0)
    old = fem.Function(V)
    a, L = mass * u * v * ufl.dx + diffusion(k, u, v), (mass * old + heater) * v * ufl.dx
    bcs = [fix(V, 100), fix(V, 0, 0, 1)]
    steady = direct(a, L, bcs=bcs).solve().x.array.copy()
    mass.x.array[:] = 1e5
    heater.interpolate(CLAY)
    rises = []
    for problem in (acms.LinearProblem(a, L, bcs=bcs), direct(a, L, bcs=bcs)):
        old.x.array[:] = steady
        for _ in range(20):
            old.x.array[:] = problem.solve().x.array
        rises.append(old.x.array - steady)
    assert peak(rises[1]) > 2e-4  # the heater's rate times the time
    assert peak(rises[0] - rises[1]) < 1e-3 * peak(rises[1])


def steel_plate(thickness, cells, sides):
    corners = [[0, 0, 0], [1, 1, thickness]]
    mesh = dmesh.create_box(WORLD, corners, [cells, cells, 1], dmesh.CellType.hexahedron)
    V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = elasticity(fem.Constant(mesh, 2e11), u, v), fem.Constant(mesh, -7.8e4) * v[2] * ufl.dx
    return a, L, [fix(V, 0, *side) for side in sides]


def test_a_thin_plate_is_not_taken_for_a_rigid_motion():
    a, L, bcs = steel_plate(5e-4, 10, [(0, 0), (0, 1), (1, 0), (1, 1)])
    with warnings_given() as warnings:
        u = acms.LinearProblem(a, L, bcs=bcs).solve()
    assert all("rounding floor" in text for text in warnings)
    assert gap(u, direct(a, L, bcs=bcs).solve()) < (1e-3 if warnings else 1e-4)


def test_a_thin_cantilever_is_not_singular():
    a, L, bcs = steel_plate(1e-3, 12, [(0, 0)])
    with pytest.warns(UserWarning, match="rounding floor"):
        u = acms.LinearProblem(a, L, bcs=bcs).solve()
    assert peak(u) == pytest.approx(0.54, rel=0.02)


@pytest.mark.parametrize("weight", [1e-8, 0.0])
def test_a_turned_support_hides_no_strain(weight):
    V, u, v = square(40, (2,))
    a, L = elasticity(in_cells(V, 1.0), u, v), in_cells(V, weight) * v[1] * ufl.dx
    turn = fem.Function(V)
    turn.interpolate(lambda x: 0.01 * np.vstack([-x[1], x[0]]))
    bcs = [fem.dirichletbc(turn, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)))]
    with warnings_given() as warnings:
        strain = acms.LinearProblem(a, L, bcs=bcs).solve().x.array - turn.x.array
    exact = direct(a, L, bcs=[fix(V, 0)]).solve()
    assert peak(strain - exact.x.array) <= 1e-5 * peak(exact) + 1e-13
    assert weight or not warnings


@pytest.mark.parametrize("solver", ["mg", "cholesky"])
def test_the_flux_through_a_seal_is_the_same_on_both_sides(solver):
    V, u, v = square(60)
    k = in_cells(V, lambda x: np.where(abs(x[0] - 0.5) < 0.1, 1e-12, 1.0))
    a, L, bcs = diffusion(k, u, v), in_cells(V, 0.0) * v * ufl.dx, [fix(V, 1), fix(V, 0, 0, 1)]
    W = acms.ACMSSpace(a, acms.box_subdomains(V.mesh, (8, 8)), bcs=bcs, sources="smooth")
    problem = acms.LinearProblem(a, L, space=W, petsc_options={"pc_type": solver})
    problem.solve()
    assert [problem.reaction(bc) / 5e-12 for bc in bcs] == pytest.approx([1, -1], rel=5e-3)


def test_a_body_cools_through_the_denormal_numbers_without_a_warning():
    V, u, v = square(24)
    mass, old = in_cells(V, 1e-6), fem.Function(V)
    old.x.array[:] = 1.0
    a = mass * u * v * ufl.dx + diffusion(in_cells(V, 1.0), u, v)
    L = (mass * old + in_cells(V, 0.0)) * v * ufl.dx
    problem = acms.LinearProblem(a, L, bcs=[fix(V, 0), fix(V, 0, 0, 1)])
    peaks = []
    for _ in range(50):
        old.x.array[:] = problem.solve().x.array
        peaks.append(peak(old))
    assert np.divide(peaks[5:40], peaks[6:41]) == pytest.approx(np.pi**2 * 1e6, rel=0.01)
    assert peaks[-1] == 0
