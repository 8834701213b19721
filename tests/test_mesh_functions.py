"""`box_subdomains`, `graph_subdomains` and `cell_field`."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import dolfinx_acms as acms
import meshes
from meshes import WORLD, cell_centres, num_owned_cells

pytestmark = pytest.mark.ranks(3)

LOW, SIZE = np.array([-1.0, 2.0, 5.0]), np.array([4.0, 0.3, 20.0])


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
    tags, grid = acms.graph_subdomains(mesh, 16), np.full((32, 32), -1)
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
