"""`refine_with_subdomains`: each fine cell lies in the coarse cell whose label it bears."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx.mesh import (
    CellType,
    GhostMode,
    compute_midpoints,
    create_unit_cube,
    create_unit_square,
)
from scipy.spatial import Delaunay

import dolfinx_acms as acms
from meshes import WORLD, curved, from_triangles
from setting import Setting, random_channel


def triangulation(inner_points):
    corners = [(0, 0), (0, 1), (1, 0), (1, 1)]
    return Delaunay([*corners, *np.random.default_rng(3).uniform(0.1, 0.9, (inner_points, 2))])


def tagged_midpoints(mesh, tags):
    """Return the midpoints of all local cells, after checking that all of them are tagged."""
    cells = mesh.topology.index_map(tags.dim)
    assert np.array_equal(tags.indices, np.arange(cells.size_local + cells.num_ghosts))
    mesh.topology.create_connectivity(tags.dim, tags.dim)
    return compute_midpoints(mesh, tags.dim, tags.indices)[:, : tags.dim]


def cells_per_label(mesh, tags):
    owned = tags.values[: mesh.topology.index_map(tags.dim).size_local]
    return np.bincount(np.concatenate(WORLD.allgather(owned)))


@pytest.mark.ranks(2, 3)
def test_labels_are_the_places_of_unstructured_coarse_cells_in_the_input():
    for inner_points, levels in [(20, 0), (20, 1), (20, 3), (0, 2)]:  # the last has two cells
        coarse = triangulation(inner_points)
        mesh, tags = acms.refine_with_subdomains(
            from_triangles(coarse.points, coarse.simplices), levels
        )
        assert np.array_equal(tags.values, coarse.find_simplex(tagged_midpoints(mesh, tags)))
        assert cells_per_label(mesh, tags).tolist() == [4**levels] * len(coarse.simplices)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet], ids=lambda x: x.name)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_fine_cells_surround_the_midpoint_of_their_coarse_cell(cell, ghosts):
    if cell in ("triangle", "quadrilateral"):
        coarse = create_unit_square(WORLD, 4, 3, CellType[cell], ghost_mode=ghosts)
    else:
        coarse = create_unit_cube(WORLD, 2, 3, 2, CellType[cell], ghost_mode=ghosts)
    if cell in ("quadrilateral", "hexahedron") and dolfinx.__version__.startswith("0.9."):
        with pytest.raises(ValueError, match="simplices"):
            acms.refine_with_subdomains(coarse, 2)
        return

    def centres(mesh, tags):
        owned = mesh.topology.index_map(tags.dim).size_local
        sums = np.zeros((len(counts := cells_per_label(mesh, tags)), tags.dim))
        np.add.at(sums, tags.values[:owned], tagged_midpoints(mesh, tags)[:owned])
        return WORLD.allreduce(sums) / counts[:, None]

    mesh, tags = acms.refine_with_subdomains(coarse, 2)
    assert set(cells_per_label(mesh, tags)) == {4**tags.dim}
    assert np.allclose(centres(mesh, tags), centres(*acms.refine_with_subdomains(coarse, 0)))


@pytest.mark.ranks(2)
def test_the_skeleton_is_the_coarse_mesh_and_the_error_is_that_of_one_rank():
    coarse = triangulation(12)
    errors = []
    for comm in (WORLD, MPI.COMM_SELF):
        refined = acms.refine_with_subdomains(
            from_triangles(coarse.points, coarse.simplices, comm), 3
        )
        setting = Setting(*refined, *random_channel(32))
        W = setting.space()
        assert (W.num_subdomains, W.num_vertex_functions) == (len(coarse.simplices), 12)
        assert W.num_edges == np.count_nonzero(coarse.neighbors >= 0) // 2
        errors.append(setting.error(W))
    assert errors[0] == pytest.approx(errors[1], rel=1e-8)


@pytest.mark.ranks(2)
def test_bad_arguments_are_named():
    coarse = create_unit_square(WORLD, 2, 2)
    with pytest.raises(ValueError, match="levels"):
        acms.refine_with_subdomains(coarse, -1)
    with pytest.raises(TypeError, match="levels"):
        acms.refine_with_subdomains(coarse, 1.5)
    with pytest.raises(TypeError, match="coarse_mesh"):
        acms.refine_with_subdomains("mesh.xdmf", 1)


def test_curved_coarse_cells_are_refused():
    with pytest.raises(ValueError, match="straight"):
        acms.refine_with_subdomains(curved(), 1)
