"""Plain numbers, which may be a row for each y, a wrapped array, or a list of points."""

import math
from dataclasses import replace

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._grids import margins, wrapped
from dolfinx_acms._grids.cells import Row, Table, has_number, parse_table
from dolfinx_acms._grids.names import permeabilities
from dolfinx_acms._grids.points import NotOnGridError, named_axes, read_points
from dolfinx_acms._grids.request import (
    ASK_FOR_SHAPE,
    Contents,
    Request,
    Shape,
    in_shape,
    require_count,
)

LEAST_POINTS = {3: 4, 4: 8}  # by the number of columns: those of the smallest grid in 2D and 3D
RAGGED = f"mend it, or if rows are wrapped over several lines, {ASK_FOR_SHAPE}"


def read_table(lines: list[str], request: Request) -> Contents:
    """Read a text file that has no format's marks."""
    factor, lines = wrapped.take_control_record(lines)
    table = _with_commented_header(parse_table(lines), lines)
    if named_axes(_names(table)):
        return _read_named_points(table, request)
    if wrapped.is_spe10(table, request):
        return wrapped.read_spe10(table, request)
    if request.shape is None:
        table = margins.without_labels(table, will_be_counted=False)
        contents = _read_without_shape(table, lines, request)
    else:
        contents = _read_in_shape(table, request.shape, request)
    np.multiply(contents.values, factor, out=contents.values)
    return contents


def _with_commented_header(table: Table, lines: list[str]) -> Table:
    """Take a comment that names coordinates for the header, as `numpy.savetxt` writes one."""
    above = table.rows[0].line - 1
    if table.headings or above == 0:
        return table
    names = [name.strip() for name in lines[above - 1].lstrip("#%!/- ").split(table.delimiter)]
    is_header = len(names) == len(table.rows[0].cells) and named_axes(names)
    return replace(table, headings=[Row(above, names)]) if is_header else table


def _names(table: Table) -> list[str]:
    """Return the names of the columns, or else their numbers from 1."""
    width = len(table.rows[0].cells)
    header = table.header
    if table.delimiter is None:  # units are words of their own there, as in "x (m)"
        header = [name for name in header if not name.startswith(("(", "["))]
    if len(header) == width + table.label_columns:
        return header[table.label_columns :]
    return header if len(header) == width else [str(column + 1) for column in range(width)]


def _read_named_points(table: Table, request: Request) -> Contents:
    if not table.header[0]:  # the index of pandas or R
        table = table.without_columns(1)
    names = _names(table)
    axes = named_axes(names)
    kept = [i for i in range(len(names)) if i in axes or _holds_numbers(table, i)]
    table = table.with_zeros_in(set(range(len(names))) - set(kept))
    matrix = table.matrix("give each point all columns")
    if matrix.shape[1] <= kept[-1] or matrix.shape[1] > len(names):
        raise ValueError("lists points, but not a number under each name; give x, y and a value")
    return read_points(matrix[:, kept], [names[i] for i in kept], request)


def _holds_numbers(table: Table, column: int) -> bool:
    """Tell a column of values from one of remarks."""
    return has_number(cells[column] for _, cells in table.rows if column < len(cells))


def _read_in_shape(table: Table, shape: Shape, request: Request) -> Contents:
    """Read a table with a value for each cell, or with a row for each."""
    cells = math.prod(shape)
    has_repeats = any("*" in cell for cell in table.cells())
    if table.size != cells and not has_repeats:
        table = margins.without_labels(table, will_be_counted=True)
    is_list = len(table.rows) == cells and (table.size > cells or request.name is not None)
    if is_list and not has_repeats:
        return _read_columns(table, request)
    request.require_no_name("a plain array")
    counts, values = table.runs()
    require_count(int(counts.sum()), shape)
    _refuse_swapped_shape(table, shape)
    return Contents(in_shape(np.repeat(values, counts), shape))


def _refuse_swapped_shape(table: Table, shape: Shape) -> None:
    """Refuse (ny, nx) for a table that cannot be a wrapped array."""
    width = len(table.rows[0].cells)
    may_be_wrapped = table.delimiter in (None, "\t") and width <= wrapped.LONGEST_USUAL_LINE
    is_swapped = shape[:2] == (len(table.rows), width) and width not in (1, len(table.rows))
    if is_swapped and not may_be_wrapped:
        raise ValueError(
            f"has {shape[0]} rows of {width} values, and shape starts with x; give {width}, "
            f"{shape[0]}"
        )


def _read_columns(table: Table, request: Request) -> Contents:
    """Read a row for each cell: points, or else variables in the order of the cells."""
    matrix = table.matrix("give each cell all columns")
    names = _names(table)
    if len(names) > 2:
        try:
            return read_points(matrix, names, request)
        except NotOnGridError:
            knows_its_column = request.wanted == "permeability" and permeabilities(names)
            if not (request.name or knows_its_column) or not table.header:
                raise
    chosen = request.choose_all(names, "column")
    return Contents.of(chosen, lambda name: in_shape(matrix[:, names.index(name)], request.shape))


def _read_without_shape(table: Table, lines: list[str], request: Request) -> Contents:
    if table.size == 0:
        raise ValueError("holds no rows of numbers")
    matrix = table.matrix(RAGGED)
    height, width = matrix.shape
    if table.delimiter is not None and len(table.header) > width + table.label_columns:
        raise ValueError(
            f"line {table.rows[0].line}: {width} columns under a header of {len(table.header)}; "
            "write nan for no data"
        )
    if min(height, width) < 2:
        raise ValueError(f"has a single row or column, of {matrix.size} values; {ASK_FOR_SHAPE}")
    if points := _points_if_on_grid(matrix, _names(table), request):
        return points
    if request.name is not None:
        raise ValueError(f"lists no points; to read the column {request.name!r}, {ASK_FOR_SHAPE}")
    margins.refuse_totals(table, matrix)
    wrapped.refuse_if_wrapped(table, matrix, lines)
    return Contents(matrix)


def _points_if_on_grid(matrix: Reals, names: list[str], request: Request) -> Contents | None:
    """Read columns with no telling names as points, if the first ones fill a regular grid."""
    height, width = matrix.shape
    if width < 3 or height < max(4, width):
        return None
    try:
        return read_points(matrix, names, request)
    except NotOnGridError as error:
        if height >= LEAST_POINTS.get(width, math.inf):
            raise ValueError(
                f"has {width} columns that may be points, but {error}. If they are values, "
                f"{ASK_FOR_SHAPE}"
            ) from None
        return None
