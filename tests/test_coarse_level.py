"""Large coarse problems: the multilevel solver, the matrix that is not formed, and size limits."""

import numpy as np
import pytest
import ufl

import dolfinx_acms as acms
import meshes
import problems
from checks import assert_galerkin, preconditioned_cg, refused
from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._coarse import solver as coarse_solver
from dolfinx_acms._coarse import space as coarse_space
from dolfinx_acms._coarse.space import CoarseSpace
from dolfinx_acms._parallel import limits
from meshes import IS_LAST_RANK
from problems import rough
from spies import Calls
from test_multilevel import many_levels  # noqa: F401

MULTILEVEL = {"pc_type": "mg"}


def in_cubes(**options):
    return rough(meshes.cube(8), lambda x: [1, 4, 16] @ np.floor(4 * x), **options)


def in_squares(**options):
    return rough(meshes.square(32), lambda x: meshes.boxes(x, 8), **options)


CASES = {
    "2D": lambda: in_squares(contrast=1e6),
    "3D": in_cubes,
    "floating": lambda: problems.floating(in_squares()),
    "floating and elastic": lambda: problems.floating(in_squares(physics=problems.elasticity)),
}


@pytest.mark.usefixtures("many_levels")
@pytest.mark.parametrize("layers", [0, 1])
@pytest.mark.parametrize("case", CASES)
def test_the_multilevel_solver_gives_the_answers_of_the_factorization(case, layers):
    problem = CASES[case]()
    W = problem.space(layers=layers)
    factored, solver = problem.solver(W), problem.solver(W, petsc_options=MULTILEVEL)
    assert problem.distance(solver.solve(), factored.solve()) < 1e-6
    assert solver.estimate_error().energy == pytest.approx(factored.estimate_error().energy, 1e-3)
    assert problem.distance(solver.solve_many([problem.L] * 2)[1], factored.u) < 1e-6
    for rtol in (1e-2, 1e-8):
        assert problem.error(solver.solve(rtol=rtol)) < rtol
        factored.solve(rtol=rtol)
        assert solver.iterations <= factored.iterations + 3


@pytest.mark.usefixtures("many_levels")
@pytest.mark.ranks(3)
def test_a_large_coarse_problem_gets_the_multilevel_solver_by_itself(monkeypatch):
    monkeypatch.setattr(coarse_solver, "_LARGE", {2: 10})
    solvers = Calls(monkeypatch, Solver, "__init__")
    problem = rough(meshes.square(64))
    assert problem.error(problem.own_solver().solve()) < 1e-6
    assert problem.error(preconditioned_cg(problem, problem.space(), 1e-9)[0]) < 1e-7
    assert {solver.kind for solver, *_ in solvers} == {"mg"}


@pytest.mark.usefixtures("many_levels")
def test_the_multilevel_solver_refuses_a_singular_problem():
    problem = CASES["floating and elastic"]().but(nullspace=None)
    V = problem.V
    turning = [problems.fixed(V.sub(axis), problems.side(1 - axis, 0), 0.0) for axis in (0, 1)]
    pulled = problem.but(bcs=turning, L=problem.f * ufl.TestFunction(V)[0] * ufl.dx)
    with refused((ValueError, acms.ConvergenceError), "singular|failed"):
        pulled.solver(petsc_options=MULTILEVEL).solve()


@pytest.mark.parametrize("variant", ["fixed", "floating", "stale", "no bubbles", "multilevel"])
@pytest.mark.ranks(3)
def test_the_unformed_coarse_matrix_gives_the_solution_of_the_formed_one(variant, monkeypatch):
    problem = problems.floating(in_cubes()) if variant == "floating" else in_cubes()
    options = {"bubbles": "none"} if variant == "no bubbles" else {}
    formed, W = problem.space(**options), problem.space(**options)
    if variant == "stale":
        problem.k.x.array[:] *= 10 ** meshes.noise(problem.mesh, 3)
    reference = problem.solver(formed)
    reference.solve()

    monkeypatch.setattr(coarse_space, "_CROWDED", 0)
    monkeypatch.setattr(coarse_space, "_MANY_ENTRIES", 0)
    made = Calls(monkeypatch, CoarseSpace, "__init__")
    solver = problem.solver(W, petsc_options=MULTILEVEL if variant == "multilevel" else None)
    assert problem.distance(solver.solve(), reference.u) < 1e-7
    assert [space.is_corrected for space, *_ in made] == [False]
    assert solver.estimate_error().relative == pytest.approx(problem.error(solver.u), rel=0.4)
    zero = np.zeros(problem.V.dofmap.index_map.size_local)
    for u, v in zip(*(p.solve_many([problem.L, zero]) for p in (solver, reference)), strict=True):
        assert problem.distance(u, v) < 1e-7
    assert problem.error(solver.solve(rtol=1e-8)) < 1e-8


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (coarse_space, "The coarse matrix would take .* GB.*larger subdomains"),
        (coarse_solver, "The factor of the coarse matrix would take .* GB.*mg"),
    ],
    ids=["matrix", "factor"],
)
@pytest.mark.ranks(3)
def test_a_coarse_level_that_cannot_fit_is_refused_before_it_is_made(module, message, monkeypatch):
    problem = in_cubes()
    solver = problem.solver()

    def on_a_small_machine(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(limits, "memory_share", lambda _: 1e4 if IS_LAST_RANK else 1e10)
            limits.require_memory(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(module, "require_memory", on_a_small_machine)
        solvers = Calls(patch, Solver, "_set_up")
        with refused(ValueError, message):
            solver.solve()
        assert not solvers
    assert_galerkin(problem, solver.space, solver.solve())


@pytest.mark.parametrize("layers", [0, 1])
@pytest.mark.parametrize("case", ["2D", "3D"])
def test_the_size_that_is_foreseen_for_the_coarse_factor_is_about_right(case, layers, monkeypatch):
    problem = CASES[case]()
    solver = problem.solver(problem.space(layers=layers))
    requests = Calls(monkeypatch, coarse_solver, "require_memory")
    solvers = Calls(monkeypatch, Solver, "__init__")
    solver.solve()
    entries = solvers[0][0]._mumps_factor().getMumpsInfog(29)
    assert entries / 2 < requests.take(lambda _, size, *__: size) < 4 * entries
