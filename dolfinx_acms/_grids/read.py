"""`read_grid`: check the arguments, tell the format from the content, and call its reader."""

import csv
import io
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from dolfinx_acms._base import checks
from dolfinx_acms._base.errors import printable, warn
from dolfinx_acms._base.types import Reals
from dolfinx_acms._grids.eclipse import read_eclipse
from dolfinx_acms._grids.esri import is_esri, read_esri
from dolfinx_acms._grids.grid import Grid
from dolfinx_acms._grids.gslib import is_gslib, read_gslib
from dolfinx_acms._grids.images import PICTURE_MARK, read_picture
from dolfinx_acms._grids.keywords import is_eclipse
from dolfinx_acms._grids.matlab import HEADER_BYTES, is_matlab, read_matlab
from dolfinx_acms._grids.modflow import is_modflow_6, read_modflow_6
from dolfinx_acms._grids.numpy_files import NPY_MARK, ZIP_MARK, read_npy, read_npz
from dolfinx_acms._grids.request import Contents, Request, Shape, require_few_cells
from dolfinx_acms._grids.slices import read_slices
from dolfinx_acms._grids.tables import read_table
from dolfinx_acms._grids.text import lines_of
from dolfinx_acms._grids.tiff import TIFF_MARKS, read_tiff


def read_grid(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    *,
    name: str | None = None,
    spacing: Sequence[float] | None = None,
) -> Grid:
    """Read values on a regular grid from a file, whose format is told from its content.

    It reads tables, wrapped arrays and lists of points; Eclipse, MODFLOW, ESRI and GSLIB files;
    `.npy`, `.npz` and `.mat`; and TIFF, PNG and BMP images. It is not collective. For example,
    `read_grid("PERM.INC", (46, 112, 22), name="PERMX").to_mesh(comm)` gives a mesh and its field.

    Args:
        path: The file, or a folder with an image for each z.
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
    return read_file(path, checked_request(shape, name, spacing))[0]


def checked_request(shape: Any, name: Any, spacing: Any) -> Request:
    """Check the arguments of `read_grid`."""
    if name is not None:
        checks.instance("name", name, str, "a string or None")
    return Request(_checked_shape(shape), name, _checked_spacing(spacing))


def read_file(path: Any, request: Request) -> tuple[Grid, bool]:
    """Return the grid, and whether it is from an image."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}.")
    try:
        contents = _read(Path(path), request)
        if contents.is_image:
            request.require_no_name("an image")
            contents = contents._replace(values=request.arranged(contents.values))
        return _as_grid(contents, request), contents.is_image
    except (ValueError, csv.Error) as error:
        raise ValueError(printable(f"{os.fspath(path)}: {error}")) from error.__cause__


def _read(path: Path, request: Request) -> Contents:
    if path.is_dir():
        return read_slices(path)
    with path.open("rb") as opened:
        file: IO[bytes] = opened if opened.seekable() else io.BytesIO(opened.read())
        start = file.read(HEADER_BYTES)
        file.seek(0)
        if start.startswith(NPY_MARK):
            return read_npy(file, request)
        if start.startswith(ZIP_MARK):
            return read_npz(file, request)
        if start.startswith(TIFF_MARKS):
            return read_tiff(file)
        if PICTURE_MARK.match(start):
            return read_picture(file)
        if is_matlab(start):
            return read_matlab(file.read(), request)
        lines = lines_of(file.read())
    if is_modflow_6(lines):
        return read_modflow_6(lines, path, request)
    if is_gslib(lines):
        return read_gslib(lines, request)
    if is_eclipse(lines):
        return read_eclipse(lines, path, request)
    if is_esri(lines):
        return read_esri(lines, request)
    return read_table(lines, request)


def _as_grid(contents: Contents, request: Request) -> Grid:
    """Complete the geometry: from the argument, else the file, else 1 and 0."""
    axes = contents.values.ndim
    values = _values(contents)
    if request.spacing is not None and len(request.spacing) != axes:
        raise ValueError(f"holds a {axes}D grid; give spacing with {axes} entries")
    sizes = list(request.spacing or contents.spacing)
    if contents.is_image and len(sizes) == 2 < axes and sizes != [1, 1]:
        warn("The image has no voxel size in z, so that in x is taken. Give spacing.")
        sizes.append(sizes[0])
    sizes = [*sizes, 1.0, 1.0, 1.0][:axes]
    grading = {axis: np.divide(s, np.mean(s)) for axis, s in enumerate(sizes) if np.ptp(s)}
    spacing = tuple(float(np.mean(s) if np.ptp(s) else np.max(s)) for s in sizes)
    origin = (*contents.origin, 0.0, 0.0, 0.0)[:axes]
    return Grid(values, spacing, tuple(map(float, origin)), _grading=grading)


def _values(contents: Contents) -> Reals:
    """Return the values, with a last axis for the directions if they differ."""
    first = contents.values
    arrays = [first, *contents.others][: first.ndim]
    for array in arrays:
        if array.shape != first.shape:
            raise ValueError("has permeabilities of several shapes; give name")
        if (is_infinite := np.isinf(array)).any():
            place = list(map(int, np.unravel_index(is_infinite.argmax(), array.shape)))
            raise ValueError(f"entry {place} is not finite; use NaN for no data")
    if all(np.array_equal(first, other, equal_nan=True) for other in arrays[1:]):
        return np.ascontiguousarray(first)
    return np.stack(arrays, axis=-1)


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
