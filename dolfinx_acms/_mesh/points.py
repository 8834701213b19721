"""Unit loads at points, such as wells."""

import functools
from typing import Any

import basix
import dolfinx.geometry
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import petsc_matrix
from dolfinx_acms._base import checks
from dolfinx_acms._base.indexing import unroll
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._dolfinx import compat, forms
from dolfinx_acms._dolfinx.loads import owned_size
from dolfinx_acms._mesh.geometry import bounding_box
from dolfinx_acms._parallel.exchange import route_to_owners
from dolfinx_acms._parallel.numbering import global_indices
from dolfinx_acms._parallel.team import Team, team_of

_ON_BOUNDARY = 1e-9  # a distance, as a share of the mesh's extent
_OUTSIDE = 1e-2  # a share of a cell, by which a curved side may miss the true boundary
_BULGE = 0.25  # a share of a cell, by which a curved one may reach past the hull of its nodes
_NEGLIGIBLE = 1e-13  # a value of a shape function


def point_loads(V: fem.FunctionSpace, points: ArrayLike) -> PETSc.Mat:
    """Return a sparse matrix with a unit point load in each column. Collective.

    As an output of `LinearProblem.responses`, a column reads the value at its point.

    Args:
        V: The fine space, or an `ACMSSpace` of it.
        points: A point in each row, the same on every rank.

    Returns:
        Fine dofs by points. On a vector space each point has a column for each component, in turn.

    Raises:
        ValueError: If a point is outside the mesh.

    Example:
        >>> wells = point_loads(V, [(0.2, 0.3), (0.7, 0.6)])
        >>> W = ACMSSpace(a, bcs=bcs, sources=["smooth", wells])
    """
    checks.instance("V", V, fem.FunctionSpace, "a DOLFINx function space")
    team = team_of(V.mesh.comm)
    with team.guard():
        forms.check_space(V, "V")
        places = _read_points(points, V.mesh.geometry.dim)
        if any(not np.array_equal(places, theirs) for theirs in team.allgather(places)):
            raise ValueError("points must be the same on all ranks.")
        found, cells = _locate(team, V.mesh, places)
        values = _shape_values(V, places[found], cells)
        point, node = np.nonzero(np.abs(values) > _NEGLIGIBLE)

        block_size = V.dofmap.index_map_bs
        nodes = global_indices(V.dofmap.index_map)[V.dofmap.list[cells[point], node]]
        route, rows = route_to_owners(team, unroll(nodes, block_size), team.ranges(owned_size(V)))
        columns = route.send(unroll(found[point], block_size))
        data = route.send(np.repeat(values[point, node], block_size))
        count = len(places) * block_size
        matrix = csr_array((data, (rows, columns)), shape=(owned_size(V), count))
        return petsc_matrix(team, matrix, count // team.size + (team.rank < count % team.size))


def _read_points(points: ArrayLike, gdim: int) -> Reals:
    """Return the points with three coordinates each."""
    array = np.asarray(points)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"points must hold real numbers, not {array.dtype}.")
    array = array.reshape(0, gdim) if array.shape == (0,) else np.atleast_2d(array)
    if array.ndim != 2 or array.shape[1] not in (gdim, 3) or not np.isfinite(array).all():
        raise ValueError(f"points must have {gdim} finite coordinates in each row.")
    return np.pad(array.astype(np.float64), ((0, 0), (0, 3 - array.shape[1])))


def _locate(team: Team, mesh: Mesh, points: Reals) -> tuple[Ints, Ints]:
    """Return the points that this rank answers for, and a cell of each."""
    tdim = mesh.topology.dim
    cell_nodes = compat.cell_geometry(mesh)
    low, high = bounding_box(team, mesh)
    tolerance = _ON_BOUNDARY * (high - low).max()
    if mesh.ufl_domain().ufl_coordinate_element().degree > 1:
        every = np.arange(len(cell_nodes), dtype=np.int32)
        tolerance = _BULGE * team.max(mesh.h(tdim, every).max(initial=0.0))
    tree = dolfinx.geometry.bb_tree(mesh, tdim, padding=tolerance)
    candidates = dolfinx.geometry.compute_collisions_points(tree, points)
    depths = np.full(len(points), -np.inf)
    cells = np.zeros(len(points), np.int64)
    for k, point in enumerate(points):
        near = np.array(candidates.links(k))
        if not len(near):
            continue
        squares = dolfinx.geometry.squared_distance(
            mesh, tdim, near, np.tile(point, (len(near), 1))
        )
        for cell in near[squares <= tolerance**2]:
            depth = _depth(mesh, cell_nodes[cell], point)
            if depth > depths[k]:
                depths[k] = depth
                cells[k] = cell
    is_best = (depths >= team.max(depths)) & (depths > -_OUTSIDE)
    finder = team.max(np.where(is_best, team.rank, -1))
    if (finder < 0).any():
        row = int(finder.argmin())
        place = points[row, : mesh.geometry.dim].tolist()
        raise ValueError(f"Row {row} of points, {place}, is outside the mesh. Move or drop it.")
    found = np.flatnonzero(finder == team.rank)
    return found, cells[found]


def _depth(mesh: Mesh, cell_nodes: Ints, point: Reals) -> float:
    """Return the least value of a linear shape function at a point: negative outside the cell."""
    try:
        reference = compat.pull_back(mesh, cell_nodes, point)
    except RuntimeError:  # Newton's method fails well outside a curved cell
        return -np.inf
    return float(_linear_element(mesh.basix_cell()).tabulate(0, reference).min())


@functools.cache
def _linear_element(cell: basix.CellType) -> Any:
    return basix.create_element(basix.ElementFamily.P, cell, 1)


def _shape_values(space: fem.FunctionSpace, points: Reals, cells: Ints) -> Reals:
    """Return the value at each point of the shape functions of its cell."""
    mesh = space.mesh
    element = space.element.basix_element
    values = np.empty((len(points), element.dim))
    for point, nodes, row in zip(points, compat.cell_geometry(mesh)[cells], values, strict=True):
        row[:] = element.tabulate(0, compat.pull_back(mesh, nodes, point))[0, 0, :, 0]
    return values
