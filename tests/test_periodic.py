"""Periodic spaces: which nodes are one dof, and that they serve as any other space does."""

from xml.etree import ElementTree

import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from scipy.spatial import KDTree
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
import meshes
from checks import assert_solves, refused
from meshes import IS_LAST_RANK, WORLD
from problems import Problem, per_cell
from unit_cells import OBLIQUE, box, from_arrays, pixels, with_balls

pytestmark = pytest.mark.ranks(2, 3)
P1 = ("Lagrange", 1)


def num_nodes(V):
    return V.dofmap.index_map.size_global


def assert_ties(mesh, element, periods, given=True):
    """Assert that two nodes of any cells are one dof just if they are whole periods apart."""
    V = acms.periodic_space(mesh, element, periods if given else None)
    ordinary = fem.functionspace(mesh, element)
    x = ordinary.tabulate_dof_coordinates()[ordinary.dofmap.list.ravel(), : mesh.geometry.dim]
    dofs = V.dofmap.index_map.local_to_global(V.dofmap.list.ravel())
    x, dofs = (np.concatenate(WORLD.allgather(each)) for each in (x, dofs))
    x -= x[0]
    periods = np.array(periods, float)
    wrapped = x - np.floor(x @ np.linalg.pinv(periods) + 1e-4) @ periods
    same = KDTree(wrapped).query_ball_point(wrapped, 1e-5, return_sorted=True)
    places = np.array([each[0] for each in same])
    assert len(set(zip(places, dofs, strict=True))) == len(set(places)) == num_nodes(V)
    assert set(dofs) == set(range(num_nodes(V)))
    assert V.dofmap.index_map_bs == ordinary.dofmap.index_map_bs


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_nodes_one_period_apart_are_one_dof(cell):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    straight, oblique = box(cell, 2), box(cell, 2, OBLIQUE[dim], origin=5e5)
    for degree in (1, 2, 3):
        assert_ties(straight, ("Lagrange", degree), np.eye(dim), given=False)
        assert_ties(oblique, ("Lagrange", degree, (dim,)), OBLIQUE[dim])
        assert_ties(oblique, ("Lagrange", degree), OBLIQUE[dim][1:])


def test_other_cells_tile_the_plane_too():
    assert_ties(meshes.one_cell(), ("Lagrange", 2), np.eye(2))
    assert_ties(box("triangle", 4), P1, [(1, 0), (0.25, 1)])  # a bond of bricks
    assert_ties(meshes.square(4, ghost_mode=dmesh.GhostMode.none), P1, np.eye(2))
    waves, _ = with_balls(np.eye(2), [(0.5, 0.5)], 0.3, size=0.3, degree=2)
    waves.geometry.x[:, 0] += 0.1 * np.sin(2 * np.pi * waves.geometry.x[:, 1] + 0.4)
    assert_ties(waves, ("Lagrange", 3), np.eye(2))
    corners = np.exp(1j * np.pi / 3 * np.arange(6))
    points = np.column_stack([[0, *corners.real], [0, *corners.imag]])
    hexagon = from_arrays("triangle", points, np.array([(0, i, i % 6 + 1) for i in range(1, 7)]))
    assert_ties(hexagon, ("Lagrange", 3), [(1.5, 0.75**0.5), (0, 3**0.5)])


@pytest.mark.parametrize("dim", [2, 3])
def test_a_periodic_gmsh_mesh_is_tied(dim):
    periods = OBLIQUE[2] if dim == 2 else np.eye(3)
    mesh, _ = with_balls(periods, [np.sum(periods, axis=0) / 2], 0.3, size=0.4)
    assert_ties(mesh, ("Lagrange", 3), periods)


def test_coordinates_with_seven_digits_are_matched():
    mesh = box("triangle", 6, OBLIQUE[2], origin=np.pi / 10)
    mesh.geometry.x[:] = mesh.geometry.x.astype(np.float32)
    assert num_nodes(acms.periodic_space(mesh, P1, OBLIQUE[2])) == 36


def test_a_node_that_faces_a_hole_stays_free():
    mask = np.ones((4, 4), bool)
    mask[1:3, 0] = False
    assert_ties(pixels(mask), ("Lagrange", 2), np.eye(2))


def test_a_crack_stays_open_where_it_meets_the_period():
    halves = [(x, y) for rows in ((0, 0.5), (0.5, 1)) for y in rows for x in (0, 0.5, 1)]
    cells = np.array([0, 1, 6, 7])[:, None] + [0, 1, 3, 4]
    mesh = from_arrays("quadrilateral", np.array(halves), cells)
    assert num_nodes(acms.periodic_space(mesh, P1, [(1, 0)])) == 8


def test_a_node_without_a_partner_is_refused_with_its_place():
    mesh = box("triangle", 4)
    x = mesh.geometry.x
    x[np.isclose(x, [1, 0.5, 0]).all(axis=1), 1] += 1e-4
    with refused(
        ValueError, r"not periodic: the node at \(1, 0.5001\) .* \(0, 0.5001\)|\(0, 0.5\)"
    ):
        acms.periodic_space(mesh, P1)
    assert num_nodes(acms.periodic_space(mesh, P1, [(0, 1)])) == 20


def test_sides_whose_nodes_match_but_not_their_facets_are_refused():
    corners = np.array([(x, y, z) for z in (0.0, 1.0) for y in (0, 1) for x in (0, 1)])
    five = np.array([(0, 1, 2, 4), (1, 2, 3, 7), (1, 4, 5, 7), (2, 4, 6, 7), (1, 2, 4, 7)])
    with refused(ValueError, "not periodic: the facets"):
        acms.periodic_space(from_arrays("tetrahedron", corners, five), P1)


def test_bad_arguments_are_refused():
    mesh = box("triangle", 4)
    for error, message, element, periods in [
        (ValueError, "spans only 0.5 ", P1, [(2, 0)]),
        (ValueError, "no partner", P1, [(0.5, 0)]),
        (ValueError, "independent", P1, [(1, 0), (-1, 0)]),
        (ValueError, "independent", P1, [(0, 0)]),
        (ValueError, "list of vectors", P1, (1, 0)),
        (ValueError, "list of vectors", P1, [(1, np.nan)]),
        (ValueError, "list of vectors", P1, []),
        (TypeError, "list of vectors", P1, "x"),
        (ValueError, "continuous Lagrange", ("DG", 1), None),
        (ValueError, "element must be", "Lagrange", None),
    ]:
        with refused(error, message):
            acms.periodic_space(mesh, element, periods)
    if WORLD.size > 1:
        with refused(ValueError, "same on all ranks"):
            acms.periodic_space(mesh, P1, [(1, 0) if IS_LAST_RANK else (0, 1)])


def channel(n):
    """Return diffusion in a square that is periodic in x, and held at y = 0."""
    mesh = box("triangle", n)
    V = acms.periodic_space(mesh, P1, [(1, 0)])
    k = per_cell(mesh, 1e4 ** meshes.noise(mesh))
    f = per_cell(mesh, meshes.noise(mesh, 1))
    mesh.topology.create_connectivity(1, 2)
    wall = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
    bc = fem.dirichletbc(1.0, fem.locate_dofs_topological(V, 1, wall), V)
    u, v = TrialFunction(V), TestFunction(V)
    return Problem(inner(k * grad(u), grad(v)) * dx, f * v * dx, [bc], None, k, f)


@pytest.mark.parametrize(("n", "boxes"), [(12, (3, 2)), (12, (2, 2)), (8, (1, 2)), (2, (2, 2))])
def test_our_solvers_agree_with_mumps_though_a_subdomain_meets_itself(n, boxes):
    problem = channel(n)
    problem = problem.but(subdomains=acms.box_subdomains(problem.mesh, boxes))
    W = problem.space()
    assert_solves(problem, W)
    own = problem.own_solver()
    assert problem.error(own.solve()) < 2e-6

    x = meshes.cell_centres(problem.mesh)
    problem.k.x.array[(x[0] < 1 / n) & (x[1] > 0.5)] *= 100
    W.update()
    changed = problem.but()
    assert_solves(changed, W)
    assert changed.error(own.solve()) < 2e-6


def test_a_shifted_problem_has_the_shifted_solution():
    problem = channel(6)
    k, f = np.random.default_rng(0).uniform(1, 9, (2, 6, 6))
    solver = problem.own_solver(rtol=1e-10)
    values = []
    for shift in (0, 2):
        for function, array in ((problem.k, k), (problem.f, f)):
            function.x.array[:] = acms.cell_field(problem.mesh, np.roll(array, shift, 1)).x.array
        points = [((x + shift / 6) % 1, 0.7) for x in (0.0, 0.3, 0.7, 0.95)]
        probes = acms.point_loads(problem.V, points)
        values.append(solver.responses([problem.L], probes))
    assert values[0] == pytest.approx(values[1], rel=1e-9)


def test_a_function_is_written_with_its_value_on_both_sides(tmp_path):
    mesh = box("triangle", 4)
    u = fem.Function(acms.periodic_space(mesh, P1))
    u.interpolate(lambda x: np.cos(2 * np.pi * x[0]) + np.sin(2 * np.pi * x[1]))
    copy = fem.Function(fem.functionspace(mesh, P1))
    copy.interpolate(u)
    x = copy.function_space.tabulate_dof_coordinates().T
    assert copy.x.array == pytest.approx(np.cos(2 * np.pi * x[0]) + np.sin(2 * np.pi * x[1]))
    if WORLD.size == 1:  # as text, which DOLFINx writes on one rank only
        with io.XDMFFile(WORLD, tmp_path / "u.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
            file.write_mesh(mesh)
            file.write_function(u)
        items = ElementTree.parse(tmp_path / "u.xdmf").iter("DataItem")
        _, points, values = (np.array(item.text.split(), float) for item in items)
        x, y = 2 * np.pi * points.reshape(-1, 2).T
        assert values == pytest.approx(np.cos(x) + np.sin(y))
