"""The default subdomains are compact in cells, near their size, and independent of the ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh

import dolfinx_acms as acms
import meshes
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._mesh.bisection import bisect
from dolfinx_acms._parallel.team import team_of
from launch import shared_data
from meshes import WORLD, num_owned_cells

pytestmark = pytest.mark.ranks(3)

ON_GRID = {
    "even": lambda x, y: (x, y),
    "thin and graded": lambda x, y: (5e6 + 100 * x**3, y),
}
OFF_GRID = {
    "jittered": lambda x, y: (x + 0.003 * np.sin(999 * y), y + 0.003 * np.sin(777 * x)),
    "thin and sheared": lambda x, y: (x + 0.3 * y, y**2 / 1000),
    "thin and turned": lambda x, y: (0.8 * x - 0.006 * y, 0.6 * x + 0.008 * y),
    "graded to a well": lambda x, y: (1000**x * np.cos(5 * y), 1000**x * np.sin(5 * y)),
}


def subdomains(mesh, size):
    return bisect(team_of(mesh.comm), mesh, size).values


def on_squares(warp, size, comm=WORLD, n=60):
    """Return the subdomain of each square of a grid, as [row, column], once it is warped."""
    mesh = meshes.square(n, "quadrilateral", comm)
    column, row = (n * meshes.cell_centres(mesh)[:2]).astype(int)
    x = mesh.geometry.x
    x[:, :2] = np.transpose(warp(x[:, 0], x[:, 1]))
    labels = subdomains(mesh, size)
    grid = np.full((n, n), -1)
    grid[row, column] = labels
    comm.Allreduce(MPI.IN_PLACE, grid, MPI.MAX)
    assert np.array_equal(grid[row, column], labels)  # ghosts agree with their owners
    return grid


def sizes_of(mesh, labels):
    return np.bincount(np.concatenate(mesh.comm.allgather(labels[: num_owned_cells(mesh)])))


@pytest.mark.parametrize("name", ON_GRID)
def test_a_grid_is_cut_into_boxes_that_line_up(name):
    row, column = np.mgrid[:60, :60] // 12
    assert np.array_equal(on_squares(ON_GRID[name], 150), column + 5 * row)


@pytest.mark.parametrize("name", OFF_GRID)
def test_other_meshes_are_cut_nearly_as_short_as_by_boxes(name):
    grid = on_squares(OFF_GRID[name], 150)
    cut = np.count_nonzero(np.diff(grid, axis=0)) + np.count_nonzero(np.diff(grid, axis=1))
    assert cut < 1.7 * (2 * 4 * 60)  # a slanted cut is a staircase
    assert np.bincount(grid.flat) == pytest.approx([150] * 24, rel=0.25)
    assert np.array_equal(grid, on_squares(OFF_GRID[name], 150, MPI.COMM_SELF))


@pytest.mark.parametrize("size", [300, 700, 1100, 2500])
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_sizes_come_close_to_the_one_asked_for(cell, size):
    shape = (24, 40, 12) if cell == "hexahedron" else (12, 20, 8)
    mesh = dmesh.create_box(WORLD, [[0, 0, 0], [480, 400, 24]], shape, dmesh.CellType[cell])
    sizes = sizes_of(mesh, subdomains(mesh, size))
    assert sizes.mean() == pytest.approx(size, rel=0.2)
    assert sizes.max() < 2 * sizes.min()


def test_the_triangles_of_a_square_stay_together():
    mesh = meshes.square(12)
    column, row = (3 * meshes.cell_centres(mesh)[:2]).astype(int)
    assert np.array_equal(subdomains(mesh, 32), column + 3 * row)


@pytest.mark.parametrize(("size", "count"), [(0.3, 7), (1, 7), (14, 1), (1e6, 1)])
def test_a_subdomain_has_at_least_one_cell_and_at_most_all(size, count):
    for mesh in dmesh.create_unit_interval(WORLD, 7), dmesh.create_unit_square(WORLD, 7, 1):
        sizes = sizes_of(mesh, subdomains(mesh, size))
        assert len(sizes) == count
        assert sizes.min() > 0


def test_the_active_cells_of_norne_get_compact_subdomains_and_no_crumbs():
    text = shared_data("grids/norne_ACTNUM.prop").read_text().split("ACTNUM")[1].replace("/", "")
    active = np.array(text.split(), int).reshape(22, 112, 46)
    extent = [[0, 0, 0], [46 * 80, 112 * 80, 22 * 8]]
    whole = dmesh.create_box(WORLD, extent, (46, 112, 22), dmesh.CellType.hexahedron)
    mask = acms.cell_field(whole, active)
    cells = np.flatnonzero(mask.x.array[mask.function_space.dofmap.list[:, 0]])
    mesh = dmesh.create_submesh(whole, 3, cells.astype(np.int32))[0]
    labels = subdomains(mesh, 800)
    sizes = sizes_of(mesh, labels)
    assert sizes.sum() == 44927
    assert 80 < sizes.min() < sizes.max() < 1400
    assert sizes.mean() == pytest.approx(800, rel=0.2)
    points = mesh.geometry.x[compat.cell_geometry(mesh)] / [80, 80, 8]
    for label in np.unique(labels):
        assert np.ptp(points[labels == label], axis=(0, 1)).max() <= 30  # a box and two crumbs


def test_ranks_without_cells_change_nothing():
    points, triangles = meshes.jittered_grid(6)
    found = []
    for ranks in np.arange(len(triangles)) % WORLD.size, np.full(len(triangles), WORLD.size - 1):
        mesh = meshes.from_triangles(points, triangles, rank_of_triangle=ranks)
        labels = np.zeros(len(triangles), int)
        labels[mesh.topology.original_cell_index] = subdomains(mesh, 12)
        found.append(WORLD.allreduce(labels))
    assert np.array_equal(*found)
    assert np.bincount(found[0]) == pytest.approx([12] * 6, abs=3)


def test_a_small_grid_is_cut_at_every_size():
    mesh = dmesh.create_unit_square(WORLD, 23, 31)
    for size in range(150, 900, 7):
        tags = bisect(team_of(WORLD), mesh, size)
        labels = np.concatenate(WORLD.allgather(tags.values[: num_owned_cells(mesh)]))
        assert np.bincount(labels).min() > size / 4
