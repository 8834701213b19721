"""A wrong argument raises on every rank, is named, and leaves earlier objects usable."""

import math
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc
from ufl import TestFunction, TrialFunction, avg, dS, dx, inner

import dolfinx_acms as acms
import meshes
import problems
from checks import refused
from meshes import WORLD

pytestmark = pytest.mark.ranks(3)


@pytest.fixture(scope="module")
def good():
    """A problem, its space and its solver, and things of the wrong size from another."""
    problem = problems.rough()
    other = problems.rough(meshes.square(6))
    W = problem.space()
    solver = problem.solver(W)
    parts = {"mesh": problem.mesh, "V": problem.V, "u": TrialFunction(W), "v": TestFunction(W)}
    parts |= {"W": W, "solver": solver, "other": other, "problem": problem}
    return SimpleNamespace(**vars(problem), **parts, solution=solver.solve().x.array.copy())


@pytest.fixture(autouse=True)
def _earlier_objects_stay_usable(good):
    yield
    assert good.solver.solve().x.array == pytest.approx(good.solution, abs=1e-12)


OUT_OF_RANGE = {
    "subdomains": [0, -1, 10**6],
    "alpha_stab": [1.0, -2, math.nan],
    "layers": [-1],
    "target": [0, -1.0, math.nan, math.inf],
    "rho": [0, -1.0, math.nan],
    "bubbles": ["all", "spectral"],
    "vertex_functions": ["hat"],
}
WRONG_TYPE = {
    "a": [None, 1.0],
    "subdomains": ["auto", 2.5, (3, 3), True],
    "bcs": [1, [None]],
    "alpha_stab": ["1.5", None],
    "layers": [1.5, True],
    "target": ["small"],
    "rho": ["k", None],
    "bubbles": [True],
    "progress": ["yes"],
    "jit_options": [3],
}


@pytest.mark.parametrize(("error", "table"), [(ValueError, OUT_OF_RANGE), (TypeError, WRONG_TYPE)])
def test_the_space_names_a_bad_argument(good, error, table):
    arguments = {"a": good.a, "subdomains": good.subdomains, "bcs": good.bcs}
    for name, values in table.items():
        for value in values:
            with refused(error, rf"\b{name}\b"):
                acms.ACMSSpace(**arguments | {name: value})


def last_rank_misses_a_cell(mesh):
    return meshes.tag_cells(mesh, np.zeros(meshes.num_owned_cells(mesh) - meshes.IS_LAST_RANK))


def on_facets(mesh):
    return dmesh.meshtags(mesh, 1, dmesh.locate_entities(mesh, 1, problems.all_round), 1)


BAD_TAGS = {
    "facets": lambda g: on_facets(g.mesh),
    "another mesh": lambda g: meshes.tag_cells(meshes.square(), meshes.boxes),
    "missing": lambda g: last_rank_misses_a_cell(g.mesh),
}


@pytest.mark.parametrize("cause", BAD_TAGS)
def test_bad_tags_are_refused_with_their_cause(good, cause):
    with refused(ValueError, f"subdomains.*{cause}"):
        acms.ACMSSpace(good.a, BAD_TAGS[cause](good), bcs=good.bcs)


def test_tags_that_differ_between_ranks_are_refused_and_by_rank_are_not(good, ranks):
    owned = meshes.tag_cells(good.mesh, np.full(meshes.num_owned_cells(good.mesh), WORLD.rank))
    assert acms.ACMSSpace(good.a, owned, bcs=good.bcs).num_subdomains == ranks
    if ranks > 1:
        with_ghosts = meshes.tag_cells(good.mesh, lambda x: 0 * x[0] + WORLD.rank)
        with refused(ValueError, "subdomains.*two values"):
            acms.ACMSSpace(good.a, with_ghosts, bcs=good.bcs)


def mass_on(mesh, element):
    V = fem.functionspace(mesh, element)
    return inner(TrialFunction(V), TestFunction(V)) * dx


P1 = basix.ufl.element("Lagrange", "triangle", 1)
BAD_FORMS = {
    "linear": (lambda g: g.L, "bilinear"),
    "a functional": (lambda g: g.k * dx, "bilinear"),
    "quadratic in u": (lambda g: g.u * g.u * g.v * dx, "bilinear"),
    "affine": (lambda g: g.u * g.v * dx - g.v * dx, "bilinear"),
    "not symmetric": (lambda g: g.u.dx(0) * g.v * dx, "not symmetric"),
    "two spaces": (lambda g: g.u * TestFunction(g.other.V) * dx(g.mesh), "one fine space"),
    "interior facets": (lambda g: avg(g.u) * avg(g.v) * dS, "interior-facet"),
    "complex": (lambda g: 1j * g.u * g.v * dx, "complex"),
    "DG": (lambda g: mass_on(g.mesh, ("DG", 1)), "continuous Lagrange"),
    "H(div)": (lambda g: mass_on(g.mesh, ("RT", 1)), "continuous Lagrange"),
    "CR": (lambda g: mass_on(g.mesh, ("CR", 1)), "continuous Lagrange"),
    "mixed": (lambda g: mass_on(g.mesh, basix.ufl.mixed_element([P1, P1])), "continuous Lagrange"),
}


@pytest.mark.parametrize(("make", "cause"), BAD_FORMS.values(), ids=BAD_FORMS)
def test_unsupported_forms_are_refused_with_their_cause(good, make, cause):
    with refused(ValueError, cause):
        acms.ACMSSpace(make(good), good.subdomains)


def problem_with(g, **changes):
    return acms.LinearProblem(**{"a": g.a, "L": g.L, "space": g.W} | changes)


def other_vector(g):
    """Keep it: where Python collects a mesh's last vector on some ranks only, the next hangs."""
    if not hasattr(g, "other_vector"):
        g.other_vector = problems.vector(g.other.L)
    return g.other_vector


def linear_functions_on(mesh, labels):
    return problems.rough(mesh, labels).space(vertex_functions="linear")


VALUE_ERRORS = {
    "bcs must be on": lambda g: acms.ACMSSpace(g.a, 4, bcs=g.other.bcs),
    "rho must be a scalar": lambda g: g.problem.space(rho=ufl.SpatialCoordinate(g.mesh)),
    "rho must be on": lambda g: g.problem.space(rho=g.other.k),
    "rho must be positive": lambda g: g.problem.space(rho=g.f, target=0.1),
    "linear.*2D": lambda g: linear_functions_on(meshes.cube(3), meshes.boxes),
    "linear.*open chain": lambda g: linear_functions_on(g.mesh, meshes.islands),
    "linear.*pieces": lambda g: linear_functions_on(g.mesh, meshes.pieces),
    "more than one ACMSSpace": lambda g: problem_with(g, L=TestFunction(g.problem.space()) * dx),
    "L must be linear": lambda g: problem_with(g, L=g.a),
    "of L must be on": lambda g: problem_with(g, L=g.other.L),
    "of a must be on": lambda g: problem_with(g, a=g.other.a),
    "a is not symmetric": lambda g: problem_with(g, a=g.u.dx(0) * g.v * dx).solve(),
    "bcs.*same dofs": lambda g: problem_with(g, bcs=g.bcs[:1]),
    "u must": lambda g: problem_with(g, u=g.k),
    "rtol": lambda g: g.solver.solve(rtol=0),
    "max_it": lambda g: g.solver.solve(rtol=1e-3, max_it=-1),
    "load": lambda g: g.solver.solve(load=other_vector(g)),
    "edge must be at least": lambda g: g.W.num_modes(-1),
    "edge must.*below 12": lambda g: g.W.edge_eigenvalues(12),
    "mode": lambda g: g.W.edge_function(0, g.W.num_modes(0)),
    "point": lambda g: g.W.vertex_function([0.5]),
    "component": lambda g: g.W.vertex_function([0.5, 0.5], 1),
    "x must": lambda g: g.W.expand(other_vector(g)),
    "form must be (bi)?linear": lambda g: g.W.reduce(g.k * dx),
    "of form must be on": lambda g: g.W.reduce(g.other.a),
    "shape must have 2": lambda g: acms.box_subdomains(g.mesh, (2, 2, 2)),
    "shape must be at least": lambda g: acms.box_subdomains(g.mesh, (2, 0)),
    "n must be at least": lambda g: acms.graph_subdomains(g.mesh, 0),
    "n must.*below": lambda g: acms.graph_subdomains(g.mesh, 10**6),
    "values must have 2": lambda g: acms.cell_field(g.mesh, [1.0, 2.0]),
    r"values.*NaN.*\[0, 1\]": lambda g: acms.cell_field(g.mesh, [[1.0, math.nan]]),
}
TYPE_ERRORS = {
    "space must": lambda g: problem_with(g, space=g.V),
    "L must": lambda g: problem_with(g, L=g.f),
    "u must be a fem": lambda g: problem_with(g, u=0),
    "nullspace must": lambda g: problem_with(g, nullspace=True),
    "petsc_options must": lambda g: problem_with(g, petsc_options="-ksp_type cg"),
    "rtol must": lambda g: g.solver.solve(rtol="tight"),
    "load must": lambda g: g.solver.solve(load="well"),
    "x must be": lambda g: g.W.expand(np.zeros(g.W.dim)),
    "W must": lambda g: acms.Preconditioner(g.V),
    "mesh must": lambda g: acms.box_subdomains(g.V, (2, 2)),
    "shape must": lambda g: acms.box_subdomains(g.mesh, 4),
    "n must": lambda g: acms.graph_subdomains(g.mesh, 2.5),
    "values must": lambda g: acms.cell_field(g.mesh, [["a"]]),
}


@pytest.mark.parametrize("message", VALUE_ERRORS | TYPE_ERRORS)
def test_every_other_call_names_a_bad_argument(good, message):
    with refused(ValueError if message in VALUE_ERRORS else TypeError, message):
        (VALUE_ERRORS | TYPE_ERRORS)[message](good)


def test_there_is_no_estimate_before_a_solve(good):
    with refused(RuntimeError, "Call solve first"):
        problem_with(good).estimate_error()


def test_a_nullspace_that_is_none_is_refused(good):
    with refused(ValueError, "nullspace.*not in the null space"):
        problem_with(good, nullspace=PETSc.NullSpace().create(True, comm=WORLD)).solve()
