"""`box_subdomains`, `graph_subdomains` and `cell_field`."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import dolfinx_acms as acms
import meshes
import meshes_in_space
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._dolfinx.facets import neighbours
from dolfinx_acms._mesh.bisection import bisect
from dolfinx_acms._mesh.geometry import facets_of_cells
from dolfinx_acms._parallel.team import team_of
from meshes import WORLD, cell_centres, num_owned_cells

pytestmark = pytest.mark.ranks(3)

LOW = np.array([-1.0, 2.0, 5.0])
SIZE = np.array([4.0, 0.3, 20.0])


def offset_box(dim):
    """Return a mesh of 8 x 6 (x 4) cells, and their centres as fractions of its bounding box."""
    create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
    mesh = create(WORLD, [LOW[:dim], (LOW + SIZE)[:dim]], (8, 6, 4)[:dim])
    return mesh, ((cell_centres(mesh).T - LOW) / SIZE)[:, :dim]


def of_all_cells(mesh, values):
    return np.concatenate(WORLD.allgather(values[: num_owned_cells(mesh)]))


@pytest.mark.parametrize("shape", [(4, 3), (1, 2), (4, 3, 2)])
def test_boxes_tag_every_cell_by_its_midpoint(shape):
    mesh, centres = offset_box(len(shape))
    tags = acms.box_subdomains(mesh, shape)
    expected = np.ravel_multi_index((centres * shape).astype(int).T, shape, order="F")
    assert tags.dim == len(shape)
    assert np.array_equal(tags.indices, np.arange(len(centres)))
    assert np.array_equal(tags.values, expected)


def test_midpoints_on_the_side_of_a_box_all_go_the_same_way():
    mesh = meshes.square(15, "quadrilateral")
    sizes = np.bincount(of_all_cells(mesh, acms.box_subdomains(mesh, (2, 2)).values))
    assert sizes.tolist() == [7 * 7, 8 * 7, 7 * 8, 8 * 8]


@pytest.mark.parametrize("shape", [(3, 4), (1, 1), (2, 3, 4)])
def test_a_cell_field_is_indexed_with_x_last(shape):
    mesh, centres = offset_box(len(shape))
    values = np.arange(np.prod(shape)).reshape(shape)
    field = acms.cell_field(mesh, values.tolist())
    expected = values[tuple((centres[:, ::-1] * shape).astype(int).T)]
    assert np.array_equal(field.x.array[field.function_space.dofmap.list[:, 0]], expected)


def test_a_cell_field_finer_than_the_mesh_is_sampled_at_the_midpoints():
    values = np.arange(81.0).reshape(9, 9)
    field = acms.cell_field(meshes.square(3, "quadrilateral"), values)
    assert set().union(*WORLD.allgather(field.x.array)) == set(values[1::3, 1::3].flat)


def test_graph_subdomains_are_even_connected_and_compact():
    mesh = meshes.square(32, "quadrilateral")
    tags = acms.graph_subdomains(mesh, 16)
    grid = np.full((32, 32), -1)
    column, row = (32 * cell_centres(mesh)[:2]).astype(int)
    grid[of_all_cells(mesh, row), of_all_cells(mesh, column)] = of_all_cells(mesh, tags.values)
    assert np.array_equal(grid[row, column], tags.values)  # ghosts agree with their owners
    assert np.bincount(grid.flat) == pytest.approx([64] * 16, rel=0.25)

    cells = np.arange(grid.size).reshape(grid.shape)
    pairs = np.hstack([[c[:-1].ravel(), c[1:].ravel()] for c in (cells, cells.T)])
    joined = np.equal(*grid.ravel()[pairs])
    graph = coo_array((np.ones(joined.sum()), tuple(pairs[:, joined])), shape=2 * [grid.size])
    assert connected_components(graph, directed=False)[0] == 16
    assert np.count_nonzero(~joined) < 1.5 * 6 * 32  # 4 x 4 squares cut 6 * 32 facets


@pytest.mark.parametrize(("n", "count"), [(4, 1), (4, 2), (4, 31), (4, 32), (1, 2)])
def test_graph_subdomains_are_as_many_as_asked(n, count):
    mesh = meshes.square(n)
    assert len(set(of_all_cells(mesh, acms.graph_subdomains(mesh, count).values))) == count


def test_a_flat_mesh_with_three_coordinates_counts_as_plane():
    mesh = meshes_in_space.flat(8)
    column, row = (4 * cell_centres(mesh)[:2]).astype(int)
    for shape in (4, 4), (4, 4, 1):
        assert np.array_equal(acms.box_subdomains(mesh, shape).values, column + 4 * row)
        field = acms.cell_field(mesh, np.arange(16).reshape(shape[::-1]))
        values = field.x.array[field.function_space.dofmap.list[:, 0]]
        assert np.array_equal(values, column + 4 * row)
    assert np.array_equal(bisect(team_of(WORLD), mesh, 8).values, column + 4 * row)
    mesh.geometry.x[:, 2] = mesh.geometry.x[:, 0]
    with pytest.raises(ValueError, match="must have 3 entries"):
        acms.box_subdomains(mesh, (4, 4))


def test_coordinates_that_are_not_finite_are_refused():
    mesh = meshes.square(4)
    mesh.geometry.x[:1, 1] = np.nan if meshes.IS_LAST_RANK else 0
    with pytest.raises(ValueError, match="NaN or inf"):
        acms.box_subdomains(mesh, (2, 2))


def test_graph_subdomains_of_a_pipe_network_are_compact():
    mesh = meshes_in_space.pipes(24)
    labels = of_all_cells(mesh, acms.graph_subdomains(mesh, 4).values)
    ends = of_all_cells(mesh, mesh.geometry.x[compat.cell_geometry(mesh)])
    joint = (ends @ [24, 1, 0]).astype(int)
    shared = np.bincount(np.unique(4 * joint + labels[:, None]) // 4) > 1
    assert np.count_nonzero(shared) < 2 * 47  # a cross through the middle has 47 joints


def test_graph_subdomains_cut_prisms():
    mesh = meshes.cube(6, "prism")
    labels = of_all_cells(mesh, acms.graph_subdomains(mesh, 4).values)
    assert np.bincount(labels) == pytest.approx([108] * 4, rel=0.25)
    with pytest.raises(ValueError, match="facets of a prism mesh"):
        facets_of_cells(mesh)


def test_a_rank_with_one_cell_finds_its_neighbours():
    points, triangles = meshes.jittered_grid(2)
    touch = np.array([[np.isin(a, b).sum() == 2 for b in triangles] for a in triangles])
    for lone in range(len(triangles)):  # some of these own no facet
        ranks = (np.arange(len(triangles)) == lone) * (WORLD.size - 1)
        mesh = meshes.from_triangles(points, triangles, rank_of_triangle=ranks)
        made_as = mesh.topology.original_cell_index
        found = np.zeros_like(touch)
        indptr, indices = neighbours(team_of(WORLD), mesh)
        rows = made_as[: len(indptr) - 1].repeat(np.diff(indptr))
        found[rows, of_all_cells(mesh, made_as)[indices]] = True
        assert np.array_equal(WORLD.allreduce(found), touch)
        assert set(of_all_cells(mesh, acms.graph_subdomains(mesh, 2).values)) == {0, 1}
