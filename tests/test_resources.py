"""Long runs and parallel runs: no leak, no hang, and no fight over cores."""

import ctypes
import gc
import re
import sys

import numpy as np
import pytest
from petsc4py import PETSc
from threadpoolctl import threadpool_info, threadpool_limits

import dolfinx_acms as acms
import meshes
import problems
from checks import assert_solves, refused
from meshes import IS_LAST_RANK, WORLD
from problems import rough


@pytest.mark.ranks(3)
def test_a_python_error_on_one_rank_is_raised_on_all():
    problem = rough()

    def conditions():
        yield from problem.bcs
        if IS_LAST_RANK:
            raise KeyError("outlet")

    with refused(KeyError, "outlet"):
        problem.but(bcs=conditions()).space()
    assert_solves(problem)


@pytest.mark.ranks(3)
def test_an_argument_that_is_bad_on_one_rank_is_refused_on_all():
    problem = rough()
    W = problem.space()
    solver = problem.solver(W)
    calls = {
        "layers": lambda bad: problem.space(layers=-1 if bad else 1),
        "subdomains": lambda bad: problem.but(subdomains=0 if bad else 4).space(),
        "a must": lambda bad: acms.ACMSSpace(problem.L if bad else problem.a, 4, bcs=problem.bcs),
        "bilinear": lambda bad: problem.but(a=problem.L if bad else problem.a).solver(W),
        "u must": lambda bad: problem.solver(W, u=problem.k if bad else None),
        "rtol": lambda bad: solver.solve(rtol=-1 if bad else 1e-3),
        "point": lambda bad: W.vertex_function([np.nan if bad else 0, 0]),
        "values": lambda bad: acms.cell_field(problem.mesh, [[np.nan if bad else 0]]),
    }
    for name, call in calls.items():
        with refused(ValueError, name):
            call(IS_LAST_RANK)
    assert problem.error(solver.solve(rtol=1e-8)) < 2e-8


@pytest.mark.ranks(3)
def test_options_that_differ_between_ranks_are_refused(ranks):
    if ranks == 1:
        pytest.skip("One rank cannot differ from itself.")
    problem = rough()
    with refused(ValueError, "layers must be the same on all ranks"):
        problem.space(layers=WORLD.rank)
    with refused(ValueError, "same on all ranks"):
        problem.but(subdomains=2 + WORLD.rank).space()
    with refused(ValueError, "rtol must be the same on all ranks"):
        problem.solver().solve(rtol=1e-3 if IS_LAST_RANK else None)


@pytest.mark.ranks(2)
def test_more_subdomains_than_mpi_has_communicators():
    problem = rough(meshes.square(3 * 66), lambda x: meshes.boxes(x, 66))
    W = problem.space()
    assert W.num_subdomains == 4356  # over 2,048 on each of two ranks
    assert problem.error(problem.solver(W).solve(rtol=1e-8)) < 2e-8


@pytest.mark.ranks(2)
def test_blas_has_one_thread_during_a_build_and_gets_the_others_back():
    problem = rough()
    during = []

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def conditions():
        during.append(threads())
        yield from problem.bcs

    with threadpool_limits(2):
        before = threads()
        problem.but(bcs=conditions()).space()
        assert during == [{1}]
        assert threads() == before


class _HeapInfo(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_size_t * 10)]


def heap_bytes():
    """Return what malloc has handed out, in the heap and in mappings of its own."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if mallinfo is None:
        pytest.skip("Measuring the heap needs glibc 2.33 or later.")
    mallinfo.restype = _HeapInfo
    counts = mallinfo().counts
    return counts[7] + counts[4]


def petsc_objects(folder):
    """Return how many more objects PETSc has made than destroyed, by its log."""
    viewer = PETSc.Viewer().createASCII(str(folder / "log"), comm=WORLD)
    PETSc.Log.view(viewer)
    viewer.destroy()
    log = WORLD.bcast((folder / "log").read_text() if WORLD.rank == 0 else None)
    rows = re.findall(r"^ +(?:Vector|Matrix|Index Set|Krylov Solver) +(\d+) +(\d+)$", log, re.M)
    assert rows
    return sum(int(made) - int(destroyed) for made, destroyed in rows)


def assert_no_leak(step, repeats, folder):
    def in_use(steps):
        for _ in range(steps):
            step()
        gc.collect()
        step()  # in parallel, PETSc destroys what was collected at a later collective call
        gc.collect()
        return np.array([petsc_objects(folder), heap_bytes(), sys.getallocatedblocks()])

    PETSc.Log.begin()
    before = in_use(5)
    objects, memory, blocks = in_use(repeats) - before
    assert objects < repeats / 2
    assert memory < 1e6  # one leaked vector in each of 500 steps would be 2 MB or more
    assert blocks < 2000


@pytest.mark.ranks(2)
def test_500_solves_leak_nothing(tmp_path):
    problem = rough(meshes.square(32))
    solver = problem.solver()
    load = problems.vector(problem.L)

    def step():
        solver.solve()
        solver.solve(load=load, rtol=1e-2)
        solver.estimate_error()

    assert_no_leak(step, 250, tmp_path)


@pytest.mark.ranks(2)
def test_50_builds_and_changes_of_coefficient_leak_nothing(tmp_path):
    problem = rough(meshes.square(32))

    def step():
        solver = problem.solver()
        solver.solve()
        problem.k.x.array[:] *= 1.01
        solver.solve()

    assert_no_leak(step, 50, tmp_path)
