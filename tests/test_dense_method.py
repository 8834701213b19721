"""The package computes what a dense transcription of the method does, on awkward partitions."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ufl import TestFunction, TrialFunction, dx

import meshes
import problems
from dense_method import DenseMethod
from problems import METHODS, everywhere, rough

pytestmark = [pytest.mark.ranks(2), pytest.mark.filterwarnings("ignore:.*cannot be trusted")]


def on_square(labels, **options):
    return lambda comm: rough(meshes.square(comm=comm), labels, **options)


def elastic(labels, conditions):
    options = {"physics": problems.elasticity, "conditions": conditions}
    return lambda comm: rough(meshes.square(8, comm=comm), labels, **options)


CASES = {
    "boxes": on_square(lambda x: meshes.boxes(x, 4)),
    "pieces": on_square(meshes.pieces),
    "checkerboard": on_square(meshes.checkerboard),
    "islands": on_square(meshes.islands),
    "holes": lambda comm: rough(meshes.perforated(12, comm), meshes.slanted),
    "P2": lambda comm: rough(meshes.square(6, comm=comm), meshes.slanted, degree=2),
    "elastic pieces": elastic(meshes.pieces, problems.clamped),
    "elastic on rollers": elastic(meshes.slanted, problems.on_rollers),
    "3D": lambda comm: rough(meshes.cube(5, comm=comm), lambda x: [1, 2, 4] @ (x > 0.4)),
}
OPTIONS = METHODS | {
    "no layers": {"layers": 0, "alpha_stab": 3.0},
    "two layers, nodal": {"layers": 2, "vertex_functions": "nodal"},
    "no bubbles": {"bubbles": "none", "target": 0.5},
    "spectral": {"bubbles": "spectral", "target": 0.06, "alpha_stab": 4.0},
}


@cache
def twins(case):
    """Return the problem on all ranks, and the same on this rank alone."""
    return CASES[case](MPI.COMM_WORLD), CASES[case](MPI.COMM_SELF)


def assert_same(u, values, reference):
    expected = reference.everywhere(values)
    assert_allclose(everywhere(u), expected, rtol=0, atol=1e-7 * abs(expected).max())


@pytest.mark.filterwarnings("ignore:.*do not span the constants", "ignore:.*wrong units")
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("case", CASES)
def test_counts_eigenvalues_lift_solution_and_estimate_are_the_dense_ones(case, options):
    problem, alone = twins(case)
    reference = DenseMethod(alone, **options)
    W = problem.space(rho=problem.k, **options)
    assert (W.num_edges, *problems.counts(W)) == (len(reference.edges), *reference.counts)
    for edge, expected in enumerate(reference.eigenvalues):
        assert W.num_modes(edge) == reference.kept[edge].shape[1]
        assert_allclose(1 / W.edge_eigenvalues(edge), 1 / expected, atol=1e-8)
    assert_same(W.lift(), reference.lift, reference)

    solver = problem.solver(W)
    solution = reference.solve()
    assert_same(solver.solve(), solution, reference)
    expected = pytest.approx(reference.estimate(solution), rel=1e-5, abs=1e-9)
    assert solver.estimate_error().energy == expected


@pytest.mark.parametrize("case", ["pieces", "elastic on rollers"])
def test_basis_functions_are_the_dense_ones(case):
    problem, alone = twins(case)
    reference = DenseMethod(alone)
    W = problem.space()
    points = alone.V.tabulate_dof_coordinates()[:, :2]
    vertices = np.flatnonzero(reference.vertices)
    for dof, expected in zip(vertices, reference.vertex_functions.T, strict=True):
        node, component = divmod(dof, alone.V.dofmap.bs)
        assert_same(W.vertex_function(points[node] + 1e-3, component), expected, reference)

    modes = [(edge, mode) for edge in range(W.num_edges) for mode in range(W.num_modes(edge))]
    distinct = [(e, m) for e, m in modes if reference.eigenvalues[e][1:].max(initial=1) < 1e8]
    assert len(distinct) > 3  # modes of a multiple eigenvalue are not unique
    for mode in distinct:
        expected = reference.edge_functions[:, modes.index(mode)]
        u = W.edge_function(*mode)
        assert_same(
            u, expected * np.sign(everywhere(u) @ reference.everywhere(expected)), reference
        )


@pytest.mark.parametrize("name", ["LSD", "no bubbles", "spectral"])
@pytest.mark.filterwarnings("ignore:.*wrong units")
def test_another_form_gets_its_best_solution_in_the_space(name):
    def with_reaction(problem):
        V = problem.V
        return problem.a + 100 * problem.k * TrialFunction(V) * TestFunction(V) * dx

    problem, alone = twins("pieces")
    reference = DenseMethod(alone, **OPTIONS[name])
    W = problem.space(rho=problem.k, **OPTIONS[name])
    u = problem.but(a=with_reaction(problem)).solver(W).solve()
    assert_same(u, reference.solve(with_reaction(alone)), reference)
