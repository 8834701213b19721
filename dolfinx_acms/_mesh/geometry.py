"""Subdomains and fields that follow from the geometry of a mesh."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh, MeshTags, meshtags
from numpy.typing import ArrayLike

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import EPS, Ints, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._kernels.geometry import bounds_of_points, midpoint_boxes
from dolfinx_acms._parallel.exchange import Link
from dolfinx_acms._parallel.numbering import with_ghosts
from dolfinx_acms._parallel.team import Team, team_of

_FLAT = 1e-12  # an extent below this share of the largest is rounding


def team_of_mesh(name: str, mesh: Mesh) -> Team:
    """Return the team of an argument that must be a mesh."""
    checks.instance(name, mesh, Mesh, "a DOLFINx mesh")
    return team_of(mesh.comm)


def cell_tags(mesh: Mesh, values: Ints) -> MeshTags:
    """Return tags with a value for each local cell, ghosts too."""
    return meshtags(mesh, mesh.topology.dim, np.arange(len(values), dtype=np.int32), values)


def cell_function(mesh: Mesh, values: Reals) -> fem.Function:
    """Return the DG0 function with a value for each local cell, ghosts too."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.x.array[function.function_space.dofmap.list[:, 0]] = values
    return function


def facets_of_cells(mesh: Mesh) -> Ints:
    """Return the facets of each owned cell."""
    topology = mesh.topology
    tdim = topology.dim
    if topology.cell_type in (CellType.prism, CellType.pyramid):
        raise ValueError(
            f"DOLFINx cannot tag the facets of a {topology.cell_type.name} mesh, which have two "
            "shapes. Use tetrahedra or hexahedra where you need tags of the edges."
        )
    topology.create_connectivity(tdim, tdim - 1)
    count = len(basix.topology(mesh.basix_cell())[tdim - 1])
    facets = topology.connectivity(tdim, tdim - 1).array.reshape(-1, count)
    return facets[: topology.index_map(tdim).size_local]


def bounding_box(team: Team, mesh: Mesh) -> tuple[Reals, Reals]:
    """Return the low corner and the high one, with as many coordinates as the mesh has."""
    x = mesh.geometry.x.astype(np.float64, copy=False)
    negated, high = team.max(bounds_of_points(x))[:, : mesh.geometry.dim]
    if not np.isfinite([negated, high]).all():
        raise ValueError("The mesh has coordinates that are NaN or inf. Give it finite ones.")
    return -negated, high


def dimensions(team: Team, mesh: Mesh) -> list[int]:
    """Return how many coordinates may describe a mesh: a constant last one can be left out.

    Files often give a plane mesh three coordinates.
    """
    low, high = bounding_box(team, mesh)
    varies = high - low > _FLAT * (high - low).max() + 4 * EPS * np.abs(high)
    least = mesh.geometry.dim
    while least > mesh.topology.dim and not varies[least - 1]:
        least -= 1
    return list(range(least, mesh.geometry.dim + 1))


def _either(numbers: list[int]) -> str:
    return " or ".join(map(str, numbers))


def _boxes(team: Team, mesh: Mesh, shape: Sequence[int]) -> Ints:
    """Return for each local cell, ghosts too, the box of its midpoint, with x counting fastest."""
    counts = np.array(shape, np.int64)
    low, high = bounding_box(team, mesh)
    extents = (high - low)[: len(counts)]
    scales = counts / np.where(extents > 0, extents, 1.0)
    return midpoint_boxes(mesh.geometry.x, compat.cell_geometry(mesh), low, scales, counts)


def box_subdomains(mesh: Mesh, shape: Sequence[int]) -> MeshTags:
    """Cut the bounding box of a mesh into equal boxes, and tag each cell with that of its midpoint.

    Collective.

    Args:
        mesh: The fine mesh.
        shape: The numbers of boxes, `(nx, ny)` or `(nx, ny, nz)`; either if z is constant.

    Returns:
        Cell tags, valued `ix + nx * (iy + ny * iz)`. A box without cells is no subdomain.

    Example:
        >>> tags = acms.box_subdomains(mesh, (4, 2))
        >>> acms.ACMSSpace(a, tags, bcs=bcs).num_subdomains
        8
    """
    team = team_of_mesh("mesh", mesh)
    with team.guard():
        if np.ndim(shape) != 1:
            raise TypeError(f"shape must be a sequence such as (8, 8), not {shape!r}.")
        allowed = dimensions(team, mesh)
        if len(shape) not in allowed:
            raise ValueError(f"shape must have {_either(allowed)} entries, not {len(shape)}.")
        counts = [checks.integer("Each entry of shape", count, 1) for count in shape]
        checks.integer("The product of shape", np.prod(counts, dtype=object), 1, 2**31)
        team.require_same(shape=counts)
        return cell_tags(mesh, _boxes(team, mesh, counts).astype(np.int32))


def cell_field(mesh: Mesh, values: ArrayLike) -> fem.Function:
    """Lay an array over the bounding box of a mesh, and sample it at the midpoints of cells.

    Collective.

    Args:
        mesh: The fine mesh.
        values: The whole array, on every rank, indexed `[y, x]` or `[z, y, x]` from the low corner.
            A mesh of constant z takes either.

    Returns:
        A DG0 function.

    Example:
        >>> k = acms.cell_field(mesh, [[1.0], [1e6]])  # 1 in the lower half, 1e6 in the upper
        >>> a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    """
    team = team_of_mesh("mesh", mesh)
    with team.guard():
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            error = ValueError if array.dtype.kind == "c" else TypeError
            raise error(f"values must be real numbers, not {array.dtype}.")
        allowed = dimensions(team, mesh)
        if array.ndim not in allowed or not array.size:
            raise ValueError(
                f"values must have {_either(allowed)} axes, none empty, not shape {array.shape}."
            )
        if not np.isfinite(array).all():
            place = np.argwhere(~np.isfinite(array))[0].tolist()
            raise ValueError(f"values holds NaN or inf at {place}. Give finite numbers.")
        team.require_same(**{"The shape of values": array.shape})
        sampled = array.ravel()[_boxes(team, mesh, array.shape[::-1])]
        team.agree()
        return cell_function(mesh, sampled)


def refine_with_subdomains(coarse_mesh: Mesh, levels: int) -> tuple[Mesh, MeshTags]:
    """Refine a mesh uniformly, and make each coarse cell a subdomain: the setting of the paper.

    Collective.

    Args:
        coarse_mesh: A mesh of straight cells, structured or not.
        levels: How many times to halve every side.

    Returns:
        The fine mesh, and cell tags valued by the coarse cell's place in the input from which
        `coarse_mesh` was made, which does not depend on the number of ranks.

    Example:
        >>> coarse = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> fine, tags = acms.refine_with_subdomains(coarse, 3)
        >>> fine.topology.index_map(2).size_global  # 8 subdomains of 64 cells
        512
    """
    team = team_of_mesh("coarse_mesh", coarse_mesh)
    with team.guard():
        team.require_same(levels=checks.integer("levels", levels, 0))
        if coarse_mesh.ufl_domain().ufl_coordinate_element().degree > 1:
            raise ValueError("coarse_mesh must have straight cells: DOLFINx refines no others.")
        mesh = coarse_mesh
        tdim = mesh.topology.dim
        owned = mesh.topology.index_map(tdim).size_local
        labels = np.array(mesh.topology.original_cell_index[:owned], np.int32)
        for _ in range(levels):
            team.agree()
            mesh, parents = compat.refine(mesh)
            labels = labels[parents]
        if mesh.geometry.dim != coarse_mesh.geometry.dim:
            mesh = compat.in_dimension(mesh, coarse_mesh.geometry.dim)
            made_as = mesh.topology.original_cell_index[: mesh.topology.index_map(tdim).size_local]
            labels = Link(team, made_as, len(labels)).fetch(labels)
        return mesh, cell_tags(mesh, with_ghosts(team, mesh.topology.index_map(tdim), labels))
