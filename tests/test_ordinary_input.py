"""Input that looks like a corner case, and must simply work."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import GhostMode
from ufl import TestFunction, dx

import meshes
import problems
from checks import assert_solves
from meshes import WORLD
from problems import METHODS, everywhere, fixed, rough, side

pytestmark = pytest.mark.ranks(3)


def each_cell_alone(mesh):
    return rough(mesh, mesh.topology.original_cell_index)


def overlapping(V):
    return [fixed(V, problems.all_round, 0.0), fixed(V, side(0, 0), 1.0), fixed(V, side(1, 0), 2.0)]


def until(end):
    return lambda V: [fixed(V, lambda x: np.isclose(x[1], 0) & (x[0] < end), 1.0)]


def at_one_inner_node(V):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0] - 1 / 3, x[1] - 1 / 2) < 1e-9)
    return [fem.dirichletbc(1.0, dofs, V)]


CASES = {
    "one subdomain": lambda: rough().but(subdomains=1),
    "one floating subdomain": lambda: problems.floating(rough()).but(subdomains=1),
    "two subdomains": lambda: rough(labels=lambda x: x[0] > 0.5),
    "one cell per subdomain": lambda: each_cell_alone(meshes.square(4)),
    "one cell per subdomain, P3": lambda: rough(
        mesh := meshes.square(3), mesh.topology.original_cell_index, degree=3
    ),
    "fewer cells than ranks": lambda: rough(meshes.square(1), lambda x: x[0] > x[1], degree=3),
    "no free dof": lambda: each_cell_alone(meshes.square(1)),
    "no ghosts": lambda: rough(meshes.square(ghost_mode=GhostMode.none)),
    "overlapping conditions": lambda: rough(conditions=overlapping),
    "a condition that ends inside a side": lambda: rough(conditions=until(0.51)),
    "a condition inside an edge": lambda: rough(conditions=at_one_inner_node),
}


@pytest.mark.parametrize("make", CASES.values(), ids=CASES)
def test_it_is_solved_with_and_without_localization(make):
    problem = make()
    for method in ("LSD", "NLSD"):
        assert_solves(problem, problem.space(**METHODS[method]))


def test_with_one_subdomain_the_bubble_is_the_fine_solution():
    problem = rough().but(subdomains=1)
    W = problem.space()
    assert (W.dim, W.num_edges) == (0, 0)
    assert problem.error(problem.solver(W).solve()) < 1e-12


def test_tags_in_any_order_with_gaps_and_on_owned_cells_only_give_the_same_solution():
    problem = rough()
    values = np.array([7, -5, 2**31 - 1, 0, 12, -(2**31), 3, 1000, 1])[problem.subdomains.values]
    tags = meshes.tag_cells(problem.mesh, values[: meshes.num_owned_cells(problem.mesh)])
    expected = problem.solver().solve().x.array
    assert problem.but(subdomains=tags).solver().solve().x.array == pytest.approx(
        expected, abs=1e-10
    )


@pytest.mark.parametrize("scale", [1e-18, 1e12])
def test_the_size_of_the_coefficient_does_not_matter(scale):
    problem = rough()
    scaled = rough()
    scaled.k.x.array[:] *= scale
    scaled.f.x.array[:] *= scale
    W = scaled.space()
    assert problems.counts(W) == problems.counts(problem.space())
    assert everywhere(scaled.solver(W).solve()) == pytest.approx(
        everywhere(problem.solver().solve())
    )
    assert_solves(scaled, W)


def test_equal_eigenvalues_at_the_threshold_are_kept_or_dropped_together():
    # By symmetry, the four edges of 2 x 2 squares have the same eigenvalues, but for rounding.
    mesh = meshes.square(14, "quadrilateral")
    problem = rough(mesh, lambda x: meshes.boxes(x, 2), 1.0, conditions=problems.zero_all_round)
    W = problem.space()
    for alpha_stab in {W.edge_eigenvalues(edge)[0] for edge in range(4)}:
        assert problem.space(alpha_stab=alpha_stab).num_edge_modes in (0, 4)


def test_a_dirichlet_dof_that_only_one_rank_knows_of_holds_on_all():
    problem = rough()
    V = problem.V
    owned = problem.V.dofmap.index_map.size_local
    x = V.tabulate_dof_coordinates()
    ghosts = np.arange(owned, len(x)) if WORLD.size > 1 else np.arange(3)
    mine = ghosts[:3] if meshes.IS_LAST_RANK else ghosts[:0]
    points = np.vstack(WORLD.allgather(x[mine]))
    known_to_all = np.flatnonzero(np.isclose(x[:, None], points).all(axis=2).any(axis=1))
    one, every = (
        problem.but(bcs=[fem.dirichletbc(1.0, dofs.astype(np.int32), V)])
        for dofs in (mine, known_to_all)
    )
    assert len(points) == 3
    assert every.error(one.solver().solve(rtol=1e-9)) < 2e-9


def test_a_load_of_zero_is_a_load():
    problem = rough()
    problem.f.x.array[:] = 0
    for L in (0 * TestFunction(problem.V) * dx(problem.mesh), problem.L):
        assert problem.error(problem.but(L=L).solver().solve(rtol=1e-9)) < 2e-9
