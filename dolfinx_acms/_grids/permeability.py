"""`read_permeability`: from a file, its labels and its active cells to a coefficient."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._grids.grid import Grid
from dolfinx_acms._grids.read import checked_request, read_file
from dolfinx_acms._grids.request import Request
from dolfinx_acms._grids.wrapped import SPE10_CELL, SPE10_SHAPE

MOST_LABELS_SHOWN = 8
NO_DATA_IN_A_MASK = -99  # and below. MODFLOW's cells with a fixed head are just under 0.


class Sample(NamedTuple):
    """The part of a file to work on. Its values are NaN in the cells that are inactive."""

    grid: Grid
    is_image: bool


def read_permeability(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    *,
    name: str | None = None,
    spacing: Sequence[float] | None = None,
    active: str | os.PathLike[str] | None = None,
    labels: Mapping[float, float] | None = None,
    layer: int | None = None,
) -> Grid:
    """Read a permeability, or another conductivity, along each axis. It is not collective.

    The file is read as by `read_grid`. With no `name`, its permeability is found by its name, and
    so are those along y and z, such as `PERMY` and `PERMZ`.

    Args:
        path: The file, or a folder of slices.
        shape: As for `read_grid`.
        name: The one keyword, variable or column to take for all axes.
        spacing: As for `read_grid`.
        active: A file with a grid of the same shape, which is 0 in the inactive cells.
        labels: The permeability for each value of the file. An image of whole numbers needs it.
        layer: The one slice in z to keep, counted from 1.

    Returns:
        A grid whose values have a last axis for kx, ky and, in 3D, kz. They are read-only, and 0 in
        inactive cells. A single layer is 2D. `to_mesh` gives the diagonal of the tensor.

    Raises:
        ValueError: As for `read_grid`. Or the file holds no permeability, a value is negative, or
            a label has none.
    """
    if labels is not None:
        checks.instance("labels", labels, Mapping, "a dict or None")
    request = checked_request(shape, name, spacing)
    sample = read_sample(path, request, active, layer, has_labels=labels is not None)
    return permeability_of(sample, labels, path)


def read_sample(
    path: Any, request: Request, active: Any, layer: Any, *, has_labels: bool
) -> Sample:
    """Read labels or permeabilities, switch off the inactive cells, and pick a layer."""
    grid, is_image = read_file(
        path, replace(request, wanted="any" if has_labels else "permeability")
    )
    shape = grid.values.shape[: len(grid.spacing)][::-1]
    if shape[:2] == SPE10_SHAPE[:2] and request.spacing is None and set(grid.spacing) == {1}:
        grid = replace(grid, spacing=SPE10_CELL[: len(shape)])
    if active is not None:
        flags = read_file(active, Request(shape, None, None, "mask"))[0].values
        grid.values[(flags == 0) | ~(flags > NO_DATA_IN_A_MASK)] = np.nan

    layers = math.prod(shape[2:])
    if layer is not None and not 1 <= checks.integer("layer", layer, -(10**18)) <= layers:
        raise ValueError(f"{path}: has no layer {layer}; choose a layer from 1 to {layers}")
    if len(shape) == 3 and (layer is not None or layers == 1):
        values = grid.values[(layer or 1) - 1]
        values = values[..., :2] if values.ndim == 3 else values
        grid = replace(grid, values=values.copy(), spacing=grid.spacing[:2], origin=grid.origin[:2])
    return Sample(grid, is_image)


def permeability_of(sample: Sample, labels: Mapping[float, float] | None, path: Any) -> Grid:
    """Return the grid of `read_permeability`. It may use up the sample's values."""
    values = sample.grid.values
    axes = len(sample.grid.spacing)
    if labels is not None or (sample.is_image and not any((v % 1 > 0).any() for v in values)):
        for label, value in (labels or {}).items():
            if not 0 <= value < math.inf:
                raise ValueError(
                    f"The value of the label {label:g} must be finite, and not negative."
                )
        values = looked_up(values, labels or {}, path, "a permeability: --labels", "K")
    values[np.isnan(values)] = 0
    if values.min() < 0:
        place = list(map(int, np.unravel_index((values < 0).argmax(), values.shape)[:axes]))
        raise ValueError(f"{path}: entry {place} is negative; give 0 for an inactive cell")
    cells = values.shape[:axes]
    return replace(sample.grid, values=np.broadcast_to(values.reshape(*cells, -1), (*cells, axes)))


def looked_up(
    labels: Reals, table: Mapping[float, float], path: Any, what: str, form: str
) -> Reals:
    """Return the table's value for each cell, and 0 where there is no data.

    A label that the table lacks is refused, with `what` to give and the `form` of an entry.
    """
    values = np.zeros(labels.shape)
    is_done: Mask = np.isnan(labels)
    for label, value in table.items():
        has_label = labels == label
        values[has_label] = value
        is_done |= has_label
    if not is_done.all():
        missing = np.unique(labels[~is_done])
        listed = " ".join(f"{label:.15g}={form}" for label in missing[:MOST_LABELS_SHOWN])
        if len(missing) > MOST_LABELS_SHOWN:
            listed += f" ... ({len(missing)} lack one; segment a grey image first)"
        raise ValueError(f"{path}: give each label {what} {listed}")
    return values
