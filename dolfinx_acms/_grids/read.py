"""`read_grid`: check the arguments, tell the format from the content, and call its reader."""

import csv
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_acms._base import checks
from dolfinx_acms._grids.eclipse import read_eclipse
from dolfinx_acms._grids.esri import is_esri, read_esri
from dolfinx_acms._grids.grid import Grid
from dolfinx_acms._grids.gslib import is_gslib, read_gslib
from dolfinx_acms._grids.images import IMAGE_MARKS, read_image
from dolfinx_acms._grids.keywords import is_eclipse
from dolfinx_acms._grids.matlab import is_matlab, read_matlab
from dolfinx_acms._grids.numpy_files import NPY_MARK, ZIP_MARK, read_npy, read_npz
from dolfinx_acms._grids.request import Contents, Request, Shape, require_few_cells
from dolfinx_acms._grids.tables import read_table
from dolfinx_acms._grids.text import lines_of


def read_grid(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    *,
    name: str | None = None,
    spacing: Sequence[float] | None = None,
) -> Grid:
    """Read values on a regular grid from a file, whose format is told from its content.

    It reads tables, wrapped arrays and lists of points; Eclipse, ESRI and GSLIB files; `.npy`,
    `.npz` and `.mat`; and PNG and TIFF images. It is not collective. For example,
    `read_grid("PERM.INC", (46, 112, 22), name="PERMX").to_mesh(comm)` gives a mesh and its field.

    Args:
        path: The file.
        shape: The numbers of cells, `(nx, ny)` or `(nx, ny, nz)`, for a file that does not hold
            them.
        name: The keyword, variable or column to read, where there are several.
        spacing: The size of a cell along each axis, x first, in place of the file's.

    Returns:
        The grid. A format with coordinates is turned so that y rises with the index, and any other
        keeps the order of the file.

    Raises:
        ValueError: The file is damaged, could be read in two ways, or has over 100 million cells.
            The message is one line, with the cause and the remedy.
        OSError: The file cannot be opened.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}.")
    if name is not None:
        checks.instance("name", name, str, "a string or None")
    request = Request(_checked_shape(shape), name, _checked_spacing(spacing))
    data = Path(path).read_bytes()
    try:
        return _as_grid(_read(data, request), request)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error.__cause__


def _read(data: bytes, request: Request) -> Contents:
    if data.startswith(NPY_MARK):
        return read_npy(data, request)
    if data.startswith(ZIP_MARK):
        return read_npz(data, request)
    if data.startswith(IMAGE_MARKS):
        return read_image(data, request)
    if is_matlab(data):
        return read_matlab(data, request)
    lines = lines_of(data)
    if is_gslib(lines):
        return read_gslib(lines, request)
    if is_eclipse(lines):
        return read_eclipse(lines, request)
    if is_esri(lines):
        return read_esri(lines, request)
    return read_table(lines, request)


def _as_grid(contents: Contents, request: Request) -> Grid:
    """Complete the geometry: from the argument, else the file, else 1 and 0."""
    values = np.ascontiguousarray(contents.values)
    axes = values.ndim
    if (infinite := np.argwhere(np.isinf(values))).size:
        raise ValueError(f"entry {infinite[0].tolist()} is not finite; use NaN for no data")
    if request.spacing is not None and len(request.spacing) != axes:
        raise ValueError(f"holds a {axes}D grid; give spacing with {axes} entries")
    spacing = request.spacing or (*contents.spacing, 1.0, 1.0, 1.0)[:axes]
    origin = (*contents.origin, 0.0, 0.0, 0.0)[:axes]
    return Grid(values, tuple(map(float, spacing)), tuple(map(float, origin)))


def _checked_shape(shape: Any) -> Shape | None:
    if shape is None:
        return None
    entries = _per_axis("shape", shape)
    counts = tuple(checks.integer("Each entry of shape", count, 1) for count in entries)
    require_few_cells(math.prod(counts), "shape has")
    return counts


def _checked_spacing(spacing: Any) -> tuple[float, ...] | None:
    if spacing is None:
        return None
    entries = _per_axis("spacing", spacing)
    return tuple(checks.above("Each entry of spacing", step, 0) for step in entries)


def _per_axis(name: str, entries: Any) -> list[Any]:
    if np.ndim(entries) != 1:
        raise TypeError(f"{name} must be a sequence such as (20, 40), not {entries!r}.")
    if len(entries) not in (2, 3):
        raise ValueError(f"{name} must have 2 or 3 entries, x first, not {len(entries)}.")
    return list(entries)
