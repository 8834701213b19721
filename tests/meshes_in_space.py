"""Meshes with more coordinates than their cells have dimensions."""

import inspect

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh

from meshes import WORLD


def _create(cell, points, cells, **options):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=points.shape[1:]))
    given = slice(None) if WORLD.rank == 0 else slice(0)
    return dmesh.create_mesh(WORLD, cells=cells[given], x=points[given], e=domain, **options)


def flat(n):
    """Return triangles on the unit square, at the height z = 7."""
    points = np.column_stack([np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n, [7] * (n + 1) ** 2])
    low = np.arange((n + 1) ** 2).reshape(n + 1, -1)[:-1, :-1].ravel()
    triangles = low[:, None, None] + [[0, 1, n + 2], [0, n + 1, n + 2]]
    return _create("triangle", points, triangles.reshape(-1, 3))


def pipes(n):
    """Return the intervals between n x n joints at whole coordinates."""
    if "max_facet_to_cell_links" not in inspect.signature(dmesh.create_mesh).parameters:
        pytest.skip("This DOLFINx has no branching meshes.")
    joints = np.arange(n * n).reshape(n, n)
    cells = np.vstack(
        [np.column_stack([j[:-1].ravel(), j[1:].ravel()]) for j in (joints, joints.T)]
    )
    points = np.mgrid[:n, :n].reshape(2, -1).T.astype(float)
    return _create("interval", points, cells, max_facet_to_cell_links=4)
