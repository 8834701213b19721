"""Counts and errors that two independent SciPy implementations of the method agree on."""

import math
from functools import cache

import numpy as np
import pytest

import dolfinx_acms as acms
import meshes
import problems
from launch import shared_data
from setting import random_channel


def four_digits(value):
    return pytest.approx(value, rel=1e-4, abs=1e-9)


def spe11a():
    arrays = np.load(shared_data("spe11a.npz"))
    mesh = meshes.from_triangles(arrays["points"], arrays["triangles"])
    facies = arrays["facies"][mesh.topology.original_cell_index]
    return problems.spe11a(mesh, facies, acms.box_subdomains(mesh, (14, 6)))


def elasticity():
    k = np.where(problems.spe10_permeability()[67, :60] > 100, 1e4, 1.0)
    return problems.on_grid(meshes.square(120), k, 1.0, (10, 10), problems.elasticity)


def block_3d():
    k = problems.spe10_permeability()[39:63, :24, :24]
    return problems.on_grid(meshes.cube(24), k, 0.0, (3, 3, 3))


# The problem; a(u_h, u_h), vertex functions, edge modes; the errors for 0, 1 and 2 layers;
# and for 1 layer, the estimate over the error, and the iterations to an error of 1e-8.
REAL_DATA = {
    "spe10-1": (
        lambda: problems.spe10(1),
        (0.79621396, 147, 242), (0.23213, 0.028131, 0.0032931), (0.964, 10),
    ),
    "spe10-36": (
        lambda: problems.spe10(36),
        (0.15809566, 147, 249), (0.27817, 0.015522, 0.0011514), (1.008, 10),
    ),
    "spe10-68": (
        lambda: problems.spe10(68),
        (0.91222731, 147, 273), (0.20721, 0.018519, 0.0013629), (0.984, 9),
    ),
    "P2": (
        lambda: problems.spe10(68, degree=2),
        (0.88931656, 147, 310), (0.22072, 0.019819, 0.0015962), (0.977, 10),
    ),
    "Q1": (
        lambda: problems.spe10(68, cell="quadrilateral"),
        (0.88857844, 147, 345), (0.19068, 0.020177, 0.0016859), (0.976, 9),
    ),
    "spe11a": (spe11a, (7.4752084e-10, 117, 183), (0.28173, 0.018478, 0.00039741), (1.025, 10)),
    "elasticity": (elasticity, (0.039272238, 216, 440), (0.27872, 0.042034, 0.039869), (0.95, 11)),
    "3D": (block_3d, (145.36282, 24, 207), (0.24438, 0.0016347, 0), (0.975, 10)),
}  # fmt: skip


@pytest.mark.ranks(2)
@pytest.mark.parametrize("name", REAL_DATA)
def test_real_data_give_the_reference_counts_errors_and_estimates(name):
    make, (energy, vertex_functions, edge_modes), errors, (effectivity, steps) = REAL_DATA[name]
    problem = make()
    assert problem.norm(problem.fine) ** 2 == pytest.approx(energy, rel=1e-7, abs=0)
    for layers, error in enumerate(errors):
        W = problem.space(layers=layers)
        solver = problem.solver(W)
        assert problems.counts(W) == (vertex_functions, edge_modes, 0)
        assert problem.error(solver.solve()) == four_digits(error)
        if layers == 1:
            assert solver.estimate_error().relative / error == pytest.approx(effectivity, abs=2e-3)
            assert problem.error(solver.solve(rtol=1e-8)) < 2e-8
            # The steps are to that error in energy. A stopping test cannot see it, and has a
            # rule at points too.
            assert solver.iterations <= steps + 3


@cache
def h_channel():
    k, f = random_channel(64)
    return problems.on_grid(meshes.square(64), k, f, (8, 8), conditions=problems.zero_all_round)


def on_h_channel(**options):
    """Return the space with these options, and its relative error."""
    problem = h_channel()
    W = problem.space(target=1 / 8, rho=problem.k, **options)
    return W, problem.error(problem.solver(W).solve())


@pytest.mark.parametrize(
    ("alpha_stab", "edge_modes", "absolute_error"),
    [
        (math.inf, 0, 0.394369),
        (100, 0, 0.394369),
        (10, 12, 0.0530281),
        (2, 39, 0.0154221),
        (1.5, 84, 0.0103208),
        (1.3, 110, 0.00736554),
        (1.2, 126, 0.00717546),
        (1.1, 176, 0.00673268),
    ],
)
def test_each_threshold_gives_the_reference_modes_and_error(alpha_stab, edge_modes, absolute_error):
    W, error = on_h_channel(alpha_stab=alpha_stab, layers=None)
    assert (W.num_edges, *problems.counts(W)) == (112, 49, edge_modes, 0)
    assert error * 1.11026 == four_digits(absolute_error)


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("alpha_stab", "kind", "errors"),
    [
        (math.inf, "nodal", (0.999247, 0.995968, 0.963713, 0.698084)),
        (math.inf, "linear", (0.365457, 0.16633, 0.145693, 0.238679)),
        (math.inf, "minimal", (0.45385, 0.209189, 0.20907, 0.248951)),
        (1.5, "nodal", (0.923696, 0.0442555, 0.00957587, 0.00930169)),
        (1.5, "linear", (0.230354, 0.00860288, 0.00925383, 0.00929442)),
        (1.5, "minimal", (0.336532, 0.0157951, 0.00940581, 0.00929834)),
    ],
)
def test_each_patch_size_gives_the_reference_error(alpha_stab, kind, errors):
    for layers, expected in enumerate(errors):
        _, error = on_h_channel(alpha_stab=alpha_stab, vertex_functions=kind, layers=layers)
        assert error == four_digits(expected)
