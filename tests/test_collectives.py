"""What an iteration sends to all ranks, and that a failure on one rank at any moment is safe."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_acms as acms
import meshes
from direct import whole
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._parallel.team import Team, team_of
from meshes import WORLD
from problems import rough

pytestmark = pytest.mark.ranks(3)

_BLOCKING = ["Allreduce", "Allgather", "Allgatherv", "Alltoall", "Alltoallv", "Barrier", "Bcast"]
_BLOCKING += ["Reduce", "Gather", "Gatherv", "Scatter", "Scatterv", "Scan", "Exscan"]
COLLECTIVES = [name for each in _BLOCKING for name in (each, each.lower(), "I" + each.lower())]


def recording(comm, sizes):
    """Return the communicator, but noting how many numbers each collective carries."""

    def recorded(name):
        def call(self, *arguments):
            buffers = [each for each in arguments if isinstance(each, np.ndarray)]
            sizes.append(sum(each.size for each in buffers) if buffers else np.inf)
            return getattr(comm, name)(*arguments)

        return call

    methods = {name: recorded(name) for name in COLLECTIVES if hasattr(comm, name)}
    return type("Recording", (MPI.Intracomm,), methods)(comm)


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("kind", ["cholesky", "mg"])
def test_an_iteration_makes_at_most_four_short_collectives(kind, monkeypatch, ranks):
    problem = rough(meshes.square(36), lambda x: meshes.boxes(x, 12))
    solver = problem.solver(petsc_options={"pc_type": kind})
    solver.solve(rtol=1e-2)
    team, sizes = team_of(WORLD), []
    monkeypatch.setattr(team, "comm", recording(team.comm, sizes))

    def tally(rtol):
        sizes.clear()
        solver.solve(rtol=rtol)
        short = sum(size < solver.space.dim for size in sizes)
        return np.array([solver.iterations, short, len(sizes) - short])

    iterations, short, long = tally(1e-11) - tally(1e-3)
    assert iterations > 4
    assert long == 0
    assert (ranks > 1) * iterations <= short <= 4 * iterations


class InjectedError(Exception):
    pass


def fail_at(monkeypatch, owner, name, call, rank):
    """Make a method raise on one rank, when it is called for that time."""
    original = getattr(owner, name)
    calls = itertools.count()

    def failing(*arguments, **options):
        if WORLD.rank == rank and next(calls) == call:
            raise InjectedError
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)


def each_failure(action, owner, name, stride):
    """Let an action fail ever later, on each rank in turn, until it ends. Yield after each."""
    for turn in itertools.count():
        with pytest.MonkeyPatch.context() as monkeypatch:
            fail_at(monkeypatch, owner, name, turn * stride, turn % WORLD.size)
            try:
                action()
                has_failed = False
            except InjectedError:
                has_failed = True
        assert WORLD.allgather(has_failed) == [has_failed] * WORLD.size
        if not has_failed:
            assert turn > 2
            return
        yield


@pytest.mark.parametrize(
    ("owner", "name", "stride"),
    [(Operator, "apply_schur", 1), (Team, "exchange", 3), (Team, "sum", 3)],
)
def test_a_failure_anywhere_in_a_solve_is_raised_on_all_ranks_and_does_no_harm(owner, name, stride):
    problem = rough(labels=lambda x: meshes.boxes(x, 4))
    solver = problem.solver(rtol=1e-6)
    expected = whole(solver.solve())
    for _ in each_failure(solver.solve, owner, name, stride):
        assert_allclose(whole(solver.solve()), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("name", "stride"), [("exchange", 2), ("sum", 5)])
def test_a_failure_anywhere_in_an_update_is_raised_on_all_ranks_and_does_no_harm(name, stride):
    problem = rough(labels=lambda x: meshes.boxes(x, 4))
    is_central = abs(meshes.cell_centres(problem.mesh)[:2] - 0.5).max(axis=0) < 0.1
    states = [problem.k.x.array * np.where(is_central, factor, 1.0) for factor in (1e3, 1.0)]
    expected = []
    for problem.k.x.array[:] in states:
        W = problem.space()
        solver = problem.solver(W)
        expected.append(whole(solver.solve()))

    def update_and_solve():
        W.update()
        return solver.solve()

    problem.k.x.array[:] = states[0]
    for turn, _ in enumerate(each_failure(update_and_solve, Team, name, stride)):
        assert_allclose(whole(update_and_solve()), expected[turn % 2], rtol=0, atol=1e-9)
        problem.k.x.array[:] = states[(turn + 1) % 2]


def test_a_failure_while_reading_responses_is_raised_on_all_ranks_and_does_no_harm():
    problem = rough()
    solver = problem.solver()
    wells = acms.point_loads(problem.V, [(0.1, 0.2), (0.8, 0.7)])
    expected = solver.responses(wells)
    for _ in each_failure(lambda: solver.responses(wells), Team, "exchange", 1):
        assert_allclose(solver.responses(wells), expected, rtol=1e-12)
