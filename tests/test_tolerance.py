"""The error estimate, solving to a tolerance, and the preconditioner."""

import inspect
import math
import warnings

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_acms as acms
import meshes
import problems
from checks import install_preconditioner, preconditioned_cg
from meshes import WORLD
from problems import rough


@pytest.mark.parametrize(("layer", "source"), [(1, True), (20, False), (50, True), (85, False)])
def test_on_spe10_the_estimate_is_within_a_quarter_and_16_iterations_suffice(layer, source):
    problem = problems.spe10(layer, source)
    solver = problem.solver()
    error = problem.error(solver.solve())
    assert 0.8 < solver.estimate_error().relative / error < 1.25
    assert problem.error(solver.solve(rtol=1e-8)) < 2e-8
    assert solver.iterations <= 16


@pytest.mark.filterwarnings("ignore:.*rounding floor")
def test_iterations_hardly_grow_with_the_contrast():
    low, high = (problems.channelled(contrast).solver() for contrast in (1e2, 1e8))
    low.solve(rtol=1e-8)
    high.solve(rtol=1e-8)
    assert 0 < high.iterations <= low.iterations + 3


@pytest.mark.parametrize("layers", [0, 1, None])
def test_without_edge_modes_a_loose_rtol_is_not_missed_in_silence(layers):
    problem = problems.channelled(1e6)
    solver = problem.solver(problem.space(alpha_stab=math.inf, layers=layers))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = problem.error(solver.solve(rtol=1e-2))
    assert error < 2e-2 or any("cannot be trusted" in str(w.message) for w in caught)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("bubbles", ["exact", "none"])
def test_a_tighter_rtol_takes_more_iterations_and_is_met(bubbles):
    problem = rough(meshes.square(24))
    solver = problem.solver(problem.space(bubbles=bubbles))
    iterations = []
    for rtol in (1e-3, 1e-6, 1e-9):
        assert problem.error(solver.solve(rtol=rtol)) < 2 * rtol
        assert solver.estimate_error().relative < rtol
        iterations.append(solver.iterations)
    solver.solve()
    assert solver.iterations == 0 < iterations[0] < iterations[1] < iterations[2]


@pytest.mark.ranks(3)
def test_indicators_hold_each_subdomains_share_and_point_to_the_source():
    problem = rough(meshes.square(20), lambda x: meshes.boxes(x, 5), contrast=1.0)
    problem, labels = problem.but(bcs=problems.zero_all_round(problem.V)), problem.subdomains.values
    problem.f.x.array[:] = problems.per_cell(problem.mesh, labels == 7).x.array
    solver = problem.solver(problem.space(layers=None))
    u = solver.solve()
    estimate = solver.estimate_error()
    cells = estimate.indicators.function_space.dofmap.list[:, 0]
    pairs = WORLD.allgather(set(zip(labels, estimate.indicators.x.array[cells], strict=True)))
    pairs = set().union(*pairs)
    shares = dict(pairs)
    assert len(pairs) == len(shares) == 25
    assert sum(shares.values()) == pytest.approx(estimate.energy**2, rel=1e-10, abs=0)
    assert max(shares, key=shares.get) == 7
    assert estimate.relative == pytest.approx(estimate.energy / problem.norm(u))


@pytest.mark.ranks(2)
@pytest.mark.parametrize("value", [0.0, 5.0])
def test_a_constant_solution_has_no_relative_error_and_needs_no_iteration(value):
    problem = rough(conditions=lambda V: [problems.fixed(V, problems.side(0, 0), value)])
    problem.f.x.array[:] = 0
    solver = problem.solver()
    assert solver.solve().x.array == pytest.approx(value)
    assert solver.estimate_error().relative == 0
    assert solver.solve(rtol=1e-8).x.array == pytest.approx(value)
    assert solver.iterations == 0


@pytest.mark.ranks(2)
def test_dolfinx_solves_spe10_within_20_preconditioned_iterations():
    problem = problems.spe10(68)
    prefix = {"petsc_options_prefix"} & set(inspect.signature(petsc.LinearProblem).parameters)
    fine = petsc.LinearProblem(
        problem.a, problem.L, bcs=problem.bcs, **dict.fromkeys(prefix, "cg_")
    )
    install_preconditioner(fine.solver, problem.space(), 1e-8)
    assert problem.error(fine.solve()) < 1e-6
    assert fine.solver.getConvergedReason() > 0
    assert fine.solver.getIterationNumber() <= 20


@pytest.mark.ranks(3)
@pytest.mark.parametrize("bubbles", ["exact", "none"])
def test_the_preconditioner_is_symmetric_and_positive(bubbles):
    problem = rough(labels=meshes.slanted)
    pc = PETSc.PC().create(WORLD)
    pc.setOperators(problem.system()[0])
    pc.setType("python")
    pc.setPythonContext(acms.Preconditioner(problem.space(bubbles=bubbles)))
    rng = np.random.default_rng(WORLD.rank)
    images = [fem.Function(problem.V) for _ in range(4)]
    probes = [problems.function(problem.V, rng.normal(size=len(u.x.array))) for u in images]
    for probe, image in zip(probes, images, strict=True):
        pc.apply(probe.x.petsc_vec, image.x.petsc_vec)
    products = np.array([[x.x.petsc_vec.dot(y.x.petsc_vec) for x in probes] for y in images])
    pc.destroy()
    assert products == pytest.approx(products.T, abs=1e-11 * products.max())
    assert np.linalg.eigvalsh(products).min() > 0


def test_the_preconditioner_follows_a_changed_coefficient():
    problem = rough()
    W = problem.space()
    problem.k.x.array[:] *= 1 + meshes.noise(problem.mesh, 9)
    u, iterations = preconditioned_cg(problem, W, 1e-10)
    assert problem.error(u) < 1e-8
    assert iterations <= 20
