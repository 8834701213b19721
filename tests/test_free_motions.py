"""What nothing holds: dofs without stiffness, closed pores, free bodies and hinges."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.linalg import eigh

import dolfinx_acms as acms
import meshes
import problems
from checks import preconditioned_cg, refused
from direct import Direct, owned, whole
from drop_in import diffusion, elasticity, fix, in_cells, peak, square, stress, within
from spies import warnings_given

pytestmark = pytest.mark.ranks(2, 3)

UNDETERMINED = "does not determine all of the solution"


def least_solution(a, L, bcs):
    """Return the solution that is orthogonal to the null space, by a dense pseudo-inverse."""
    direct = Direct(a, bcs)
    u = np.nan_to_num(direct.data)
    load = problems.gathered(problems.vector(L)) - direct.K @ u
    stiff = direct.free[direct.K.diagonal()[direct.free] > 0]
    energies, modes = eigh(direct.K[stiff][:, stiff].toarray(), driver="evd")
    is_kept = energies > 1e-12 * energies[-1]
    u[stiff] = modes[:, is_kept] @ (load[stiff] @ modes[:, is_kept] / energies[is_kept])
    return u


def porous(seed, cells=26):
    """Random pores in a solid of k = 0, with a load that is balanced in each."""
    mesh = meshes.square(cells, "quadrilateral")
    random = np.random.default_rng(seed)
    is_pore = random.random((cells, cells)) < random.uniform(0.25, 0.45)
    k = acms.cell_field(mesh, is_pore * 10 ** random.uniform(-1, 1, is_pore.shape))
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [fix(V, 301), fix(V, 300, 0, 1)]
    return problems.Problem(diffusion(k, u, v), k * v.dx(1) * ufl.dx, bcs, 9, k, k)


@pytest.mark.parametrize("seed", range(2))
def test_random_pores_get_the_least_solution_as_they_open_and_close(seed):
    problem = porous(seed)
    solvers = [problem.own_solver(), problem.solver(rtol=1e-6)]
    for step in range(2):
        exact = least_solution(problem.a, problem.L, problem.bcs)
        for solver in solvers:
            with warnings_given() as warnings:
                assert whole(solver.solve()) == pytest.approx(exact, abs=3e-4)
                assert whole(solver.solve_many([problem.L])[0]) == pytest.approx(exact, abs=3e-4)
            assert [UNDETERMINED in text for text in warnings] == [True] * (step == 0)
        problem.k.x.array[meshes.noise(problem.mesh, 1) < 0.05] = 1.0
        problem.k.x.array[meshes.noise(problem.mesh, 2) < 0.05] = 0.0
        solvers[1].space.update()


def channel_and_pore(cells=48):
    V, u, v = square(cells)
    k = in_cells(V, lambda x: (x[1] < 0.25) | within((0.5, 0.75), 0.125)(x))
    f = in_cells(V, 0.0)
    return problems.Problem(
        diffusion(k, u, v), f * v * ufl.dx, [fix(V, 1), fix(V, 0, 0, 1)], None, k, f
    )


def test_a_closed_pore_carries_no_flow_and_one_warning_tells_of_it():
    problem = channel_and_pore()
    for solver in (problem.own_solver(), problem.solver(warn_above=0.05)):
        with warnings_given() as warnings:
            solver.solve()
            solver.solve()
        assert solver.reaction(problem.bcs[0]) == pytest.approx(0.25, rel=1e-3)
        [text] = warnings
        assert "without stiffness: 1523, the first at (0.0208333, 0.270833)" in text
        assert "nothing holds: 1, the first at (0.375, 0.625)" in text


def test_petsc_can_be_preconditioned_where_nothing_holds():
    problem = channel_and_pore(32)
    u, _ = preconditioned_cg(problem, problem.space(), 1e-9)
    assert whole(u) == pytest.approx(least_solution(problem.a, problem.L, problem.bcs), abs=1e-6)


@pytest.mark.parametrize(
    ("place", "message"),
    [((0.5, 0.75), r"singular.*piece at \(0.375, 0.625\)"), ((0.125, 0.5), "no stiffness")],
)
def test_a_load_that_nothing_can_carry_is_refused_with_its_place(place, message):
    problem = channel_and_pore()
    problem.f.interpolate(lambda x: (x[1] < 0.2) + 1e-6 * within(place, 0.03)(x))
    solver = problem.own_solver()
    with refused(ValueError, message):
        solver.solve()
    problem.f.x.array[:] = 0.0
    with pytest.warns(UserWarning, match=UNDETERMINED):
        assert peak(solver.solve()) == pytest.approx(1)


def test_a_form_may_cover_a_part_of_the_mesh():
    V, u, v = square(32)
    left = dmesh.locate_entities(V.mesh, 2, lambda x: x[0] < 0.501)
    dx = ufl.dx(1, subdomain_data=dmesh.meshtags(V.mesh, 2, left, 1))
    problem = acms.LinearProblem(ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, v * dx, bcs=[fix(V, 0)])
    with pytest.warns(UserWarning, match="without stiffness: 528,"):
        assert peak(problem.solve()) == pytest.approx(0.125, rel=3e-3)


def heated(V, E):
    """Return the forms of a body that expands by a thousandth."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    expansion = stress(E, 1e-3 * ufl.SpatialCoordinate(V.mesh))
    return elasticity(E, u, v), ufl.inner(expansion, ufl.grad(v)) * ufl.dx


@pytest.mark.parametrize(
    "make", [lambda: meshes.square(32), lambda: meshes.cube(12, "tetrahedron")]
)
def test_a_free_body_expands_about_its_centre(make):
    mesh = make()
    V = fem.functionspace(mesh, ("Lagrange", 1, (mesh.geometry.dim,)))
    E = problems.per_cell(mesh, 1e3 ** meshes.noise(mesh))
    with pytest.warns(UserWarning, match="nothing holds: 1,"):
        u = acms.LinearProblem(*heated(V, E)).solve()
    exact = 1e-3 * (V.tabulate_dof_coordinates()[:, : mesh.geometry.dim] - 0.5)
    assert peak(u.x.array - exact.ravel()) < 1e-8


@pytest.mark.parametrize("support", ["pin", "rollers"])
def test_grains_keep_the_motions_that_their_supports_leave(support):
    V, _, _ = square(20, (2,))
    grains = [within((0.2, 0.2), 0.2), within((0.7, 0.6), 0.2), within((0.15, 0.85), 0.05)]
    E = in_cells(V, lambda x: sum(grain(x) for grain in grains))
    corner = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(2), corner, V)]
    if support == "rollers":
        bcs = [problems.fixed(V.sub(1), problems.side(1, 0), 0.0)]
    a, L = heated(V, E)
    W = acms.ACMSSpace(a, acms.box_subdomains(V.mesh, (3, 3)), bcs=bcs)
    for space in (None, W):
        with pytest.warns(UserWarning, match="nothing holds: 3,"):
            u = acms.LinearProblem(a, L, bcs=bcs, space=space, rtol=1e-6).solve()
        assert whole(u) == pytest.approx(least_solution(a, L, bcs), abs=1e-8)


@pytest.mark.parametrize("half_width", [0.15, 0.025], ids=["across subdomains", "inside one"])
def test_a_hinge_carries_a_balanced_load_and_no_other(half_width):
    V, _, v = square(40, (2,))
    flap = within((0.4 + half_width,) * 2, half_width)
    E = in_cells(V, lambda x: within((0.2, 0.2), 0.2)(x) | flap(x))
    a, L = heated(V, E)
    bcs = [fix(V, 0)]
    problem = acms.LinearProblem(a, L, bcs=bcs)
    with warnings_given() as warnings:
        u = whole(problem.solve())
    assert any("hinge" in text.lower() for text in warnings)
    assert Direct(a, bcs).error(u, least_solution(a, L, bcs)) < 1e-6
    weight = problems.gathered(problems.vector(in_cells(V, flap) * v[1] * ufl.dx))
    with refused(ValueError, "singular"):
        problem.solve(load=owned(V, weight))


@pytest.mark.parametrize("kind", ["mg", "cholesky"])
def test_a_singular_problem_is_refused_by_every_coarse_solver(kind):
    problem = problems.rough(meshes.square(24), lambda x: meshes.boxes(x, 6)).but(bcs=[])
    with refused(ValueError, "singular"):
        problem.solver(petsc_options={"pc_type": kind}).solve()


def test_a_weak_support_still_holds():
    V, u, v = square(32)
    mass = in_cells(V, 1e-9)
    a, L = mass * u * v * ufl.dx + diffusion(in_cells(V, 1.0), u, v), 7 * mass * v * ufl.dx
    assert whole(acms.LinearProblem(a, L).solve()) == pytest.approx(7)
