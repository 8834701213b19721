"""Ordinary programs on which a multiscale method easily goes wrong, each with its right result."""

import re
import signal

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.testing import assert_allclose
from petsc4py import PETSc
from scipy.ndimage import gaussian_filter
from ufl import TestFunction, TrialFunction, ds, dx, grad, inner

import dolfinx_acms as acms
import meshes
import problems
from checks import refused
from direct import Direct, whole
from dolfinx_acms._algebra.solver import Solver
from launch import spe10_model
from meshes import WORLD
from problems import diffusion, end_to_end, fixed, gathered, per_cell, rough, side
from spies import Calls, warnings_given


def lognormal(n, seed):
    """Return a correlated field whose logarithm has a standard deviation of 2."""
    noise = gaussian_filter(np.random.default_rng(seed).standard_normal((n, n)), 3)
    return np.exp(2 * (noise - noise.mean()) / noise.std())


def on_field(n, values, source=0.0, conditions=end_to_end):
    """Return a problem on the unit square that leaves the subdomains to the package."""
    mesh = meshes.square(n)
    return diffusion(acms.cell_field(mesh, values), per_cell(mesh, source), None, conditions)


def speckled(low, high, n=16):
    return 10 ** np.random.default_rng(0).uniform(low, high, (n, n))


def on_layer(layer, inlet=1.0):
    mesh = dmesh.create_rectangle(WORLD, [(0, 0), (1200, 2200)], (60, 220))
    k = acms.cell_field(mesh, problems.spe10_permeability()[layer - 1])
    return diffusion(k, per_cell(mesh, 0.0), None, lambda V: end_to_end(V, 1, 2200, inlet))


def checked(problem, **options):
    return problem.solver(warn_above=0.05, **options)


def held_by(problem, measure, weight, ambient):
    """Return the problem with weight * (u - ambient) as its only support."""
    u, v = TrialFunction(problem.V), TestFunction(problem.V)
    a, L = problem.a + weight * u * v * measure, problem.L + weight * ambient * v * measure
    return problem.but(a=a, L=L, bcs=[])


@pytest.mark.parametrize("n", [12, 24, 48, 96])
def test_poisson_with_a_local_source_is_within_five_percent_or_warns(n):
    problem = on_field(n, [[1.0]], conditions=problems.zero_all_round)
    problem.f.interpolate(lambda x: np.exp(-100 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)))
    with warnings_given() as warnings:
        u = checked(problem).solve()
    assert problem.error(u) < 0.05 or "warn_above" in warnings[0]


@pytest.mark.ranks(3)
@pytest.mark.parametrize("measure", [ds, dx], ids=["Robin", "mass"])
@pytest.mark.parametrize("rock", [np.ones((1, 1)), speckled(-6, 0)], ids=["uniform", "rough"])
def test_a_body_at_rest_stays_at_293_kelvin_and_nothing_warns(rock, measure):
    problem = on_field(64, rock)
    weight = fem.Constant(problem.mesh, 1.0)
    problem = held_by(problem, measure, weight, fem.Constant(problem.mesh, 293.0))
    for weight.value in (1.0, 1e3):
        for solver in (checked(problem), problem.own_solver()):
            assert_allclose(whole(solver.solve()), 293, rtol=1e-12)
            assert solver.estimate_error().relative == 0


@pytest.mark.ranks(3)
@pytest.mark.parametrize(("stiffness", "base"), [(1.0, 300.0), (1e6, 0.0), (1e12, 0.0)])
def test_a_stiff_boundary_term_hides_no_error(stiffness, base):
    plain = on_field(48, speckled(-6, 0))
    head = fem.Function(plain.V)
    head.interpolate(lambda x: base + 1 - x[0])
    problem = held_by(plain, ds, fem.Constant(plain.mesh, stiffness), head)
    direct = Direct(problem.a)
    exact = direct.solve(problem.L)
    solver = problem.solver()
    error = direct.error(whole(solver.solve()), exact)
    assert solver.estimate_error().relative == pytest.approx(error, rel=0.3)
    for rtol in (1e-4, 1e-7):
        assert direct.error(whole(solver.solve(rtol=rtol)), exact) < rtol


@pytest.mark.ranks(3)
@pytest.mark.parametrize("rtol", [None, 1e-4])
def test_time_steps_from_an_absolute_pressure_give_the_same_drawdown(rtol):
    stiffness = on_field(48, 1e-11 * speckled(-3, 0))
    stiffness.f.interpolate(lambda x: -1e-3 * (np.hypot(x[0] - 0.4, x[1] - 0.5) < 0.05))
    old = fem.Function(stiffness.V)
    step = held_by(stiffness, dx, fem.Constant(old.function_space.mesh, 1e-10), old)

    def after_ten_steps(start, solve):
        old.x.array[:] = start
        for _ in range(10):
            old.x.array[:] = solve().x.array
        return whole(old) - start

    exact = after_ten_steps(0.0, lambda: step.but().fine)
    solve = step.solver(rtol=rtol).solve
    from_zero = after_ten_steps(0.0, solve)
    assert_allclose(after_ten_steps(3e7, solve), from_zero, atol=1e-9 * abs(exact).max())
    if rtol:  # else the errors of the steps add up
        assert_allclose(from_zero, exact, atol=1e-3 * abs(exact).max())


@pytest.mark.parametrize("contrast", [1e8, 1e11])
def test_an_offset_costs_no_digits_and_what_rounding_spoils_is_reported(contrast):
    is_inside = abs(np.arange(25) % 5 - 2) < 2
    problem = on_field(50, np.where(np.outer(is_inside, is_inside), contrast, 1.0))
    V = problem.V
    direct = Direct(problem.a, end_to_end(V, inlet=1e3))
    exact = direct.solve(problem.L)
    raised = problem.but(bcs=[fixed(V, side(1, 0), 3e7 + 1e3), fixed(V, side(1, 1), 3e7)])
    with warnings_given() as warnings:
        u = whole(raised.solver().solve(rtol=1e-6))
    assert_allclose(u - 3e7, exact, atol=1e3 * 1e-13 * contrast)
    assert direct.error(u, exact, 3e7) < 1e-6 or "rounding" in warnings[0]


@pytest.mark.ranks(3)
def test_inflow_and_outflow_of_the_default_solve_are_the_fine_flow_rate():
    problem = on_layer(68)
    solver = checked(problem)
    solver.solve()
    inflow, outflow = map(solver.reaction, problem.bcs)
    assert inflow == pytest.approx(problem.norm(problem.fine) ** 2, rel=3e-4)
    assert outflow == pytest.approx(-inflow, rel=1e-9)


def assert_warns_until_updated(problem, solver):
    with pytest.warns(UserWarning, match=r"update\(\)"):
        solver.solve()
    assert solver.space.update() > 0
    problem = problem.but()
    assert problem.error(solver.solve()) < 1.5 * problem.error(problem.solver().solve())


@pytest.mark.ranks(3)
def test_a_new_random_sample_warns_until_the_space_is_updated():
    problem = on_field(64, lognormal(64, seed=0))
    solver = checked(problem)
    sample = lognormal(64, seed=1)
    problem.k.x.array[:] = acms.cell_field(problem.mesh, sample).x.array
    assert_warns_until_updated(problem, solver)


@pytest.mark.parametrize("factor", [1e-2, 1e-4, 1e-8])
def test_a_new_seal_beside_a_subdomain_warns_until_the_space_is_updated(factor):
    problem = on_field(64, speckled(0, 2))
    problem.subdomains = acms.box_subdomains(problem.mesh, (4, 4))
    solver = checked(problem)
    height = meshes.cell_centres(problem.mesh)[1]
    problem.k.x.array[(height > 0.5) & (height < 0.5 + 1 / 64)] *= factor
    assert_warns_until_updated(problem, solver)


def test_a_tolerance_that_is_met_in_a_stale_space_does_not_warn():
    problem = on_layer(68)
    solver = checked(problem)
    problem.k.x.array[:] = acms.cell_field(problem.mesh, problems.spe10_permeability()[39]).x.array
    assert problem.error(solver.solve(rtol=1e-6)) < 1e-6


def test_spectral_bubbles_warn_if_there_are_none_and_find_eigenvalues_by_the_rule():
    problem = on_field(32, speckled(0, 6, 8), conditions=lambda V: [fixed(V, side(0, 0), 0.0)])
    mass = TrialFunction(problem.V) * TestFunction(problem.V) * dx
    direct = Direct(problem.a, problem.bcs)
    free = np.ix_(direct.free, direct.free)
    pencil = [direct.K.toarray()[free], Direct(mass).K.toarray()[free]]
    exact = scipy.linalg.eigvalsh(*pencil, subset_by_index=(0, 4))
    with pytest.warns(UserWarning, match="adds no function"):
        problem.space(bubbles="spectral", target=1.0)
    W = problem.space(bubbles="spectral", target=0.2 / np.sqrt(exact[-1]))
    reduced = scipy.linalg.eigvalsh(gathered(W.reduce(problem.a)), gathered(W.reduce(mass)))
    assert_allclose(reduced[:5], exact, rtol=0.02)


@pytest.mark.ranks(3)
def test_a_problem_sees_an_edit_in_a_list_of_regions():
    def cells(where):
        return np.flatnonzero(where(x[: meshes.num_owned_cells(plain.mesh)])).astype(np.int32)

    def with_inclusion():
        tagged = ufl.Measure("dx", plain.mesh, subdomain_data=regions)
        energy = plain.a.integrals()[0].integrand()
        return plain.but(a=energy * tagged + 1e4 * energy * tagged(1))

    plain = rough()
    x = meshes.cell_centres(plain.mesh)[0]
    regions = [(1, cells(lambda x: x < 0.5))]
    W = with_inclusion().space()
    regions[0] = (1, cells(lambda x: x > 0.5))
    assert with_inclusion().error(with_inclusion().solver(W).solve(rtol=1e-8)) < 1e-8


@pytest.mark.ranks(3)
def test_a_balanced_load_near_zero_has_a_tiny_solution():
    problem = problems.floating(rough())
    u = fem.Function(problem.V)
    residual = problem.L - problem.k * inner(grad(u), grad(TestFunction(u.function_space))) * dx
    solver = problem.but(L=residual).solver(rtol=1e-8)
    for bound in (np.inf, 1e-7, 1e-11, 1e-11):
        step = solver.solve()
        assert abs(whole(step)).max() < bound * abs(whole(problem.fine)).max()
        u.x.array[:] += step.x.array
    assert problem.error(u) < 1e-10


def test_a_laminate_needs_no_corrector_along_its_layers():
    problem = problems.floating(on_field(48, [[1.0], [1e3], [1.0], [50.0]]))
    k, v = problem.k, TestFunction(problem.V)
    L = k * ufl.FacetNormal(problem.mesh)[0] * v * ds - k * v.dx(0) * dx
    with warnings_given():  # the load is all rounding, and so is its relative error
        assert abs(whole(checked(problem.but(L=L)).solve())).max() < 1e-12


@pytest.mark.ranks(3)
def test_a_coefficient_may_live_on_the_parent_mesh():
    parent = meshes.square(32)
    rock = speckled(0, 4, 8)
    cells = dmesh.locate_entities(parent, 2, lambda x: x[1] < 0.51)
    mesh, cell_map, *_ = dmesh.create_submesh(parent, 2, cells)
    maps = [cell_map]
    if isinstance(cell_map, np.ndarray):  # DOLFINx 0.9
        maps = {parent: cell_map}
    k = acms.cell_field(parent, rock)
    own = diffusion(
        acms.cell_field(mesh, rock[:4]), per_cell(mesh, 1.0), None, problems.zero_all_round
    )
    a = k * inner(grad(TrialFunction(own.V)), grad(TestFunction(own.V))) * dx(mesh)
    solver = acms.LinearProblem(a, own.L, bcs=own.bcs, entity_maps=maps)
    W = acms.ACMSSpace(a, bcs=own.bcs, entity_maps=maps)
    for _ in range(2):
        assert own.but().error(solver.solve()) < 1e-6
        assert own.but().error(acms.LinearProblem(a, own.L, space=W).solve()) < 0.02
        for field in (k, own.k):
            field.x.array[meshes.cell_centres(field.function_space.mesh)[0] < 0.2] *= 30
        W.update()


@pytest.mark.ranks(3)
def test_prisms_are_solved():
    mesh = meshes.cube(10, "prism")

    def on_the_floor(V):
        return [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, side(2, 0)), V)]

    problem = diffusion(per_cell(mesh, 1.0), per_cell(mesh, 1.0), None, on_the_floor)
    assert problem.error(problem.own_solver().solve()) < 1e-6
    assert whole(checked(problem).solve()).max() == pytest.approx(0.5, rel=0.01)
    assert problem.error(problem.but(subdomains=8).solver().solve(rtol=1e-8)) < 1e-8


def test_the_thin_cells_of_spe10_keep_under_six_percent_of_the_dofs():
    data = spe10_model()
    mesh = dmesh.create_box(
        WORLD, [(0, 0, 0), (480, 400, 48)], (24, 40, 24), dmesh.CellType.hexahedron
    )
    kx, kz = (acms.cell_field(mesh, data[name][30:54, :40, :24]) for name in ("kx", "kz"))
    V = fem.functionspace(mesh, ("Lagrange", 1))
    flux = ufl.diag(ufl.as_vector([kx, kx, kz])) * grad(TrialFunction(V))
    a = inner(flux, grad(TestFunction(V))) * dx
    W = acms.ACMSSpace(a, bcs=end_to_end(V, 1, 400), sources=(), layers=0)
    assert W.dim < 0.06 * V.dofmap.index_map.size_global


@pytest.mark.ranks(3)
@pytest.mark.skipif(dolfinx.__version__.startswith("0.9."), reason="It has no vertex integrals.")
@pytest.mark.parametrize("place", [(0.25, 0.5), (1 / 3, 0.5), (1 / 3, 1 / 3)], ids=str)
def test_a_well_index_may_be_a_vertex_integral(place):
    plain = rough()
    mesh = plain.mesh
    mesh.topology.create_connectivity(0, 2)
    mesh.topology.create_connectivity(2, 0)
    well = dmesh.locate_entities(mesh, 0, lambda x: np.isclose(x[:2].T, place).all(axis=1))
    dP = ufl.Measure("dP", mesh, subdomain_data=dmesh.meshtags(mesh, 0, well, 1))(1)
    index = fem.Constant(mesh, 10.0)
    problem = held_by(plain, dP, index, fem.Constant(mesh, 5.0))
    solver = problem.solver(rtol=1e-8)
    for index.value in (10.0, 1e4):
        assert problem.but().error(solver.solve()) < 1e-8


@pytest.mark.ranks(3)
def test_a_zero_load_reduces_to_zero():
    W = rough().space()
    for zero in (0.0 * TestFunction(W) * dx(W.mesh), ufl.ZeroBaseForm((TestFunction(W),))):
        assert np.array_equal(gathered(W.reduce(zero)), np.zeros(W.dim))


def test_an_error_names_its_place_in_map_coordinates_to_within_a_cell():
    corner = np.array([512340.0, 5123451.0])
    mesh = dmesh.create_rectangle(WORLD, [corner, corner + 4], (16, 16))
    k = per_cell(mesh, 1.0)
    k.x.array[200] = np.nan
    with refused(ValueError, "NaN") as caught:
        diffusion(k, per_cell(mesh, 1.0), None, lambda _: []).space()
    said = np.array(re.findall(r"\d{6,}\.?\d*", str(caught.value)), float)
    assert said == pytest.approx(meshes.cell_centres(mesh)[:2, 200], abs=0.25)


def test_ctrl_c_is_a_keyboard_interrupt_wherever_it_lands():
    problem = on_field(96, speckled(0, 4))
    solver = problem.solver(rtol=1e-8)
    solver.solve()
    handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for delay in np.linspace(0.002, 0.03, 40):
            with pytest.raises(KeyboardInterrupt):
                solve_until_interrupted(solver, delay)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert problem.error(solver.solve()) < 1e-8


def solve_until_interrupted(solver, delay):
    """The signal repeats, since Python drops one that lands in a finalizer."""
    signal.setitimer(signal.ITIMER_VIRTUAL, delay, 0.5)
    try:
        for _ in range(1000):
            solver.solve()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


@pytest.mark.ranks(2)
def test_mumps_gets_more_workspace_when_it_is_short_and_else_names_the_remedy(monkeypatch):
    problem = rough(meshes.cube(15), lambda x: [1, 5, 25] @ np.floor(5 * x), contrast=1)
    W = problem.space(layers=0)
    expected = problem.solver(W).solve()
    attempts = Calls(monkeypatch, Solver, "_set_up")
    u = problem.solver(W, petsc_options={"mat_mumps_icntl_14": -90}).solve()
    assert len(attempts) > 1
    assert_allclose(whole(u), whole(expected), atol=1e-10)
    with refused(acms.ConvergenceError, r"INFOG\(1\) = -19.*mat_mumps_icntl_23"):
        problem.solver(W, petsc_options={"mat_mumps_icntl_23": 1}).solve()


@pytest.mark.ranks(2)
@pytest.mark.parametrize("kind", ["sbaij", "baij", "dense"])
def test_a_global_matrix_type_changes_nothing(kind):
    problem = rough(physics=problems.elasticity)
    problem.norm(problem.fine)
    PETSc.Options()["mat_type"] = kind
    try:
        solver = problem.solver()
        u = solver.solve(rtol=1e-9)
        value = solver.responses([problem.L], acms.point_loads(problem.V, [(1.0, 1.0)]), rtol=1e-9)
    finally:
        del PETSc.Options()["mat_type"]
    assert problem.error(u) < 1e-9
    assert_allclose(value[:, 0], problems.everywhere(problem.fine)[-2:], rtol=1e-7)
