"""`Grid.to_mesh`, against sums over the array."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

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
