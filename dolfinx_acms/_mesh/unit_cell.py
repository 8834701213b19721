"""The box or parallelepiped that a mesh fills, but for its holes."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from dolfinx_acms._base.types import EPS, Mask, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._mesh.geometry import bounding_box, dimensions
from dolfinx_acms._parallel.team import Team

_SAME_PLACE = 2e-6  # a share of a period: files often hold six or seven digits
_OF_A_CELL = 0.01  # the most that this may be of the thinnest cell on a side
_DEPENDENT = 1e-8  # a singular value of the periods, each scaled to length 1


@dataclass(frozen=True)
class UnitCell:
    """The points origin + t @ axes. The *fractions* t of the mesh lie between 0 and `spans`."""

    origin: Reals
    axes: Reals  # as rows: the periods, and then vectors across them
    num_periods: int
    spans: Reals
    tolerance: float  # fractions that differ by less are the same

    @property
    def volume(self) -> float:
        """The volume of the cell, holes included."""
        return float(abs(np.linalg.det(self.axes)))

    def fractions(self, points: Reals) -> Reals:
        """Return t for each point. Both are rows."""
        return (points[:, : len(self.origin)] - self.origin) @ np.linalg.inv(self.axes)

    def points(self, fractions: Reals) -> Reals:
        """Return the point for each t."""
        return self.origin + fractions @ self.axes

    def covers(self, fractions: Reals) -> Mask:
        """Tell for each place and axis whether the place is within the span of the mesh."""
        return (fractions >= -self.tolerance) & (fractions <= self.spans + self.tolerance)

    def around(self, team: Team, points: Reals) -> "UnitCell":
        """Return the cell with its origin and spans moved to cover all ranks' points too."""
        least, most = _bounds(team, np.vstack([self.fractions(points), 0 * self.spans, self.spans]))
        return replace(self, origin=self.points(least), spans=most - least)

    def on_sides(self, points: Reals) -> Mask:
        """Tell for each point and axis whether the point is on one of the axis's two sides."""
        return np.abs(np.abs(self.fractions(points) - 0.5) - 0.5) <= self.tolerance


def unit_cell(
    team: Team, mesh: Mesh, periods: ArrayLike | None, origin: ArrayLike | None = None
) -> UnitCell:
    """Return the cell of a user's `periods`. By default it starts where the mesh does."""
    low, high = bounding_box(team, mesh)
    if periods is None:
        periods = np.diag(high - low)[: dimensions(team, mesh)[0]]
    vectors = _read_periods(periods, len(low))
    team.require_same(periods=vectors.tolist())
    axes = np.vstack([vectors, (high - low).max() * null_space(_directions(vectors)).T])
    inverse = np.linalg.inv(axes)

    start = low if origin is None else np.asarray(origin, float)
    fractions = (mesh.geometry.x[:, : len(low)] - start) @ inverse
    least, most = _bounds(team, fractions)
    is_outermost = (fractions < least + _SAME_PLACE) | (fractions > most - _SAME_PLACE)
    thinnest = _thinnest(team, mesh, fractions[:, : len(vectors)], is_outermost.any(axis=1))
    rounding = 16 * EPS * (np.maximum(high, -low) @ np.abs(inverse)).max()
    tolerance = max(min(_SAME_PLACE, _OF_A_CELL * thinnest), rounding)
    first = least if origin is None else np.zeros(len(low))
    return UnitCell(start + first @ axes, axes, len(vectors), most - first, float(tolerance))


def _bounds(team: Team, rows: Reals) -> tuple[Reals, Reals]:
    """Return the least and the greatest of each column, over all ranks."""
    least = -team.max([-column.min(initial=np.inf) for column in rows.T])
    return least, team.max([column.max(initial=-np.inf) for column in rows.T])


def _thinnest(team: Team, mesh: Mesh, fractions: Reals, marked: Mask) -> float:
    """Return the least extent, along any period, of the cells that have a marked node."""
    nodes = compat.cell_geometry(mesh)
    extents = np.ptp(fractions[nodes[marked[nodes].any(axis=1)]], axis=1)
    return -team.max(-extents[extents > 0].min(initial=np.inf))


def _directions(vectors: Reals) -> Reals:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def _read_periods(periods: ArrayLike, gdim: int) -> Reals:
    """Return independent vectors as rows. A last coordinate that is zero may be given or not."""
    wanted = f"periods must be a list of vectors with {gdim} coordinates, such as [(1, 0)]"
    try:
        vectors = np.array(periods, float)
    except (TypeError, ValueError):
        raise TypeError(f"{wanted}, not {periods!r}.") from None
    is_table = vectors.ndim == 2 and vectors.size and min(gdim, 2) <= vectors.shape[1] <= 3
    if not is_table or not np.isfinite(vectors).all() or vectors[:, gdim:].any():
        raise ValueError(f"{wanted}, not {periods!r}.")
    vectors = np.pad(vectors, ((0, 0), (0, 3)))[:, :gdim]
    if np.linalg.matrix_rank(_directions(vectors), _DEPENDENT) < len(vectors):
        raise ValueError(
            f"periods must be independent and not zero, unlike {vectors.tolist()}. "
            "Leave out any that is a sum of others."
        )
    return vectors
