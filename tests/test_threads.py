"""Threads, and assembly in batches, change no result."""

import threading

import numpy as np
import pytest

import meshes
from dolfinx_acms._algebra import pencils
from dolfinx_acms._decomposition import assembler
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel import threads
from dolfinx_acms._parallel.team import Team, team_of
from meshes import WORLD
from problems import rough


@pytest.fixture
def eager_threads(monkeypatch):
    """Threads take even the briefest work, an item at a time."""
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(threads, "_BRIEF", 0.0)
    monkeypatch.setattr(threads, "_TASK", 0.0)


def callers(monkeypatch, owner, name):
    """Return a set that gathers the threads which call a function."""
    original, seen = getattr(owner, name), set()

    def recording(*arguments):
        seen.add(threading.current_thread())
        return original(*arguments)

    monkeypatch.setattr(owner, name, recording)
    return seen


def in_boxes():
    return rough(meshes.cube(9), lambda x: [1, 3, 9] @ np.floor(3 * x))


@pytest.mark.ranks(2)
def test_threads_give_the_same_solution_and_leave_slepc_and_mpi_to_one(eager_threads, monkeypatch):
    problem = in_boxes()
    workers = callers(monkeypatch, Substructure, "apply_schur")
    libraries = callers(monkeypatch, pencils, "_eigenpairs"), callers(monkeypatch, Team, "agree")
    threaded = problem.solver(problem.space(target=0.3), rtol=1e-8).solve()
    assert len(workers) > 1
    assert all(seen == {threading.main_thread()} for seen in libraries)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    alone = problem.solver(problem.space(target=0.3), rtol=1e-8).solve()
    np.testing.assert_allclose(threaded.x.array, alone.x.array, atol=1e-12 * alone.x.array.max())
    assert problem.error(threaded) < 1e-8


def test_an_error_in_a_thread_reaches_the_caller_and_leaves_no_thread(eager_threads):
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        list(threads.in_threads(team_of(WORLD), lambda n: 1 / (n - 20), range(100)))
    assert threading.active_count() == before


@pytest.mark.ranks(3)
def test_batches_assemble_a_build_and_local_and_global_changes(monkeypatch):
    monkeypatch.setattr(assembler, "_BATCH_ENTRIES", 2000)
    problem = in_boxes()
    solver = problem.solver(problem.space(layers=0), rtol=1e-8)
    x = problem.k.function_space.tabulate_dof_coordinates()
    for changed in (
        x[:, 0] < 0,
        x.max(axis=1) < 0.2,
        x.min(axis=1) > 0.8,
        x[:, 0] > 0.1,
        x[:, 1] > 0.8,
    ):
        problem.k.x.array[changed] *= 1.2
        assert problem.but().error(solver.solve()) < 1e-8
