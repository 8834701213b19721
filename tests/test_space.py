"""What an `ACMSSpace` tells about itself."""

import sys

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

import meshes
import problems
from meshes import WORLD
from problems import everywhere, rough


@pytest.fixture(scope="module")
def problem():
    return rough()


@pytest.fixture(scope="module")
def W(problem):
    return problem.space()


@pytest.mark.ranks(2)
def test_counts_are_global_and_add_up(W):
    assert (W.num_subdomains, W.num_edges, W.num_vertex_functions) == (9, 12, 4 + 4)
    assert W.num_edge_modes == sum(map(W.num_modes, range(12))) > 0
    assert W.dim == sum(problems.counts(W))


@pytest.mark.ranks(2)
def test_repr_names_the_method_and_the_counts(W):
    facts = ["ACMS-LSD", "9 subdomains", "8 vertex functions", f"{W.num_edge_modes} edge modes"]
    for fact in [*facts, f"dim {W.dim}", "169 fine dofs"]:
        assert fact in repr(W)
    assert len(repr(W).splitlines()) <= 5


@pytest.mark.ranks(2)
def test_timings_give_seconds_for_each_stage_and_agree_on_all_ranks(W):
    assert len(W.timings) >= 4
    assert all(isinstance(stage, str) and seconds > 0 for stage, seconds in W.timings.items())
    assert WORLD.bcast(W.timings) == W.timings


@pytest.mark.ranks(2)
@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("progress", [False, True, None])
def test_progress_shows_on_rank_0_when_asked_or_on_a_terminal(
    problem, progress, terminal, capsys, monkeypatch
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    W = problem.space(progress=progress)
    out, err = capsys.readouterr()
    if WORLD.rank == 0 and (terminal if progress is None else progress):
        assert all(f"{stage}: 100%" in err for stage in W.timings)
    else:
        assert not err
    assert not out


def test_dolfinx_takes_it_for_the_fine_space(problem, W):
    assert isinstance(W, fem.FunctionSpace)
    assert W.fine_space is problem.V
    u = fem.Function(W)
    u.interpolate(lambda x: x[0])
    assert u.x.array == pytest.approx(problem.V.tabulate_dof_coordinates()[:, 0])


def test_it_equals_only_itself(problem, W):
    twin = problem.space()
    assert W in [W]
    assert W not in [twin, problem.V]
    assert problem.V != W
    assert len({W, twin, W}) == 2


@pytest.mark.ranks(3)
def test_tags_keep_the_users_values_and_number_edges_by_their_sorted_pairs():
    values = np.array([40, -3, 7, 1000])  # lower left, lower right, upper left, upper right
    problem = rough(labels=lambda x: values[meshes.boxes(x, 2).astype(int)])
    W = problem.space()
    mesh = problem.mesh
    assert np.array_equal(W.subdomain_tags.values, problem.subdomains.values)
    assert np.array_equal(W.subdomain_tags.indices, problem.subdomains.indices)

    mesh.topology.create_connectivity(1, 2)
    facets = mesh.topology.index_map(1)
    every = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
    x, y, _ = dmesh.compute_midpoints(mesh, 1, every).T
    upright, level = np.isclose(x, 0.5), np.isclose(y, 0.5)
    # The pairs (-3, 40), (-3, 1000), (7, 40) and (7, 1000).
    edges = [upright & (y < 0.5), level & (x > 0.5), level & (x < 0.5), upright & (y > 0.5)]
    assert W.edge_tags.dim == 1
    for number, on_edge in enumerate(edges):
        assert np.array_equal(W.edge_tags.find(number), every[on_edge])
    assert len(W.edge_tags.indices) == np.count_nonzero(upright | level)


@pytest.mark.ranks(2)
def test_in_3d_the_faces_have_facets_and_the_lines_have_none():
    W = rough(meshes.cube(6), lambda x: meshes.boxes(x, 2)).space()
    owned = W.edge_tags.indices < W.mesh.topology.index_map(2).size_local
    tagged = np.concatenate(WORLD.allgather(W.edge_tags.values[owned]))
    assert np.unique(tagged, return_counts=True)[1].tolist() == [18] * 4
    assert W.num_edges > 4


@pytest.mark.ranks(2)
@pytest.mark.parametrize("subdomains", [5, np.int64(5), None])
def test_subdomains_may_be_a_number_or_left_to_the_package(subdomains):
    problem = rough(meshes.square(48)).but(subdomains=subdomains)
    W = problem.space()
    assert W.num_subdomains == 5 if subdomains else 4 <= W.num_subdomains <= 36
    assert problem.error(problem.solver(W).solve(rtol=1e-8)) < 2e-8


@pytest.mark.ranks(2)
def test_linear_vertex_functions_fall_linearly_along_the_edges(problem):
    problem = problem.but(bcs=problems.zero_all_round(problem.V))
    u = problem.space(vertex_functions="linear", layers=0).vertex_function((1 / 3, 1 / 3))
    hat = np.maximum(1 - abs(np.arange(13) - 4) / 4, 0)
    values = everywhere(u).reshape(13, 13)
    assert values[::4] == pytest.approx(np.outer(hat, hat)[::4])
    assert values[:, ::4] == pytest.approx(np.outer(hat, hat)[:, ::4])


def test_rho_may_be_a_number_a_constant_a_function_or_an_expression(problem):
    mesh = problem.mesh
    weights = [400, fem.Constant(mesh, 400.0), problems.per_cell(mesh, 400.0)]
    weights.append(2 * problems.per_cell(mesh, 200.0))
    expected = problem.space(target=0.025).edge_eigenvalues(0)  # only rho / target^2 counts
    assert expected[0] > 1.01 * problem.space().edge_eigenvalues(0)[0]
    for rho in weights:
        assert problem.space(target=0.5, rho=rho).edge_eigenvalues(0) == pytest.approx(expected)
