"""The files that a load passes through, from `LinearProblem.solve` to the kernels."""

import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import dolfinx_acms
import meshes
from problems import rough
from test_layout import LAYERS

PACKAGE = Path(dolfinx_acms.__file__).parent
TOOLS = ("_base", "_kernels", "_parallel", "_algebra", "_dolfinx")  # which know nothing of ACMS


def is_of_a_load(value):
    """A load, and each vector that follows from it, is a column or is held by one of these."""
    is_column = isinstance(value, np.ndarray) and value.dtype == float and value.shape[1:] == (1,)
    return is_column or type(value).__name__ in ("CondensedLoads", "SplitLoads", "Start")


def is_of_the_method(path):
    return path.parent == PACKAGE or (
        path.parent.parent == PACKAGE and path.parent.name not in TOOLS
    )


def callers(frame):
    """Return the files of the method on the stack, from the top down."""
    files = []
    while frame:
        path = Path(frame.f_code.co_filename)
        if is_of_the_method(path):
            files.insert(0, path.relative_to(PACKAGE))
        frame = frame.f_back
    return files


def height(file):
    return LAYERS.index(file.parts[0]) if len(file.parts) > 1 else len(LAYERS)


@pytest.mark.parametrize("mesh", [lambda: meshes.square(48), lambda: meshes.cube(14)])
def test_a_load_goes_down_through_twelve_files(mesh, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    problem = rough(mesh())
    solver = problem.own_solver()
    solver.solve()
    problem.f.x.array[::2] *= -3
    stacks = []

    def watch(frame, event, _):
        is_called = event == "call" and is_of_the_method(Path(frame.f_code.co_filename))
        if is_called and any(map(is_of_a_load, list(frame.f_locals.values()))):
            stacks.append(callers(frame))

    sys.setprofile(watch)
    try:
        solver.solve()
    finally:
        sys.setprofile(None)
    assert solver.iterations > 3
    assert {file.as_posix() for stack in stacks for file in stack} == {
        "_problem.py",
        "_method/solve.py",
        "_iteration/stopping.py",
        "_iteration/conjugate_gradients.py",
        "_iteration/smoother.py",
        "_iteration/accuracy.py",
        "_coarse/problem.py",
        "_operator/condensed.py",
        "_operator/operator.py",
        "_operator/interior.py",
        "_decomposition/transfer.py",
        "_decomposition/skeleton.py",
    }
    assert all(height(a) >= height(b) for stack in stacks for a, b in pairwise(stack))
