"""`Grid.to_mesh`, against sums over the array."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import ndimage

import dolfinx_acms as acms

WORLD = MPI.COMM_WORLD
HOLED = acms.Grid(np.array([[1.0, np.nan], [0.0, 4.0]]), (2.0, 3.0), (0.0, 0.0))


def integral(integrand):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(integrand)))


@pytest.mark.ranks(3)
@pytest.mark.parametrize("shape", [(5, 4), (2, 3, 4)])
def test_the_mesh_holds_each_active_value_in_its_place(shape):
    values = np.random.default_rng(0).uniform(-0.5, 1, shape)
    spacing = (2.0, 0.5, 0.1)[: len(shape)]
    origin = (512000.0, -3.0, 7.0)[: len(shape)]
    mesh, k = acms.Grid(values, spacing, origin).to_mesh(WORLD, refine=3)
    cells = mesh.topology.index_map(len(shape)).size_global
    assert cells == (values > 0).sum() * 3 ** len(shape)

    masses = values.clip(min=0) * np.prod(spacing)
    x = ufl.SpatialCoordinate(mesh)
    for axis, indices in enumerate(np.indices(shape)[::-1]):
        moment = integral(k * (x[axis] - origin[axis]) * ufl.dx)
        assert moment == pytest.approx((masses * (indices + 0.5)).sum() * spacing[axis], rel=1e-8)


@pytest.mark.ranks(3)
def test_a_mask_picks_the_cells_and_neighbours_share_their_side():
    mesh, k = HOLED.to_mesh(WORLD, active=[[0, 0], [1, 1]])
    assert integral(k * ufl.dx) == pytest.approx(4 * 6)
    assert mesh.topology.index_map(0).size_global == 6


@pytest.mark.ranks(3)
@pytest.mark.parametrize(
    ("shape", "refine"), [((6, 7), 1), ((4, 3), 3), ((4, 5, 4), 1), ((2, 3, 3), 2)]
)
def test_each_piece_around_a_node_has_a_node_of_its_own(shape, refine):
    mask = np.random.default_rng(1).random(shape) < 0.5
    dim = len(shape)
    mesh, _ = acms.Grid(1.0 * mask, (1.0,) * dim, (0.0,) * dim).to_mesh(WORLD, refine=refine)
    fine = np.pad(np.kron(mask, np.ones([refine] * dim)), 1)
    windows = np.lib.stride_tricks.sliding_window_view(fine, [2] * dim).reshape(-1, *[2] * dim)
    pieces = [ndimage.label(window)[1] for window in windows]
    assert max(pieces) > 1
    assert mesh.topology.index_map(0).size_global == sum(pieces)

    mesh.topology.create_entities(dim - 1)
    faces = sum((fine + np.roll(fine, 1, axis) > 0).sum() for axis in range(dim))
    assert mesh.topology.index_map(dim - 1).size_global == faces


@pytest.mark.ranks(2)
def test_a_last_axis_gives_each_cell_a_vector():
    values = np.array([[[1.0, 2.0], [0.0, 0.0]], [[0.0, 3.0], [5.0, 7.0]]])
    mesh, k = replace(HOLED, values=values).to_mesh(WORLD)
    x, y, _ = k.function_space.tabulate_dof_coordinates().T
    assert mesh.topology.index_map(2).size_global == 3
    assert (k.x.array.reshape(-1, 2) == values[(y // 3).astype(int), (x // 2).astype(int)]).all()


def test_the_edges_of_an_even_grid_follow_from_its_spacing():
    x, y = replace(HOLED, origin=(1.0, -3.0)).edges
    assert (x.tolist(), y.tolist()) == ([1, 3, 5], [-3, 0, 3])


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"active": np.ones((2, 2))}, r"cell \[0, 1\] is active, but NaN"),
        ({"active": np.zeros((2, 2))}, "No cell is active"),
        ({"active": np.ones(4)}, "active must have the shape of values"),
        ({"refine": 0}, "refine must be at least 1"),
        ({"refine": 10**6}, "above the limit"),
    ],
)
def test_bad_input_on_one_rank_is_refused_on_all(options, message):
    with pytest.raises(ValueError, match=message):
        HOLED.to_mesh(WORLD, **(options if WORLD.rank == 0 else {}))
