"""Every feature works on every kind of mesh, partition, element and form."""

from functools import cache

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
import meshes
import problems
from checks import assert_galerkin, assert_reduces, preconditioned_cg
from launch import shared_data
from problems import METHODS, elasticity, floating, rough

pytestmark = pytest.mark.ranks(2)


def octants(x):
    return [1, 2, 4] @ (x > 0.45)


def on_graph_subdomains():
    mesh = meshes.perforated()
    return rough(mesh).but(subdomains=acms.graph_subdomains(mesh, 7))


def gmsh_materials():
    """A plate with a hole, an inclusion in two pieces, and a layer: each group is a subdomain."""

    def draw(gmsh):
        occ = gmsh.model.occ
        disks = [(2, occ.addDisk(x, 0.3, 0, 0.1, 0.1)) for x in (0.2, 0.5, 0.8)]
        layer, plate = ((2, occ.addRectangle(0, y, 0, 1, 1 - y)) for y in (0.7, 0))
        _, (whole, left, hole, right, top) = occ.fragment([plate], [*disks, layer])
        occ.remove(hole)
        occ.synchronize()
        rest = set(whole) - {*left, *hole, *right, *top}
        for group, surfaces in {10: rest, 30: left + right, 20: top}.items():
            gmsh.model.addPhysicalGroup(2, [tag for _, tag in surfaces], group)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.07)

    return rough(*meshes.from_gmsh(draw))


def tensor_coefficient():
    problem = rough()
    angle = np.pi * meshes.noise(problem.mesh, 5)
    along = np.column_stack([np.cos(angle), np.sin(angle)])
    A = problems.per_cell(problem.mesh, np.eye(2) / 100 + along[:, :, None] * along[:, None])
    u, v = TrialFunction(problem.V), TestFunction(problem.V)
    return problem.but(a=problem.k * inner(A * grad(u), grad(v)) * dx)


def robin_and_reaction_on_marked_parts():
    """No Dirichlet condition: a Robin side and a reacting half make the form definite."""
    problem = rough()
    mesh = problem.mesh
    u, v = TrialFunction(problem.V), TestFunction(problem.V)
    facets = np.sort(dmesh.locate_entities_boundary(mesh, 1, problems.side(0, 0)))
    ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, 1, facets, 7))
    dx = ufl.Measure("dx", mesh, subdomain_data=meshes.tag_cells(mesh, lambda x: x[0] > 0.5))
    flux = problem.k * inner(grad(u), grad(v))
    a = flux * dx(0) + (2 * flux + 50 * u * v) * dx(1) + 30 * u * v * ds(7)
    return problem.but(a=a, L=problem.f * v * dx(0) + v * ds(7), bcs=[])


def expression_and_quadrature_coefficient():
    problem = rough()
    mesh = problem.mesh
    u, v = TrialFunction(problem.V), TestFunction(problem.V)
    q = fem.Function(fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=2)))
    q.x.array[q.function_space.dofmap.list] = 100 ** np.outer(meshes.noise(mesh), [1, 0.5, 0.2])
    k = q * ufl.exp(3 * ufl.sin(20 * ufl.SpatialCoordinate(mesh)[0]))
    return problem.but(a=k * inner(grad(u), grad(v)) * dx(degree=2))


CASES = {
    "holes, graph subdomains": on_graph_subdomains,
    "holes, ragged boxes": lambda: rough(meshes.perforated()),
    "gmsh materials": gmsh_materials,
    "pieces": lambda: rough(labels=meshes.pieces),
    "islands": lambda: rough(labels=meshes.islands),
    "P3": lambda: rough(meshes.perforated(8), meshes.slanted, degree=3),
    "Q2": lambda: rough(meshes.square(6, "quadrilateral"), degree=2),
    "curved P2": lambda: rough(meshes.curved(), meshes.slanted, degree=2),
    "hexahedra": lambda: rough(meshes.cube(6), octants),
    "tetrahedra, P2": lambda: rough(meshes.cube(4, "tetrahedron"), octants, degree=2),
    "tensor": tensor_coefficient,
    "Robin, reaction, dx(i), ds(i)": robin_and_reaction_on_marked_parts,
    "expression, quadrature element": expression_and_quadrature_coefficient,
    "Neumann": lambda: floating(rough()),
    "Neumann, islands": lambda: floating(rough(labels=meshes.islands)),
    "Neumann, one closed edge": lambda: floating(rough(labels=lambda x: meshes.islands(x) == 4)),
    "elastic, rollers": lambda: rough(physics=elasticity, conditions=problems.on_rollers),
    "elastic, checkerboard": lambda: rough(labels=meshes.checkerboard, physics=elasticity),
    "elastic, floating": lambda: floating(rough(labels=meshes.islands, physics=elasticity)),
    "elastic, 3D": lambda: rough(meshes.cube(4, "tetrahedron"), octants, physics=elasticity),
}
any_case = pytest.mark.parametrize("name", CASES)


@cache
def case(name):
    problem = CASES[name]()
    return problem, problem.space()


@any_case
def test_all_four_methods_give_galerkin_solutions_and_modes_lower_the_error(name):
    problem = case(name)[0]
    errors = {}
    for method, options in METHODS.items():
        W = problem.space(**options)
        u = problem.solver(W).solve()
        assert W.method == method
        assert_galerkin(problem, W, u)
        errors[method] = problem.error(u)
    assert errors["NLSD"] <= errors["NLOD"] + 1e-9  # the spaces are nested


@any_case
@pytest.mark.filterwarnings("ignore:.*wrong units")
def test_more_bubbles_give_less_error(name):
    problem = case(name)[0]
    errors = []
    for bubbles in ("none", "spectral", "exact"):
        W = problem.space(bubbles=bubbles, target=0.04, rho=problem.k, alpha_stab=10.0)
        solver = problem.solver(W)
        assert (W.num_bubble_modes > 0) == (bubbles == "spectral")
        assert_galerkin(problem, W, solver.solve())
        errors.append(problem.error(solver.solve()))
    assert errors[0] > errors[1] >= errors[2] - 1e-9


@any_case
def test_the_estimate_is_near_the_error_and_rtol_gives_the_fine_solution(name):
    problem, W = case(name)
    solver = problem.solver(W)
    error = problem.error(solver.solve()) * problem.norm(problem.fine)
    assert 0.6 * error < solver.estimate_error().energy < 1.6 * error
    u = solver.solve(rtol=1e-9)
    assert problem.error(u) < 2e-9
    assert solver.iterations <= 20
    # Unlike the energy, this sees a part in the null space, and stale ghosts.
    assert u.x.array == pytest.approx(problem.fine.x.array, abs=1e-6 * problem.fine.x.array.std())


@any_case
def test_preconditioned_cg_finds_the_fine_solution(name):
    problem, W = case(name)
    u, iterations = preconditioned_cg(problem, W, 1e-10)
    assert problem.error(u) < 1e-8
    assert iterations <= 25


@any_case
def test_reduce_agrees_with_the_prolongation(name):
    problem, W = case(name)
    assert_reduces(W, problem.a)
    assert_reduces(W, problem.L)


@cache
def meshed_spe11a():
    path = str(shared_data("spe11a.geo"))
    return meshes.from_gmsh(lambda gmsh: gmsh.open(path))


@pytest.mark.parametrize("by_facies", [False, True])
def test_spe11a_from_its_geometry_converges_within_20_iterations(by_facies):
    mesh, facies = meshed_spe11a()
    problem = problems.spe11a(mesh, facies, meshes.tag_cells(mesh, facies) if by_facies else None)
    solver = problem.solver()
    assert problem.error(solver.solve(rtol=1e-8)) < 2e-8
    assert solver.iterations <= 20


@pytest.mark.parametrize(
    "options", [{}, {"layers": 0}, {"layers": None, "vertex_functions": "nodal"}]
)
def test_a_constant_added_to_the_data_is_added_to_the_solution(options):
    problem = rough(labels=meshes.slanted)
    ends = [problems.fixed(problem.V, problems.side(1, y), 8.0 - y) for y in (0, 1)]
    u, raised = (p.solver(p.space(**options)).solve() for p in (problem, problem.but(bcs=ends)))
    assert raised.x.array == pytest.approx(u.x.array + 7, abs=1e-9)


def test_minimal_functions_span_the_constants_without_dirichlet_dofs():
    problem, W = case("Neumann")
    eigenvalues = np.linalg.eigvalsh(problems.gathered(W.reduce(problem.a)))
    assert abs(eigenvalues[0]) < 1e-12 * eigenvalues[-1] < 1e-4 * eigenvalues[1]
