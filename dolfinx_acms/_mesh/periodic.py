"""Periodic spaces: a dofmap in which nodes that are one period apart have one number.

The *seam* is the part of the boundary that a period may carry onto the mesh. Every rank gets its
nodes, and finds the same ties. Places are fractions of the periods, as in `UnitCell`.
"""

import itertools
from typing import Any, NamedTuple

import dolfinx.geometry
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_acms._base.indexing import incidence
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._dolfinx import compat, forms
from dolfinx_acms._dolfinx.facets import exterior_facets
from dolfinx_acms._mesh.geometry import team_of_mesh
from dolfinx_acms._mesh.unit_cell import UnitCell, unit_cell
from dolfinx_acms._parallel.numbering import global_indices
from dolfinx_acms._parallel.team import Team

_INWARDS = 0.25  # of the way from a node to the centre of its facet
_CORNERS_APART = "_acms_corners_apart"
_REMEDY = "Mesh opposite sides alike, as Gmsh's setPeriodic does, and check periods."


class _Marks(NamedTuple):
    """Places on the seam, each of which stands for a global node."""

    nodes: Ints
    places: Reals


def periodic_space(mesh: Mesh, element: Any, periods: ArrayLike | None = None) -> fem.FunctionSpace:
    """Return a Lagrange space in which nodes that are one period apart are one dof. Collective.

    It is an ordinary space of DOLFINx. A node that faces a hole stays free. A tied dof has several
    places, of which `tabulate_dof_coordinates` gives any one.

    Args:
        mesh: A mesh whose opposite sides match.
        element: A continuous Lagrange element, scalar or vector, as for `fem.functionspace`.
        periods: The vectors along which the space repeats. They may be oblique, and fewer than
            the axes. The default is every side of the bounding box.

    Raises:
        ValueError: If a node has no partner although the other side has cells at its place, or if
            a period is longer than the mesh.

    Example:
        >>> tube = acms.periodic_space(mesh, ("Lagrange", 1), periods=[(1, 0)])
        >>> torus = acms.periodic_space(mesh, ("Lagrange", 2, (2,)))
    """
    team = team_of_mesh("mesh", mesh)
    with team.guard():
        space = lagrange_space(team, mesh, element)
        cell = unit_cell(team, mesh, periods)
        refuse_gaps(cell, np.inf)
        return tie(team, space, space.tabulate_dof_coordinates(), cell)[0]


def lagrange_space(team: Team, mesh: Mesh, element: Any) -> fem.FunctionSpace:
    """Return the ordinary space of a user's `element`."""
    team.require_same(element=repr(element))
    try:
        space = fem.functionspace(mesh, element)
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f'element must be as fem.functionspace takes it, such as ("Lagrange", 1), not '
            f"{element!r}: {error}"
        ) from error
    forms.check_space(space, "The unknown")
    return space


def refuse_gaps(cell: UnitCell, widest: float) -> None:
    """Refuse a period that is longer than the mesh by up to this share: it would tie nothing."""
    for axis, span in enumerate(cell.spans[: cell.num_periods]):
        if cell.tolerance < 1 - span < widest:
            raise ValueError(
                f"The mesh is not periodic along {_text(cell, cell.axes[axis])}: it spans only "
                f"{span:.7g} of that. Give periods from side to side, with all their digits."
            )


def keep_corners_apart(mesh: Mesh) -> None:
    """Note that cells of this mesh are joined only through facets, and so across a period too."""
    setattr(mesh, _CORNERS_APART, True)


def tie(
    team: Team, space: fem.FunctionSpace, points: Reals, cell: UnitCell
) -> tuple[fem.FunctionSpace, Ints]:
    """Return the periodic space, and its local node for each of `space`, which lie at `points`."""
    mesh = space.mesh
    cell = cell.around(team, points)  # on a curved side they may lie beyond the mesh's own nodes
    at_nodes, in_facets = _seam(team, space, cell.fractions(points), cell)
    ties, lonely = _match(at_nodes, cell)
    _refuse_contact(team, mesh, cell, lonely, "the node at {} has no partner at {}")
    facet_ties, lonely = _match(in_facets, cell)
    _refuse_contact(team, mesh, cell, lonely, "the facets at {} and at {} differ")
    # Two nodes at one place, as along a crack, can be told apart only by their facets.
    has_twins = len(KDTree(at_nodes.places).query_pairs(cell.tolerance, output_type="ndarray")) > 0
    if has_twins or hasattr(mesh, _CORNERS_APART):
        ties = facet_ties
    return _merged(team, space, ties)


def _shifts(cell: UnitCell) -> Ints:
    """Return the steps to all neighbouring cells, those across a corner too."""
    steps = np.array(list(itertools.product((0, 1, -1), repeat=cell.num_periods)))[1:]
    return np.pad(steps, ((0, 0), (0, len(cell.axes) - cell.num_periods)))


def _may_meet(cell: UnitCell, places: Reals) -> Mask:
    """Tell which places a period leaves within the spans of the mesh."""
    periodic = slice(cell.num_periods)
    overlap = cell.spans[periodic] - 1 + cell.tolerance
    is_first, is_last = places[:, periodic] <= overlap, places[:, periodic] >= 1 - cell.tolerance
    return (is_first | is_last).any(axis=1)


def _seam(
    team: Team, space: fem.FunctionSpace, places: Reals, cell: UnitCell
) -> tuple[_Marks, _Marks]:
    """Return a mark at each node of the seam, and one beside it in each of its facets there."""
    dofmap = space.dofmap
    may_meet = _may_meet(cell, places)
    cells, facets = exterior_facets(team, space.mesh)
    nodes, inner_places = [np.empty(0, np.int32)], [places[:0]]
    for facet in np.unique(facets):
        closure = dofmap.dof_layout.entity_closure_dofs(space.mesh.topology.dim - 1, int(facet))
        rows = dofmap.list[np.ix_(cells[facets == facet], closure)]
        rows = rows[may_meet[rows].any(axis=1)]
        inner = (1 - _INWARDS) * places[rows] + _INWARDS * places[rows].mean(axis=1, keepdims=True)
        nodes.append(rows[may_meet[rows]])
        inner_places.append(inner[may_meet[rows]])
    local = np.concatenate(nodes)
    numbers = team.concatenate(global_indices(dofmap.index_map)[local])
    distinct, first = np.unique(numbers, return_index=True)
    at_nodes = _Marks(distinct, team.concatenate(places[local])[first])
    return at_nodes, _Marks(numbers, team.concatenate(np.concatenate(inner_places)))


def _match(marks: _Marks, cell: UnitCell) -> tuple[Ints, Reals]:
    """Return the pairs of nodes that a shift joins, and where it carries a mark to no other.

    The second array is [mark, from or to, axis].
    """
    # For a step of 0, 1 or -1 along each axis: which marks stay within the spans of the mesh.
    stays = np.array([cell.covers(marks.places + step).T for step in (0, 1, -1)], order="C")
    axes = np.arange(len(cell.axes))
    pairs, lonely = [], []
    for shift in _shifts(cell):
        sources = np.flatnonzero(stays[shift, axes].all(axis=0))
        targets = np.flatnonzero(stays[-shift, axes].all(axis=0))
        places = marks.places[sources]
        tree = KDTree(marks.places[targets], balanced_tree=False)
        _, nearest = tree.query(places + shift, p=np.inf, distance_upper_bound=cell.tolerance)
        is_found = nearest < len(targets)
        pairs.append(np.column_stack([sources[is_found], targets[nearest[is_found]]]))
        lonely.append(np.stack([places, places + shift], axis=1)[~is_found])
    return marks.nodes[np.concatenate(pairs)], np.concatenate(lonely)


def _refuse_contact(team: Team, mesh: Mesh, cell: UnitCell, lonely: Reals, fault: str) -> None:
    """Raise if a mark without a partner faces a cell, and not a hole."""
    if not len(lonely):
        return
    tdim = mesh.topology.dim
    points = np.pad(cell.points(lonely[:, 1]), ((0, 0), (0, 3 - len(cell.axes))))
    reach = cell.tolerance * np.linalg.norm(cell.axes[: cell.num_periods], axis=1).min()
    may_meet = _may_meet(cell, cell.fractions(mesh.geometry.x))
    near = np.flatnonzero(may_meet[compat.cell_geometry(mesh)].any(axis=1)).astype(np.int32)
    touching = np.empty(0, np.int64)
    if len(near):
        tree = dolfinx.geometry.bb_tree(mesh, tdim, entities=near, padding=reach)
        hits = dolfinx.geometry.compute_collisions_points(tree, points)
        mark = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
        squares = dolfinx.geometry.squared_distance(mesh, tdim, hits.array, points[mark])
        touching = mark[squares <= reach**2]
    faults = lonely[team.union(touching, len(lonely))]
    if len(faults):
        first = faults[np.lexsort(faults.reshape(len(faults), -1).T)[0]]
        places = [_text(cell, point) for point in cell.points(first)]
        raise ValueError(f"The mesh is not periodic: {fault.format(*places)}. {_REMEDY}")


def _text(cell: UnitCell, point: Reals) -> str:
    rounded = np.where(np.abs(point) > 1e-12 * np.abs(cell.axes).max(), point, 0.0)
    return f"({', '.join(f'{x:.9g}' for x in rounded)})"


def _merged(team: Team, space: fem.FunctionSpace, ties: Ints) -> tuple[fem.FunctionSpace, Ints]:
    """Give each group of tied global nodes the number of its lowest, and close the gaps."""
    tied, ends = np.unique(ties.ravel(), return_inverse=True)
    graph = incidence(ends[::2].astype(np.int32), ends[1::2].astype(np.int32), (len(tied),) * 2)
    group = connected_components(graph, directed=False)[1]
    lowest = tied[np.unique(group, return_index=True)[1]][group]
    dropped = tied[lowest != tied]

    index_map = space.dofmap.index_map
    numbers = global_indices(index_map)
    is_tied = np.isin(numbers, tied)
    numbers[is_tied] = lowest[np.searchsorted(tied, numbers[is_tied])]
    numbers -= np.searchsorted(dropped, numbers)
    bounds = team.ranges(index_map.size_local)
    bounds = bounds - np.searchsorted(dropped, bounds)

    first, stop = bounds[team.rank : team.rank + 2].tolist()
    is_ghost = (numbers < first) | (numbers >= stop)
    ghosts, place = np.unique(numbers[is_ghost], return_inverse=True)
    local = (numbers - first).astype(np.int32)
    local[is_ghost] = stop - first + place
    owners = np.searchsorted(bounds, ghosts, side="right") - 1
    team.agree()
    periodic = compat.renumbered_space(
        space, local[space.dofmap.list], stop - first, ghosts, owners
    )
    return periodic, local
