"""Lists of the cell centres of a regular grid, in any order, each with its values."""

import math
import re
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._grids.request import Contents, Request, in_shape, spelled

AXIS_NAMES = [
    r"x|x_?(c|coord\w*|cent\w*|loc\w*|m|ft)|(point|coord|utm)_?x|east(ing)?|lon(g|gitude)?",
    r"y|y_?(c|coord\w*|cent\w*|loc\w*|m|ft)|(point|coord|utm)_?y|north(ing)?|lat(itude)?",
    r"z|z_?(c|coord\w*|cent\w*|loc\w*|m|ft)|(point|coord)_?z|depth|elev(ation)?",
]
INDEX_NAMES = [r"i|ix|col(umn)?", r"j|iy|row", r"k|iz|lay(er)?"]
OFF_CENTRE = 0.02  # of a cell: how far the rounding of a coordinate may move a point
REMEDY = "list each cell of a regular grid once, with nan where it has no data"


class Axis(NamedTuple):
    """Evenly spaced coordinates: the index of each point, and the cells that they are in."""

    indices: Ints
    cells: int
    spacing: float
    origin: float


class NotOnGridError(ValueError):
    """The points are scattered, repeated or incomplete."""


def named_axes(names: list[str]) -> list[int]:
    """Return the columns whose names say that they are x, y and perhaps z; or none."""
    bare = [re.split(r"[\s(\[]", name.strip().lower(), maxsplit=1)[0] for name in names]
    for patterns in (AXIS_NAMES, INDEX_NAMES):
        x, y, z = (
            [column for column, name in enumerate(bare) if re.fullmatch(pattern, name)]
            for pattern in patterns
        )
        if len(x) == len(y) == 1:
            return x + y + (z[:1] if len(names) > 3 else [])
    return []


def read_points(matrix: Reals, names: list[str], request: Request) -> Contents:
    """Read rows of coordinates and values. Unless their names tell, the coordinates come first."""
    if len(names) < 3:
        raise ValueError("lists points without values; give x, y and a value")
    columns = named_axes(names) or [0, 1, 2][: matrix.shape[1] - 1]
    axes = [_axis(matrix[:, column], names[column]) for column in columns[:2]]
    if len(columns) == 3:
        has_layers = axes[0].cells * axes[1].cells < len(matrix)
        is_flat_z = bool(named_axes(names)) and _is_z(names[columns[2]], matrix[:, columns[2]])
        if has_layers or is_flat_z:
            axes.append(_axis(matrix[:, columns[2]], names[columns[2]]))
    stated = tuple(axis.cells for axis in axes)
    if sorted(stated)[-2] < 2:
        raise NotOnGridError(f"its points lie on one line; {REMEDY}")
    order = _order_of_cells(axes)

    others = [column for column in range(len(names)) if column not in columns[: len(axes)]]
    chosen = request.choose_all([names[column] for column in others], "column")
    column_of = {names[column]: column for column in others}
    shape = request.agreed_shape(stated)
    contents = Contents.of(chosen, lambda name: in_shape(matrix[order, column_of[name]], shape))
    spacing = [axis.spacing for axis in axes]
    return contents._replace(spacing=spacing, origin=[axis.origin for axis in axes])


def _is_z(name: str, column: Reals) -> bool:
    """Tell a constant z from values. A column called k is taken for a permeability."""
    return name.lower() != "k" and bool((column == column[0]).all())


def _axis(coordinates: Reals, name: str) -> Axis:
    if not (np.abs(coordinates) < 1e100).all():
        raise NotOnGridError(f"a point has no coordinate in {name!r}; {REMEDY}")
    distinct = np.unique(coordinates)
    if len(distinct) == 1:
        return Axis(np.zeros(len(coordinates), np.int64), 1, 1.0, float(distinct[0]) - 0.5)
    gaps = np.diff(distinct)
    steps = int(np.count_nonzero(gaps > 2 * OFF_CENTRE * gaps.max()))
    spacing = float(distinct[-1] - distinct[0]) / steps
    positions = (coordinates - distinct[0]) / spacing
    indices = np.rint(positions).astype(np.int64)
    if np.abs(positions - indices).max() > OFF_CENTRE:
        raise NotOnGridError(
            f"its points are scattered, or unevenly spaced in {name!r}; interpolate them onto a "
            "regular grid first"
        )
    return Axis(indices, steps + 1, spacing, float(distinct[0]) - spacing / 2)


def _order_of_cells(axes: list[Axis]) -> Ints:
    """Return the point of each cell, with x running fastest."""
    shape = tuple(axis.cells for axis in axes)
    count = len(axes[0].indices)
    if count != math.prod(shape):
        raise NotOnGridError(
            f"its {count} points are scattered, or do not fill their grid of {spelled(shape)}; "
            f"{REMEDY}"
        )
    cells = np.ravel_multi_index([axis.indices for axis in axes], shape, order="F")
    if np.bincount(cells).max() > 1:
        raise NotOnGridError(f"lists a point twice; {REMEDY}")
    return np.argsort(cells)
