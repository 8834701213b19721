"""The mesh of some cells of a grid, in which cells that only touch at a corner share no node.

The *lattice* is the nodes of the whole refined grid. Its nodes, the corners of a cell and the cells
around a node all count with x fastest, which is Basix's order of the corners.
"""

from collections.abc import Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh

from dolfinx_acms._base.types import Array, Ints, Mask, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._mesh.periodic import keep_corners_apart
from dolfinx_acms._parallel.team import Team, team_of


def voxel_mesh(comm: MPI.Intracomm, edges: Sequence[Reals], mask: Mask, refine: int) -> Mesh:
    """Mesh the cells of a mask, each cut into `refine` parts along each axis."""
    team = team_of(comm)
    lattice = [refine * count + 1 for count in mask.shape]
    corners = _corners(team, np.flatnonzero(mask), mask.shape, refine)
    cells, own_nodes = _split_nodes(team, corners, mask, refine)

    places = np.unravel_index(own_nodes, lattice)[::-1]
    points = [
        np.interp(place / refine, np.arange(len(sides)), sides)
        for place, sides in zip(places, edges, strict=True)
    ]
    cell_name = "quadrilateral" if mask.ndim == 2 else "hexahedron"
    element = basix.ufl.element("Lagrange", cell_name, 1, shape=(mask.ndim,))
    del corners, places
    team.agree()
    mesh = create_mesh(comm, cells=cells, x=np.column_stack(points), e=ufl.Mesh(element))
    keep_corners_apart(mesh)
    return mesh


def voxel_function(mesh: Mesh, edges: Sequence[Reals], values: Array) -> fem.Function:
    """Return the DG0 function of values `[z, y, x]`, or of vectors `[z, y, x, component]`."""
    shape = values.shape[len(edges) :]
    function = fem.Function(fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0)))
    dofs = function.function_space.dofmap.list[:, 0]
    function.x.array.reshape(-1, *shape)[dofs] = values[voxels_of_cells(mesh, edges)]
    return function


def voxels_of_cells(mesh: Mesh, edges: Sequence[Reals]) -> tuple[Ints, ...]:
    """Return the index `[z, y, x]` in the grid of each local cell, ghosts too."""
    corners = compat.cell_geometry(mesh)
    midpoints = (mesh.geometry.x[corners[:, 0]] + mesh.geometry.x[corners[:, -1]]) / 2
    indices = [np.searchsorted(sides, midpoints[:, axis]) - 1 for axis, sides in enumerate(edges)]
    return tuple(indices[::-1])


def _corners(team: Team, voxels: Ints, shape: tuple[int, ...], refine: int) -> Ints:
    """Return the lattice numbers `[cell, corner]` for this rank's share of the fine cells."""
    lattice = [refine * count + 1 for count in shape]
    parts = refine ** len(shape)
    start, stop = (len(voxels) * parts * rank // team.size for rank in (team.rank, team.rank + 1))
    voxel, part = np.divmod(np.arange(start, stop), parts)
    coarse = np.array(np.unravel_index(voxels[voxel], shape))
    fine = refine * coarse + np.unravel_index(part, [refine] * len(shape))
    steps = np.ravel_multi_index(tuple(np.indices([2] * len(shape))), lattice).ravel()
    return np.add.outer(np.ravel_multi_index(tuple(fine), lattice), steps)


def _split_nodes(team: Team, corners: Ints, mask: Mask, refine: int) -> tuple[Ints, Ints]:
    """Give each piece around a lattice node a node of its own.

    Returns the global nodes `[cell, corner]`, and the lattice numbers of this rank's share of them.
    """
    around = corners.shape[1]
    nodes, slots = np.unique(corners, return_inverse=True)
    slots = slots.reshape(corners.shape)
    pieces = _pieces(mask.ndim)[_patterns(nodes, mask, refine)]
    # Seen from its first corner, a cell is the last of those around the node.
    slots = around * slots + pieces[slots, np.arange(around)[::-1]]

    is_used = np.zeros(around * len(nodes), bool)
    is_used[slots] = True
    node, piece = np.divmod(np.flatnonzero(is_used), around)
    keys = around * nodes[node] + piece
    all_keys = np.sort(team.concatenate(keys))
    all_keys = all_keys[np.diff(all_keys, prepend=-1) > 0]
    numbers = np.zeros(len(is_used), np.int64)
    numbers[is_used] = np.searchsorted(all_keys, keys)
    return numbers[slots], np.array_split(all_keys, team.size)[team.rank] // around


def _patterns(nodes: Ints, mask: Mask, refine: int) -> Array:
    """Return a byte for each lattice node, with a bit for each cell around it that is mask."""
    places = np.unravel_index(nodes, [refine * count + 1 for count in mask.shape])
    before_and_after = [((place - 1) // refine + 1, place // refine + 1) for place in places]
    padded = np.pad(mask, 1).view(np.uint8)
    patterns = np.zeros(len(nodes), np.uint8)
    for bit, sides in enumerate(np.ndindex(*[2] * mask.ndim)):
        cell = tuple(pair[side] for pair, side in zip(before_and_after, sides, strict=True))
        patterns |= padded[cell] << bit
    return patterns


def _pieces(dim: int) -> Array:
    """Return `[pattern, cell]`: the first cell around a node to which each is joined by faces."""
    cells = np.arange(2**dim, dtype=np.uint8)
    is_joined = (np.arange(2 ** len(cells))[:, None] >> cells) & 1 == 1
    first = np.tile(cells, (len(is_joined), 1))
    for _ in cells:
        for axis in range(dim):
            across = cells ^ (1 << axis)
            share_a_face = is_joined & is_joined[:, across]
            first = np.where(share_a_face, np.minimum(first, first[:, across]), first)
    return first
