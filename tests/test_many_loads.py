"""Blocks of loads, point loads and responses, against single solves and the direct solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.testing import assert_allclose
from petsc4py import PETSc

import dolfinx_acms as acms
import meshes
import problems
from checks import refused
from direct import Direct, owned, sparse, whole
from dolfinx_acms._operator.interior import BareFactor, InteriorFactor
from dolfinx_acms._operator.operator import Operator
from meshes import WORLD
from problems import gathered, rough, vector
from spies import Calls


def with_mass(problem):
    u, v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
    return problem.but(a=problem.a + 100 * problem.k * u * v * ufl.dx)


def warm_ends(V):
    return [problems.fixed(V, problems.side(1, end), 300.0 + end) for end in (0, 1)]


CASES = {
    "Dirichlet data": lambda: rough(conditions=warm_ends),
    "mass and Dirichlet data": lambda: with_mass(rough(conditions=warm_ends)),
    "mass alone": lambda: with_mass(rough(conditions=lambda V: [])),
    "on rollers": lambda: rough(physics=problems.elasticity, conditions=problems.on_rollers),
}
# Inside, at a vertex of the skeleton, on an edge, beside one, on the inlet, and beside the outlet.
WELLS = [(0.17, 0.12), (1 / 3, 2 / 3), (0.5, 1 / 3), (0.35, 0.45), (0.4, 0.0), (0.7, 0.97)]


def dense_matrix(V, columns):
    rows = owned(V, columns)
    A = PETSc.Mat().createDense(((len(rows), None), (None, columns.shape[1])), comm=WORLD)
    A.setUp()
    A.getDenseArray()[:] = rows
    A.assemble()
    return A


def every_kind(problem):
    """Return a list that mixes all kinds of loads, and its columns."""
    V = problem.V
    wells = acms.point_loads(V, WELLS)
    random = np.random.default_rng(0).standard_normal((wells.getSize()[0], 4))
    source = gathered(vector(problem.L))
    holder = fem.Function(V)
    holder.x.petsc_vec.array[:] = owned(V, random[:, 3])
    zero = 0 * problem.f * ufl.TestFunction(V)[(0,) * len(V.value_shape)] * ufl.dx(V.mesh)
    loads = [problem.L, wells, dense_matrix(V, random[:, :2]), vector(problem.L), zero]
    loads += [owned(V, random[:, 2]), holder.x]
    columns = [source, sparse(wells).toarray(), random[:, :2], source, 0 * source, random[:, 2:]]
    return loads, np.column_stack(columns)


def one_by_one(solver, columns, **options):
    V = solver.space.fine_space
    return np.column_stack([whole(solver.solve(load=owned(V, b), **options)) for b in columns.T])


def assert_close(values, expected, tolerance=1e-9):
    assert np.shape(values) == expected.shape
    assert (abs(values - expected) <= tolerance * abs(expected).max(axis=0) + 1e-20).all()


def stacked(functions):
    for u in functions:
        ghosted = u.x.array.copy()
        u.x.scatter_forward()
        assert np.array_equal(u.x.array, ghosted)
    return np.column_stack([whole(u) for u in functions])


@pytest.mark.parametrize("rtol", [None, 1e-3])
@pytest.mark.parametrize("case", CASES)
def test_many_loads_of_any_kind_give_what_single_solves_do(case, rtol):
    problem = CASES[case]()
    solver = problem.solver(rtol=rtol)
    loads, columns = every_kind(problem)
    expected = one_by_one(solver, columns)
    last = whole(solver.u)
    assert_close(stacked(solver.solve_many(loads)), expected)
    assert_close(stacked(solver.solve_many(dense_matrix(problem.V, columns))), expected)
    wells = stacked(solver.solve_many(loads[1]))
    assert_close(wells, expected[:, 1 : 1 + wells.shape[1]])
    assert_close(solver.responses(loads), columns.T @ expected)
    assert np.array_equal(whole(solver.u), last)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 33, 70])
def test_any_number_of_loads_is_solved(count):
    problem = CASES["mass and Dirichlet data"]()
    direct = Direct(problem.a, problem.bcs)
    wells = acms.point_loads(problem.V, np.random.default_rng(count).random((count, 2)))
    columns = 1e4 * sparse(wells).toarray()
    wells.scale(1e4)
    expected = np.column_stack([direct.solve(b) for b in columns.T])
    solver = problem.solver(rtol=1e-11)
    for loads in (wells, dense_matrix(problem.V, columns)):
        assert_close(stacked(solver.solve_many(loads)), expected)
        assert_close(solver.responses(loads), columns.T @ expected)
        assert solver.iterations > 0


@pytest.mark.ranks(3)
def test_no_loads_give_no_solutions():
    problem = rough()
    solver = problem.solver()
    for nothing in ([], acms.point_loads(problem.V, [])):
        assert solver.solve_many(nothing) == []
        assert solver.responses(nothing, [problem.L]).shape == (1, 0)
        assert solver.responses([problem.L], nothing).shape == (0, 1)


@pytest.mark.filterwarnings("ignore:.*wrong units")
@pytest.mark.parametrize("options", [{"bubbles": "none"}, {"bubbles": "spectral", "target": 0.06}])
def test_many_loads_give_what_single_solves_do_without_exact_bubbles(options):
    problem = CASES["mass and Dirichlet data"]()
    solver = problem.solver(problem.space(rho=problem.k, **options))
    loads, columns = every_kind(problem)
    expected = one_by_one(solver, columns)
    assert_close(stacked(solver.solve_many(loads)), expected)
    assert_close(solver.responses(loads[1], loads), columns.T @ expected[:, 1:7])


@pytest.mark.parametrize("rtol", [None, 1e-10])
@pytest.mark.ranks(3)
def test_many_loads_with_a_null_space(rtol):
    problem = problems.floating(rough())
    solver = problem.solver(rtol=rtol)
    wells = acms.point_loads(problem.V, WELLS)
    points = sparse(wells).toarray()
    dipoles = np.diff(points, axis=1)
    expected = one_by_one(solver, dipoles)
    if rtol:
        assert_close(expected, np.linalg.pinv(gathered(problem.stiffness), 1e-12) @ dipoles, 1e-8)
    loads = dense_matrix(problem.V, dipoles)
    assert_close(stacked(solver.solve_many(loads)), expected)
    assert_close(solver.responses(loads, wells), points.T @ expected)
    with refused(ValueError, "orthogonal"):
        solver.solve_many([problem.L, wells])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.ranks(3)
def test_responses_to_a_tolerance_are_those_of_the_direct_solve(case):
    problem = CASES[case]()
    direct = Direct(problem.a, problem.bcs)
    loads, columns = every_kind(problem)
    expected = columns.T @ np.column_stack([direct.solve(b) for b in columns.T])
    wells = slice(1, 1 + loads[1].getSize()[1])
    for solver in (problem.solver(rtol=1e-11), problem.own_solver(rtol=1e-11)):
        assert_close(solver.responses(loads), expected)
        assert_close(solver.responses(loads[1]), expected[wells, wells])
        assert_close(solver.responses(loads, loads[1]), expected[wells])
        assert_close(solver.responses(loads[1], [problem.L]), expected[:1, wells])


@pytest.mark.parametrize("has_mass", [False, True])
def test_responses_of_wells_among_the_sources_are_within_a_thousandth(has_mass):
    problem = rough(meshes.square(64), conditions=problems.zero_all_round)
    problem = with_mass(problem).but(bcs=[]) if has_mass else problem
    wells = acms.point_loads(problem.V, np.random.default_rng(0).uniform(0.05, 0.95, (20, 2)))
    columns = sparse(wells).toarray()
    direct = Direct(problem.a, problem.bcs)
    expected = columns.T @ np.column_stack([direct.solve(b) for b in columns.T])
    errors = []
    for sources in ("smooth", ["smooth", wells]):
        W = acms.ACMSSpace(problem.a, bcs=problem.bcs, sources=sources)
        errors.append(abs(problem.solver(W).responses(wells) - expected).max() / expected.max())
    assert errors[1] < 1e-3 < errors[0]


@pytest.mark.parametrize("case", ["Dirichlet data", "mass alone"])
@pytest.mark.parametrize("rtol", [None, 1e-6])
@pytest.mark.ranks(3)
def test_responses_sweep_only_the_subdomains_that_they_touch(case, rtol, monkeypatch):
    problem = CASES[case]()
    solver = problem.solver(rtol=rtol, warn_above=10.0)
    wells = acms.point_loads(problem.V, [(0.15, 0.15), (0.2, 0.15), (0.5, 0.5)])
    gauge = acms.point_loads(problem.V, [(0.8, 0.8)])
    solver.responses(wells, gauge)
    forward = [Calls(monkeypatch, kind, "forward") for kind in (InteriorFactor, BareFactor)]
    backward = [Calls(monkeypatch, kind, "backward") for kind in (InteriorFactor, BareFactor)]
    solver.responses(wells, gauge)
    assert [sum(calls.take() for calls in sweeps) for sweeps in (forward, backward)] == [3, 0]


def test_a_solve_to_a_tolerance_sweeps_twice_and_applies_s_once_an_iteration(monkeypatch):
    problem = rough(meshes.square(24), conditions=warm_ends)
    solver = problem.solver()
    solver.solve(rtol=1e-2)
    sweeps = [Calls(monkeypatch, InteriorFactor, name) for name in ("forward", "backward")]
    products = [Calls(monkeypatch, Operator, name) for name in ("apply_schur", "measure")]
    iterations = []
    for rtol in (1e-3, 1e-10):
        solver.solve(rtol=rtol)
        iterations.append(solver.iterations)
        assert [each.take() for each in sweeps] == [9, 9]
        assert sum(each.take() for each in products) / WORLD.size <= solver.iterations + 2
    assert iterations[1] > iterations[0] + 4


@pytest.mark.ranks(3)
def test_bad_loads_and_outputs_are_refused():
    problem = rough()
    solver = problem.solver()
    size = problem.V.dofmap.index_map.size_local
    for loads in (problem.L, vector(problem.L), np.ones(size), None, "smooth", [None]):
        with refused(TypeError, "loads"):
            solver.solve_many(loads)
    other = acms.point_loads(fem.functionspace(problem.mesh, ("Lagrange", 2)), WELLS)
    for outputs in (other, [problem.a], PETSc.Mat()):
        with refused(ValueError, "outputs"):
            solver.responses([problem.L], outputs)
    wells = acms.point_loads(problem.V, WELLS)
    wells.scale(np.inf)
    with refused(ValueError, "loads holds NaN"):
        solver.solve_many(wells)
    with refused(ValueError, "outputs holds NaN"):
        solver.responses([problem.L], wells)


def on_the_map():
    corners = np.array([[512340.0, 5123451.0], [512344.0, 5123455.0]])
    return dmesh.create_rectangle(WORLD, corners, (7, 9), dmesh.CellType.quadrilateral)


def warped(mesh):
    """Bend the cells, but keep the outline."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x += 0.07 * np.sin(np.pi * x).prod(axis=1, keepdims=True)
    return mesh


SPACES = {
    "P1": (meshes.square, 1, ()),
    "P2": (lambda: warped(meshes.square(5)), 2, ()),
    "P3": (lambda: meshes.from_triangles(*meshes.jittered_grid(4)), 3, ()),
    "vector": (meshes.square, 2, (2,)),
    "quadrilaterals": (lambda: warped(meshes.square(5, "quadrilateral")), 1, ()),
    "hexahedra": (lambda: warped(meshes.cube(3)), 1, (3,)),
    "tetrahedra": (lambda: meshes.cube(3, "tetrahedron"), 3, ()),
    "prisms": (lambda: meshes.cube(3, "prism"), 1, ()),
    "interval": (lambda: dmesh.create_unit_interval(WORLD, 7), 2, ()),
    "one cell": (meshes.one_cell, 1, ()),
    "map coordinates": (on_the_map, 1, ()),
}


@pytest.mark.parametrize("name", SPACES)
@pytest.mark.ranks(3)
def test_a_point_load_reads_polynomials_at_its_point(name):
    make, degree, shape = SPACES[name]
    mesh = make()
    V = fem.functionspace(mesh, ("Lagrange", degree, shape))
    gdim = mesh.geometry.dim
    nodes = np.vstack(
        WORLD.allgather(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local])
    )
    nodes = nodes[:, :gdim]
    low, extent = nodes.min(axis=0), np.ptp(nodes, axis=0)
    inside = np.random.default_rng(0).random((30, gdim))
    on_sides = np.where(np.eye(gdim)[np.arange(30) % gdim], inside.round(), inside)
    # The nodes include those on the borders between ranks.
    points = np.vstack([low + extent * inside, low + extent * on_sides, nodes[:150]])

    def polynomial(x):
        return np.outer((1 + (x - low) @ [1, 2, 3][:gdim]) ** degree, 1 + np.arange(V.dofmap.bs))

    loads = sparse(acms.point_loads(V, points))
    assert_allclose(loads.T @ polynomial(nodes).ravel(), polynomial(points).ravel(), rtol=1e-8)
    at_nodes = loads[:, 60 * V.dofmap.bs :].toarray()
    assert_allclose(at_nodes, np.eye(*at_nodes.shape), atol=1e-8)
    assert abs(loads).max() < 1.5  # no cell was extrapolated


def test_points_in_curved_cells_are_found():
    V = fem.functionspace(meshes.curved(), ("Lagrange", 2))
    nodes = np.vstack(
        WORLD.allgather(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local])
    )
    assert_allclose(gathered(acms.point_loads(V, nodes)), np.eye(len(nodes)), atol=1e-7)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (200, 2))
    loads = sparse(acms.point_loads(V, points))
    assert_allclose(loads.T @ nodes[:, :2], points, atol=1e-7)
    assert loads.min() > -0.125 - 1e-6  # the least value of a shape function in its own cell


@pytest.mark.ranks(3)
def test_bad_points_are_refused(ranks):
    V = fem.functionspace(meshes.perforated(), ("Lagrange", 1))
    for point in [(1.0001, 0.5, 0), (0.3, 0.35, 0), (0.5, 0.5, 0.1)]:
        with refused(ValueError, "Row 1 of points.*outside"):
            acms.point_loads(V, [(0.1, 0.1, 0), point])
    for points in ([(0.5, np.nan)], [(0.5,)], np.zeros((2, 2, 2))):
        with refused(ValueError, "points"):
            acms.point_loads(V, points)
    with refused(TypeError, "points"):
        acms.point_loads(V, "centre")
    with refused(ValueError, "Lagrange"):
        acms.point_loads(fem.functionspace(V.mesh, ("DG", 0)), [(0.1, 0.1)])
    if ranks > 1:
        with refused(ValueError, "same on all ranks"):
            acms.point_loads(V, [(0.1, 0.1 * WORLD.rank)])
