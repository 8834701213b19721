"""Find single basis functions, to look at them."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_acms._base import checks
from dolfinx_acms._base.indexing import ranges
from dolfinx_acms._base.types import Array, Ints, Reals
from dolfinx_acms._basis.basis import Basis

_TIE = 1e-10  # distances that differ by less than this share are equal


def unit_function(basis: Basis, number: int) -> fem.Function:
    """Return the basis function of this number."""
    unit_vector = (basis.numbering.numbers == number).astype(np.float64)
    return basis.skeleton.broken.function(basis.expand(unit_vector[:, None]))


def mode_number(basis: Basis, edge: int, mode: int) -> int:
    """Return the number of the function of a kept mode."""
    edge = checks.integer("edge", edge, 0, basis.skeleton.parts.num_edges)
    kept = int(basis.modes.kept[edge])
    mode = checks.integer(f"mode (edge {edge} keeps {kept})", mode, 0, kept)
    basis.skeleton.team.require_same(edge=edge, mode=mode)
    return int(basis.numbering.first_global[edge]) + mode


def nearest_vertex_number(basis: Basis, point: ArrayLike, component: int) -> int:
    """Return the number of the function of the nearest vertex at which a component is free."""
    broken = basis.skeleton.broken
    component = checks.integer("component", component, 0, broken.block_size)
    gdim = broken.fine.mesh.geometry.dim
    wanted = _checked_point(point, gdim)
    basis.skeleton.team.require_same(point=wanted.tolist(), component=component)

    points, numbers = _vertices(basis, component)
    if not len(points):
        raise ValueError(f"No vertex is near the point: component {component} has none at all.")
    distances = np.linalg.norm(points - wanted[:gdim], axis=1)
    nearest = np.flatnonzero(distances <= distances.min() * (1 + _TIE))
    # Ties go to the lowest coordinates, whatever the rounding and the number of ranks.
    _, number = min(zip(points[nearest].tolist(), numbers[nearest].tolist(), strict=True))
    return int(number)


def _checked_point(point: ArrayLike, gdim: int) -> Array:
    coordinates = np.asarray(point)
    if coordinates.dtype.kind not in "iuf":
        raise TypeError(f"point must hold numbers, not {point!r}.")
    if coordinates.shape not in ((gdim,), (3,)) or not np.isfinite(coordinates).all():
        raise ValueError(f"point must be {gdim} finite coordinates, not {point!r}.")
    return coordinates


def _vertices(basis: Basis, component: int) -> tuple[Reals, Ints]:
    """Return the points and the numbers of all ranks' vertex functions of a component."""
    skeleton = basis.skeleton
    broken = skeleton.broken
    held = skeleton.parts.is_vertex & skeleton.held
    numbers = ranges(basis.numbering.first_global[np.flatnonzero(held)], skeleton.parts.sizes[held])
    dofs = skeleton.trace_of(np.arange(len(broken.fine_dofs)))[skeleton.spread(held)]
    is_wanted = dofs % broken.block_size == component
    points = broken.coordinates()[dofs[is_wanted]]
    return skeleton.team.concatenate(points), skeleton.team.concatenate(numbers[is_wanted])
