"""An updated space is a fresh one, for no more work than the change requires."""

import os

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
from checks import assert_galerkin, assert_reduces, preconditioned_cg, refused
from direct import whole
from dolfinx_acms._basis.patch_factors import PatchFactors
from dolfinx_acms._dolfinx.compat import integration_cells
from dolfinx_acms._operator.substructure import Substructure
from meshes import IS_LAST_RANK, WORLD, cell_centres
from problems import METHODS, counts, rough
from spies import Calls
from test_resources import assert_no_leak

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*do not span the constants", "ignore:.*wrong units"),
]

SEEDS = range(int(os.environ.get("ACMS_SEEDS", "11")))
OPTIONS = [
    *METHODS.values(),
    {"layers": 0},
    {"layers": 2, "alpha_stab": 3.0},
    {"vertex_functions": "nodal"},
    {"vertex_functions": "nodal", "layers": 0},
    {"bubbles": "none", "target": 0.5},
    {"bubbles": "spectral", "target": 0.04, "alpha_stab": 4.0},
    {"bubbles": "spectral", "target": 0.04, "layers": None},
]


def on_boxes(count, width=4, **options):
    return rough(meshes.square(count * width), lambda x: meshes.boxes(x, count), **options)


PROBLEMS = [
    lambda: on_boxes(6, 3),
    lambda: on_boxes(5, 3, physics=problems.elasticity, conditions=problems.on_rollers),
    lambda: rough(meshes.cube(6), lambda x: [1, 3, 9] @ np.floor(3 * x)),
    lambda: rough(meshes.perforated(), meshes.slanted),
    lambda: rough(labels=meshes.islands),
]


def near(mesh, point, radius):
    """Mark the local cells whose centres are in a square around a point."""
    return abs(cell_centres(mesh)[:2].T - point[:2]).max(axis=1) < radius


def on_a_rank_border(mesh):
    V = fem.functionspace(mesh, ("Lagrange", 1))
    ghosts = V.tabulate_dof_coordinates()[V.dofmap.index_map.size_local :]
    return np.vstack([*WORLD.allgather(ghosts), [0.5, 0.5, 0.0]])[0]


def subdomains_of(problem, is_marked):
    return len(set(np.concatenate(WORLD.allgather(problem.subdomains.values[is_marked]))))


def assert_is_fresh(W, problem, solver=None, **options):
    fresh = problem.space(**options)
    assert counts(W) == counts(fresh)
    expected = whole(problem.solver(fresh).solve())
    u = whole((solver or problem.solver(W)).solve())
    assert_allclose(u, expected, rtol=0, atol=1e-8 * abs(expected).max())
    assert_allclose(whole(W.lift()), whole(fresh.lift()), rtol=0, atol=1e-8)


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("seed", SEEDS)
def test_after_any_updates_a_space_is_a_fresh_one(seed):
    rng = np.random.default_rng(seed)
    problem = PROBLEMS[seed % len(PROBLEMS)]()
    options = OPTIONS[seed % len(OPTIONS)] | {"rho": problem.k}
    W = problem.space(**options)
    solver = problem.solver(W)
    corner, on_inlet = rng.integers(0, 2, 2), np.array([rng.random(), 0.0])
    places = [corner, on_inlet, on_a_rank_border(problem.mesh), rng.random(2)]
    for step, place in enumerate(rng.permutation(4)):
        is_changed = near(problem.mesh, places[place], rng.uniform(0.09, 0.2))
        problem.k.x.array[is_changed] *= 10 ** rng.uniform(-3, 3)
        if rng.random() < 0.5:
            solver.solve()  # in the stale space
        assert W.update() == subdomains_of(problem, is_changed)
        if step % 2:
            assert_is_fresh(W, problem, solver, **options)


@pytest.mark.ranks(3)
def test_an_update_follows_constants():
    problem = on_boxes(4)
    u, v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
    mass, robin = fem.Constant(problem.mesh, 0.0), fem.Constant(problem.mesh, 0.0)
    problem = problem.but(a=problem.a + mass * u * v * ufl.dx + robin * u * v * ufl.ds)
    W = problem.space()
    solver = problem.solver(W)
    for constant, value, changed in [
        (robin, 1e3, 12),
        (mass, 1e4, 16),
        (mass, 0, 16),
        (robin, 0, 12),
    ]:
        constant.value = value
        assert W.update() == changed
        assert_is_fresh(W, problem, solver)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("options", [{"target": 0.1}, {"vertex_functions": "linear"}], ids=str)
def test_an_update_follows_the_geometry(options):
    problem = on_boxes(4)
    W = problem.space(**options)
    x = problem.mesh.geometry.x
    x[np.hypot(x[:, 0] - 0.25, x[:, 1] - 0.375) < 0.01, :2] += 0.02
    assert W.update() == 2
    assert_is_fresh(W, problem, **options)
    x[:, 0] *= 1 + x[:, 1]
    assert W.update() == 16
    assert_is_fresh(W, problem, **options)


@pytest.mark.ranks(3)
def test_an_update_follows_the_regions_of_integration():
    def in_box(low):
        return dmesh.locate_entities(
            problem.mesh, 2, lambda x: ((x[:2] > low - 0.01) & (x[:2] < low + 0.2)).all(axis=0)
        )

    def owned_cells(cells):
        return cells[cells < meshes.num_owned_cells(problem.mesh)]

    def with_inclusion(regions):
        tagged = ufl.Measure("dx", problem.mesh, subdomain_data=regions)
        energy = problem.a.integrals()[0].integrand()
        return problem.but(a=energy * tagged + 1e4 * energy * tagged(1))

    problem = on_boxes(4)
    regions = [(1, owned_cells(in_box(0.0)))]
    W = with_inclusion(regions).space()
    regions[0] = (1, owned_cells(in_box(0.5)))
    assert W.update() == 2
    assert_is_fresh(W, with_inclusion(list(regions)))


@pytest.mark.ranks(3)
@pytest.mark.parametrize("bubbles", ["exact", "spectral"])
def test_an_update_follows_rho(bubbles):
    problem = on_boxes(4)
    rho = problem.k.copy()
    options = {"rho": rho, "target": 0.05, "bubbles": bubbles}
    W = problem.space(**options)
    solver = problem.solver(W)
    solver.solve()
    before = W.dim
    rho.x.array[near(problem.mesh, np.array([0.375, 0.375]), 0.1)] *= 100
    assert W.update() == 1
    assert W.dim > before
    assert_is_fresh(W, problem, solver, **options)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("sources", ["smooth", "L"])
def test_with_source_modes_an_updated_space_is_nearly_as_good_as_a_fresh_one(sources):
    problem = on_boxes(5, 8, conditions=problems.zero_all_round)
    if sources == "smooth":
        problem.f.x.array[:] = 1.0
    options = {"sources": problem.L if sources == "L" else sources}
    W = problem.space(**options)
    rng = np.random.default_rng(0)
    for radius, factor in [(0.1, 1e3), (0.15, 1e-3), (0.3, 1e2), (2.0, 1e4)]:
        problem.k.x.array[near(problem.mesh, rng.random(2), radius)] *= factor
        W.update()
        now = problem.but()
        fresh = now.error(now.solver(now.space(**options)).solve())
        assert now.error(now.solver(W).solve()) < 1.5 * fresh


class Work:
    """Counts the cells assembled into matrices, and the subdomains and patches factored."""

    def __init__(self, monkeypatch):
        self._matrices = Calls(monkeypatch, fem, "assemble_matrix")
        self._subdomains = Calls(monkeypatch, Substructure, "__init__")
        self._patches = Calls(monkeypatch, PatchFactors, "factor")

    def take(self):
        cells = self._matrices.take(lambda _, form: sum(map(len, integration_cells(form))))
        return cells, self._subdomains.take(), self._patches.take()


@pytest.mark.ranks(3)
@pytest.mark.parametrize("sources", [(), "smooth"])
@pytest.mark.parametrize("count", [7, 11])
def test_a_change_in_one_subdomain_costs_the_same_on_any_mesh(count, sources, monkeypatch):
    problem = on_boxes(count)
    W = problem.space(sources=sources)
    solver = problem.solver(W)
    solver.solve()
    work = Work(monkeypatch)
    assert W.update() == 0
    solver.solve()
    assert work.take() == (0, 0, 0)

    problem.k.x.array[near(problem.mesh, np.array([0.5, 0.5]), 0.3 / count)] *= 1e3
    assert W.update() == 1
    solver.solve()
    cells, subdomains, patches = work.take()
    assert (cells, subdomains) == (32, 1)
    assert 0 < patches <= 9  # those that hold one of its edges


@pytest.mark.ranks(3)
def test_a_problem_in_a_stale_space_refactors_only_what_changed(monkeypatch):
    problem = on_boxes(5)
    W = problem.space()
    solver = problem.solver(W)
    solver.solve()
    work = Work(monkeypatch)
    problem.k.x.array[near(problem.mesh, np.array([0.4, 0.5]), 0.08)] *= 1e3
    solver.solve()
    assert work.take() == (64, 2, 0)
    assert problem.but().error(solver.solve(rtol=1e-8)) < 1e-8
    assert W.update() == 2
    assert work.take()[:2] == (0, 0)


def test_200_updates_leak_nothing(tmp_path):
    problem = on_boxes(3, 8)
    W = problem.space(sources="smooth")
    solver = problem.solver(W)
    spot = near(problem.mesh, np.array([0.1, 0.1]), 0.1)

    def step():
        problem.k.x.array[spot] *= 1.01
        W.update()
        solver.solve()

    assert_no_leak(step, 200, tmp_path)


@pytest.mark.ranks(3)
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("k", np.nan, "NaN"), ("k", -1e4, "positive"), ("rho", np.nan, "rho"), ("rho", -1e6, "rho")],
)
def test_a_failed_update_raises_on_all_ranks_and_can_be_mended(name, value, message):
    problem = on_boxes(4)
    rho = problem.k.copy()
    options = {"rho": rho, "target": 0.2, "sources": ()}
    W = problem.space(**options)
    solver = problem.solver(W)
    solver.solve()
    before = whole(W.lift())
    problem.k.x.array[near(problem.mesh, np.array([0.0, 0.0]), 0.2)] *= 1e3

    values = {"k": problem.k, "rho": rho}[name].x.array
    good = values[0]
    values[0] = value if IS_LAST_RANK else good
    for _ in range(2):
        with refused(ValueError, message):
            W.update()
    assert np.array_equal(whole(W.lift()), before)
    values[0] = good
    assert W.update() == 1
    assert_is_fresh(W, problem, solver, **options)


@pytest.mark.ranks(2)
def test_other_problems_and_reduced_matrices_follow_an_update():
    problem = on_boxes(4)
    u, v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
    other = problem.but(a=problem.a + 100 * problem.k * u * v * ufl.dx)
    W = problem.space()
    solver = other.solver(W)
    solver.solve()
    W.reduce(problem.a)
    problem.k.x.array[near(problem.mesh, np.array([0.5, 0.5]), 0.15)] *= 1e4
    assert_reduces(W, problem.a)
    assert W.update() == 4
    expected = whole(other.solver(problem.space()).solve())
    assert_allclose(whole(solver.solve()), expected, rtol=0, atol=1e-8 * abs(expected).max())
    assert_reduces(W, problem.a)
    assert_galerkin(problem.but(), W, problem.solver(W).solve())


@pytest.mark.ranks(2)
@pytest.mark.parametrize("updater", ["preconditioner", "user", "nobody"])
def test_a_preconditioner_follows_an_update_or_makes_it(updater):
    def solve():
        A, b = problem.system()
        u = fem.Function(problem.V)
        ksp.setOperators(A)
        ksp.setUp()
        if updater == "user":
            W.update()
        ksp.solve(b, u.x.petsc_vec)
        assert problem.but().error(u) < 1e-6
        return ksp.getIterationNumber()

    problem = on_boxes(4, 8, contrast=1e5)
    W = problem.space()
    ksp = PETSc.KSP().create(WORLD)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-9, atol=0, max_it=300)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(acms.Preconditioner(W, update=updater == "preconditioner"))
    solve()
    problem.k.x.array[:] = 1e5 ** meshes.noise(problem.mesh, 7)
    iterations = solve()
    ksp.destroy()
    fresh = preconditioned_cg(problem, problem.space(), 1e-9)[1]
    if updater == "nobody":
        assert iterations > 2 * fresh
        assert W.update() == 16
    else:
        assert iterations == fresh
        assert W.update() == 0


def test_a_problem_with_its_own_space_keeps_up_with_ten_unrelated_layers():
    mesh = dmesh.create_rectangle(WORLD, [(0, 0), (1200, 2200)], (60, 220))
    problem = problems.on_grid(
        mesh, [[1.0]], 0.0, (1, 1), conditions=lambda V: problems.end_to_end(V, length=2200)
    )
    solver = problem.own_solver()
    for layer in (68, 5, 85, 36, 20, 59, 44, 12, 76, 51):
        rock = problems.spe10_permeability()[layer - 1]
        problem.k.x.array[:] = acms.cell_field(problem.mesh, rock).x.array
        assert problem.but().error(solver.solve()) < 1e-6
        assert solver.iterations <= 25


@pytest.mark.ranks(2)
def test_a_problem_with_its_own_space_keeps_up_with_a_slow_drift_and_survives_a_nan():
    problem = rough(meshes.square(40), contrast=1)
    solver = problem.own_solver()
    growth = 1.4 ** meshes.noise(problem.mesh, 3)
    for _ in range(25):
        problem.k.x.array[:] *= growth
        solver.solve()
        assert solver.iterations <= 25
    good = problem.k.x.array[0]
    problem.k.x.array[0] = np.nan if IS_LAST_RANK else good
    with refused(ValueError, "NaN"):
        solver.solve()
    problem.k.x.array[0] = good
    assert problem.error(solver.solve()) < 1e-6
