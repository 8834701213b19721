"""`reaction` is the sum of K u - b over the dofs of a condition."""

import numpy as np
import pytest
from dolfinx import fem
from numpy.testing import assert_allclose
from ufl import TestFunction, TrialFunction, ds, dx, inner

import dolfinx_acms as acms
import meshes
import problems
from checks import refused
from direct import Direct, dirichlet_values, owned
from problems import fixed, gathered, rough, side, vector

pytestmark = pytest.mark.ranks(3)


def overlapping(V):
    """The side x = 0 shares a corner with each end, and a part of the inlet is given twice."""
    part = fixed(V, lambda x: np.isclose(x[1], 0) & (x[0] > 0.4), 302.0)
    return [*problems.end_to_end(V, inlet=301.0), fixed(V, side(0, 0), 299.0), part]


def clamped_and_pulled(V):
    return [
        *problems.clamped(V),
        fixed(V.sub(0), side(1, 1), 0.3),
        fixed(V.sub(1), side(0, 1), 0.1),
    ]


def with_mass_and_robin(problem):
    u, v = TrialFunction(problem.V), TestFunction(problem.V)
    return problem.but(a=problem.a + problem.k * inner(u, v) * dx + inner(u, v) * ds)


def elastic(conditions):
    return rough(physics=problems.elasticity, conditions=conditions)


CASES = {
    "end to end": rough,
    "overlapping": lambda: rough(labels=meshes.slanted, conditions=overlapping),
    "mass and Robin": lambda: with_mass_and_robin(rough(conditions=overlapping)),
    "P2": lambda: rough(meshes.square(6), degree=2),
    "3D": lambda: rough(meshes.cube(4), lambda x: [1, 2, 4] @ (x > 0.4)),
    "one subdomain": lambda: rough(labels=lambda x: 0 * x[0]),
    "on rollers": lambda: elastic(problems.on_rollers),
    "vector and components": lambda: elastic(clamped_and_pulled),
    "vector with mass": lambda: with_mass_and_robin(elastic(clamped_and_pulled)),
}


def fine_reactions(problem, load=None):
    """Return the reactions of the fine solution, as [condition, component]."""
    direct = Direct(problem.a, problem.bcs)
    b = gathered(vector(problem.L)) if load is None else load
    forces = direct.K @ direct.solve(b) - b
    masks = [~np.isnan(dirichlet_values(problem.V, [bc])) for bc in problem.bcs]
    return np.array([(forces * mask) @ direct.constants for mask in masks])


def reactions(solver, problem):
    return np.array([np.atleast_1d(solver.reaction(bc)) for bc in problem.bcs])


@pytest.mark.parametrize("case", CASES)
def test_reactions_of_the_fine_solution_are_the_sums_of_its_residual(case):
    problem = CASES[case]()
    expected = fine_reactions(problem)
    for solver in (problem.solver(), problem.own_solver()):
        solver.solve(rtol=1e-10)
        assert_allclose(reactions(solver, problem), expected, atol=1e-8 * abs(expected).max())
    kind = np.ndarray if problem.V.value_shape else float
    assert type(solver.reaction(problem.bcs[0])) is kind


def test_the_reaction_is_that_of_the_last_load_with_its_entries_on_the_condition():
    problem = rough()
    size = problem.V.dofmap.index_map.size_global
    load = 50 * np.random.default_rng(0).random(size)
    solver = problem.solver(rtol=1e-10)
    solver.solve(load=owned(problem.V, load))
    solver.solve_many([problem.L])
    solver.responses([problem.L])
    assert_allclose(reactions(solver, problem), fine_reactions(problem, load), rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"layers": 0}, {"bubbles": "none"}], ids=str)
def test_multiscale_reactions_balance_the_source(options):
    problem = rough(meshes.square(24), lambda x: meshes.boxes(x, 4))
    solver = problem.solver(problem.space(**options))
    solver.solve()
    inflow, outflow = reactions(solver, problem)[:, 0]
    source = gathered(vector(problem.L)).sum()
    assert inflow + outflow + source == pytest.approx(0, abs=1e-9 * abs(source))


def test_a_multiscale_flow_rate_is_off_by_the_square_of_the_energy_error():
    problem = rough(meshes.square(24), lambda x: meshes.boxes(x, 4))
    problem.f.x.array[:] = 0
    solver = problem.solver(problem.space(layers=0))
    error = problem.error(solver.solve())
    assert error > 0.01
    excess = solver.reaction(problem.bcs[0]) / fine_reactions(problem)[0, 0] - 1
    assert excess == pytest.approx(error**2, rel=1e-6)


def test_a_reaction_needs_a_solution_and_one_of_the_problems_conditions():
    problem = rough()
    solver = problem.solver()
    with refused(RuntimeError, "Call solve first"):
        solver.reaction(problem.bcs[0])
    solver.solve()
    with refused(ValueError, "bc must be one of"):
        solver.reaction(fixed(problem.V, side(0, 0), 0.0))
    with refused(TypeError, "bc"):
        solver.reaction(problem.bcs)


def test_a_reaction_is_of_the_conditions_that_the_problem_was_given():
    problem = rough()
    inlet = fem.Constant(problem.mesh, 5.0)
    other = problem.but(bcs=problems.end_to_end(problem.V, inlet=inlet))
    solver = acms.LinearProblem(other.a, other.L, space=problem.space(), bcs=other.bcs, rtol=1e-10)
    for inlet.value in (5.0, -2.0):
        solver.solve()
        assert_allclose(reactions(solver, other), fine_reactions(other), rtol=1e-8)
