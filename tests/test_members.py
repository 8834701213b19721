"""Habits of scripts for DOLFINx's `LinearProblem`. Each gives what that class gives.

They read `x` as `_x`, which DOLFINx 0.9 has too.
"""

import re

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem import petsc
from numpy.testing import assert_allclose
from petsc4py import PETSc

import dolfinx_acms as acms
import meshes
from checks import refused
from drop_in import DIRECT, diffusion, direct, fix, gap, in_cells, peak, square, within
from launch import ROOT
from problems import gathered

pytestmark = pytest.mark.ranks(2, 3)


class Script:
    def __init__(self, make):
        self.make = make
        self.V, self.u, self.v = square(24)
        self.k = in_cells(self.V, lambda x: 1 + 99 * within((0.5, 0.4), 0.2)(x))
        self.f = in_cells(self.V, 1.0)
        self.a, self.L = diffusion(self.k, self.u, self.v), self.f * self.v * ufl.dx
        self.bcs = [fix(self.V, 2)]

    def solved(self):
        problem = self.make(self.a, self.L, bcs=self.bcs)
        problem.solve()
        return problem


def conditions_replaced(s):
    problem = s.solved()
    problem.bcs = [fix(s.V, 0), fix(s.V, 0, 0, 1)]
    return [len(problem.bcs), peak(problem.solve())]


def list_of_conditions_edited(s):
    problem = s.solved()
    s.bcs[0] = fix(s.V, 3)
    first = peak(problem.solve())
    problem.bcs.append(fix(s.V, 1, 1, 1))
    return [first, peak(problem.solve())]


def norm_of_x_after_a_second_solve(s):
    problem = s.solved()
    x = problem._x
    first = x.norm()
    s.f.x.array[:] = 20.0
    problem.solve()
    return [first, x.norm()]


def matrix_and_load_are_those_of_the_solve(s):
    problem = s.solved()
    s.k.x.array[:] *= 3
    s.f.x.array[:] = 7.0
    A, b = problem.A, problem.b
    before = [*gathered(A).ravel(), *gathered(b)]
    problem.solve()
    assert problem.A is A
    assert problem.b is b
    return [*before, *gathered(A).ravel(), *gathered(b)]


def adjoint_solve_for_any_vector(s):
    problem = s.solved()
    s.k.x.array[:] *= 3  # the solver still has the matrix of the last solve
    load, adjoint = fem.Function(s.V), fem.Function(s.V)
    load.interpolate(lambda x: 1e-2 * np.cos(5 * x[0] + x[1]))
    problem.solver.solveTranspose(load.x.petsc_vec, adjoint.x.petsc_vec)
    assert problem.solver.getConvergedReason() > 0
    return gathered(adjoint.x.petsc_vec)


def right_hand_side_edited(s):
    problem = s.solved()
    problem.b.scale(3.0)
    problem.solver.solve(problem.b, problem._x)
    edited = problem._x.max()[1]
    problem.solve()
    return [edited, problem._x.max()[1], problem.b.norm()]


def steps_of_solve_written_out_as_in_a_subclass(s):
    problem = s.make(s.a, s.L, bcs=s.bcs)
    assert (problem._a.rank, problem._L.rank) == (2, 1)
    results = []
    for s.k.x.array[:10] in (1.0, 50.0):
        problem._A.zeroEntries()
        petsc.assemble_matrix(problem._A, problem._a, bcs=problem.bcs)
        problem._A.assemble()
        with problem._b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(problem._b, problem._L)
        petsc.apply_lifting(problem._b, [problem._a], bcs=[problem.bcs])
        problem._b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(problem._b, problem.bcs)
        problem._solver.solve(problem._b, problem._x)
        results += [*gathered(problem._x)]
    return results


def compiled_forms_that_follow_their_inputs(s):
    transfer, ambient = fem.Constant(s.V.mesh, 1.0), fem.Constant(s.V.mesh, 300.0)
    a = fem.form(s.a + transfer * s.u * s.v * ufl.ds)
    L = fem.form(s.L + transfer * ambient * s.v * ufl.ds)
    problem = s.make(a, L, u=fem.Function(s.V))
    results = [peak(problem.solve()) - 300]
    transfer.value = 5.0
    results.append(peak(problem.solve()) - 300)
    s.k.x.array[s.k.x.array > 1] = 0.01
    return [*results, peak(problem.solve()) - 300]


def both_sides_negated(s):
    s.a, s.L = -s.a, -s.L
    problem = s.solved()
    first = peak(problem.u)
    problem.solver.solve(2 * problem.b, problem._x)
    return [first, problem._x.max()[1], problem.A.norm(), problem.b.sum()]


HABITS = [
    conditions_replaced,
    list_of_conditions_edited,
    norm_of_x_after_a_second_solve,
    matrix_and_load_are_those_of_the_solve,
    adjoint_solve_for_any_vector,
    right_hand_side_edited,
    steps_of_solve_written_out_as_in_a_subclass,
    compiled_forms_that_follow_their_inputs,
    both_sides_negated,
]


@pytest.mark.parametrize("habit", HABITS)
def test_a_habit_gives_what_it_gives_with_dolfinx(habit):
    expected = np.array(habit(Script(direct)))
    found = np.array(habit(Script(acms.LinearProblem)))
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6 * np.median(abs(expected)) + 1e-12)


def test_every_member_of_dolfinx_works_here_or_is_in_the_manual():
    s = Script(direct)
    theirs = s.solved()
    ours = acms.LinearProblem(s.a, s.L, bcs=s.bcs, **DIRECT)
    ours.solve()
    names = [name for name in dir(theirs) if not name.startswith("__")]
    assert {"A", "_A", "bcs", "solver"} <= set(names)
    table = re.findall(r"^\| (.*?) \|", (ROOT / "docs/supported.md").read_text("utf-8"), re.M)
    for name in names:
        if hasattr(ours, name):
            member = getattr(theirs, name)
            assert isinstance(getattr(ours, name), type(member)), name
        else:
            assert any(f"`{name}`" in cell for cell in table), name


def test_conditions_may_be_positional_as_in_older_scripts():
    s = Script(direct)
    assert gap(acms.LinearProblem(s.a, s.L, s.bcs).solve(), s.solved().u) < 1e-5


def test_the_solver_refuses_a_matrix_that_is_not_that_of_the_form():
    problem = Script(acms.LinearProblem).solved()
    problem.A.shift(1.0)
    with refused(ValueError, "only with the matrix of a"):
        problem.solver.solve(problem.b, problem._x)
    expected = peak(problem.solve())
    problem.solver.solve(problem.b, problem._x)
    assert problem._x.max()[1] == pytest.approx(expected, rel=1e-5)


def test_a_problem_in_a_space_takes_new_values_but_not_new_dofs():
    s = Script(direct)
    problem = acms.LinearProblem(s.a, s.L, space=acms.ACMSSpace(s.a, bcs=s.bcs), rtol=1e-7)
    problem.bcs = [fix(s.V, 0, 1)]
    with refused(ValueError, "same dofs"):
        problem.solve()
    problem.bcs = s.bcs = [fix(s.V, 5)]
    assert gap(problem.solve(), s.solved().u) < 1e-6
    assert problem.reaction(s.bcs[0]) == pytest.approx(-1)


def test_the_reaction_of_a_negated_problem_is_negated():
    s = Script(acms.LinearProblem)
    s.a, s.L = -s.a, -s.L
    assert s.solved().reaction(s.bcs[0]) == pytest.approx(1)


def test_a_form_may_have_more_coefficients_than_a_byte_counts():
    s = Script(direct)
    terms = [s.k, *(s.f.copy() for _ in range(140))]
    while len(terms) > 1:
        terms = [sum(terms[i : i + 8]) for i in range(0, len(terms), 8)]
    s.a = diffusion(terms[0], s.u, s.v)
    problem = acms.LinearProblem(s.a, s.L, bcs=s.bcs)
    problem.solve()
    s.a.coefficients()[-1].x.array[:20] = 7e3
    assert gap(problem.solve(), s.solved().u) < 1e-5


def test_the_measure_may_be_that_of_the_parent_mesh():
    parent = meshes.square(36)
    cells = dmesh.locate_entities(parent, 2, lambda x: x[0] < 0.501)
    mesh, cell_map = dmesh.create_submesh(parent, 2, cells)[:2]
    maps = [cell_map]
    if isinstance(cell_map, np.ndarray):  # DOLFINx 0.9
        index_map = parent.topology.index_map(2)
        maps = {mesh: np.full(index_map.size_local + index_map.num_ghosts, -1, np.int32)}
        maps[mesh][cell_map] = np.arange(len(cell_map))
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), in_cells(V, 1.0)
    dx = ufl.dx(1, domain=parent, subdomain_data=dmesh.meshtags(parent, 2, cells, 1))
    a, bcs = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, [fix(V, 0)]
    problem = acms.LinearProblem(a, k * v * dx, bcs=bcs, entity_maps=maps)
    for k.x.array[:30] in (1.0, 1e3):
        reference = direct(diffusion(k, u, v), k * v * ufl.dx, bcs=bcs).solve()
        assert gap(problem.solve(), reference) < 1e-5


def test_parts_of_one_mixed_function_are_told_apart():
    s = Script(direct)
    element = basix.ufl.element("DG", "triangle", 0)
    both = fem.Function(fem.functionspace(s.V.mesh, basix.ufl.mixed_element([element, element])))
    for part, value in enumerate([1.0, 100.0]):
        both.sub(part).interpolate(lambda x, value=value: np.full(x.shape[1], value))
    bcs = [fix(s.V, 0)]
    W = acms.ACMSSpace(diffusion(both.sub(0), s.u, s.v), bcs=bcs)
    u = acms.LinearProblem(diffusion(both.sub(1), s.u, s.v), s.L, space=W).solve(rtol=1e-8)
    assert peak(u) == pytest.approx(0.005, rel=1e-3)


def test_the_weight_may_be_given_at_quadrature_points():
    s = Script(direct)
    k = fem.Function(
        fem.functionspace(s.V.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    )
    k.x.array[:] = s.k.x.array[:] = 2.0
    W = acms.ACMSSpace(s.a, bcs=s.bcs, rho=k)
    assert W.dim == acms.ACMSSpace(s.a, bcs=s.bcs).dim
    assert gap(acms.LinearProblem(s.a, s.L, space=W).solve(), s.solved().u) < 1e-3


@pytest.mark.parametrize("family", ["serendipity", "enriched", "quadrature"])
def test_another_element_is_refused_as_such(family):
    mesh = meshes.square(4, "quadrilateral")
    parts = [basix.ufl.element(name, "quadrilateral", n) for name, n in [("P", 1), ("bubble", 2)]]
    element = {
        "serendipity": basix.ufl.element("S", "quadrilateral", 2),
        "enriched": basix.ufl.enriched_element(parts),
        "quadrature": basix.ufl.quadrature_element("quadrilateral", degree=2),
    }[family]
    V = fem.functionspace(mesh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with refused(ValueError, "continuous Lagrange space.*Its element is"):
        acms.LinearProblem(diffusion(1.0, u, v), v * ufl.dx)


def test_results_take_no_communicators():
    """MPICH has 2,048, and a new function takes two."""
    V, u, v = square(4)
    problem = acms.LinearProblem(diffusion(1.0, u, v), v * ufl.dx, bcs=[fix(V, 0)])
    problem.solve()
    wells = np.ones((1100, V.dofmap.index_map.size_local))
    results = [*problem.solve_many(wells), problem.estimate_error().indicators]
    assert len({id(each.function_space) for each in results}) == 2
    assert problem.estimate_error().indicators.function_space is results[-1].function_space
    assert dolfinx.la.norm(results[-2].x) == pytest.approx(dolfinx.la.norm(results[0].x))


def with_preconditioner(s, a, W):
    options = DIRECT | {"petsc_options": {"ksp_type": "cg", "ksp_rtol": 1e-9}}
    problem = petsc.LinearProblem(a, s.L, bcs=s.bcs, **options)
    problem.solver.pc.setType("python")
    problem.solver.pc.setPythonContext(acms.Preconditioner(W))
    return problem


def test_a_preconditioner_may_replace_another():
    s = Script(direct)
    problem = with_preconditioner(s, s.a, acms.ACMSSpace(s.a, 4, bcs=s.bcs))
    problem.solve()
    problem.solver.pc.setPythonContext(acms.Preconditioner(acms.ACMSSpace(s.a, 9, bcs=s.bcs)))
    problem.solver.solve(problem.b, problem._x)
    assert problem._x.max()[1] == pytest.approx(peak(s.solved().u))


@pytest.mark.parametrize("softness", [1.0, 1e-6])
def test_a_preconditioner_warns_of_the_matrix_of_another_form(softness):
    s = Script(direct)
    s.k.x.array[s.k.x.array > 1] = softness
    s.f.x.array[:] = 1e3
    W = acms.ACMSSpace(s.a, bcs=s.bcs)
    problem = with_preconditioner(s, s.f * s.u * s.v * ufl.dx + s.a, W)
    with pytest.warns(UserWarning, match="not that of the form"):
        problem.solve()
