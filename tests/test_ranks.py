"""Results do not depend on the number of ranks, or on how the cells are spread over them."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import GhostMode

import meshes
import problems
from meshes import WORLD
from problems import METHODS, everywhere, rough

pytestmark = pytest.mark.ranks(2, 3)


def dealt(rank_of):
    """Return a maker of meshes whose triangles go to the ranks `rank_of(numbers, size)`."""
    points, triangles = meshes.jittered_grid(16)
    numbers = np.arange(len(triangles))
    return lambda comm: meshes.from_triangles(points, triangles, comm, rank_of(numbers, comm.size))


SPREADS = {
    "with ghosts": lambda comm: meshes.square(24, comm=comm, ghost_mode=GhostMode.shared_facet),
    "without ghosts": lambda comm: meshes.square(24, comm=comm, ghost_mode=GhostMode.none),
    "cells dealt out in turn": dealt(lambda numbers, size: numbers % size),
    "no cells on rank 0": dealt(lambda numbers, size: size - 1 - numbers % max(size - 1, 1)),
}
OPTIONS = METHODS | {"spectral": {"bubbles": "spectral", "target": 0.07, "alpha_stab": 4.0}}


@pytest.mark.parametrize("make_mesh", SPREADS.values(), ids=SPREADS)
@pytest.mark.filterwarnings("ignore:.*cannot be trusted")
def test_counts_solutions_and_estimates_are_those_of_one_rank(make_mesh):
    spread, alone = (rough(make_mesh(comm), meshes.slanted, 1e5) for comm in (WORLD, MPI.COMM_SELF))
    numbers = everywhere(problems.function(alone.V, np.arange(len(alone.fine.x.array))))
    for options in OPTIONS.values():
        W, expected_W = (problem.space(rho=problem.k, **options) for problem in (spread, alone))
        solver = spread.solver(W)
        expected = alone.solver(expected_W)
        u = problems.function(alone.V, everywhere(solver.solve())[np.argsort(numbers)])
        assert repr(W) == repr(expected_W)
        assert alone.distance(u, expected.solve()) < 1e-8
        assert solver.estimate_error().energy == pytest.approx(expected.estimate_error().energy)


def test_spaces_on_separate_communicators_do_not_disturb_each_other():
    comm = WORLD.Split(WORLD.rank % 2)
    for _ in range(1 + WORLD.rank % 2):
        problem = rough(meshes.square(comm=comm))
        assert problem.error(problem.solver().solve(rtol=1e-9)) < 2e-9
    comm.Free()
