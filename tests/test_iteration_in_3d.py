"""The short cuts of the iteration in 3D save work where they can, and give way elsewhere."""

import numpy as np
import pytest
from dolfinx.mesh import CellType, create_box

import meshes
import problems
from dolfinx_acms._iteration import smoother, system
from drop_in import gap
from meshes import WORLD
from problems import rough


def iterations(problem):
    solver = problem.own_solver()
    u = solver.solve()
    assert problem.error(u) < 1e-6
    assert gap(u, problem.fine) < 3e-6
    return solver.iterations


@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
@pytest.mark.ranks(3)
def test_smoothing_lines_and_faces_in_turn_saves_iterations(cell, monkeypatch):
    problem = rough(meshes.cube(24, cell))
    in_turn = iterations(problem)
    monkeypatch.setattr(smoother, "_STRONG", 0.0)
    assert in_turn <= iterations(problem) - 2


@pytest.mark.ranks(2)
def test_in_long_thin_cells_lines_and_faces_are_smoothed_apart(monkeypatch):
    mesh = create_box(WORLD, [(0, 0, 0), (1, 0.01, 0.01)], (24, 24, 24), CellType.hexahedron)
    problem = rough(mesh, contrast=1e6, conditions=lambda V: problems.end_to_end(V, length=0.01))
    guarded = iterations(problem)
    monkeypatch.setattr(smoother, "_STRONG", np.inf)
    assert guarded < 0.75 * iterations(problem)


def with_grains(contrast, scale=1.0):
    """Stiff grains that float, each across several subdomains."""
    problem = rough(meshes.cube(24))
    x = problem.k.function_space.tabulate_dof_coordinates()
    is_grain = (np.abs(np.abs(x - 0.5) - 0.2) < 0.12).all(axis=1)
    problem.k.x.array[:] = scale * np.where(is_grain, contrast, 1.0)
    problem.f.x.array[:] = scale
    return problem


@pytest.mark.parametrize(
    ("contrast", "scale"), [(1e6, 1.0), (1e6, 1e-60), (1e6, 1e60), (1e13, 1.0)]
)
@pytest.mark.filterwarnings("ignore:.*rounding floor")
@pytest.mark.ranks(2)
def test_single_precision_costs_no_iteration_and_no_accuracy(contrast, scale, monkeypatch):
    problem = with_grains(contrast, scale)
    default, in_double = problem.own_solver(), problem.own_solver()
    default.solve()
    monkeypatch.setattr(system, "_SINGLE_QUOTIENT", np.inf)
    in_double.solve()
    assert default.iterations == in_double.iterations
    assert gap(default.u, in_double.u) < 1e-7
