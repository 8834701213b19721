"""Permeability from a file: a NumPy array, a text table, or SPE10's spe_perm.dat."""

import csv
import io
import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from text_tables import parse_table

SPE10_SHAPE = (85, 220, 60)  # layer, y, x
SPE10_CELL = (20.0, 10.0)  # feet, in x and y
NOT_POSITIVE = "is not a positive, finite number; give sealed cells a small permeability"


class PermeabilityError(ValueError):
    """A file that cannot be used. The message is one line, with the place and the cause."""


def read_layers(path: Path) -> NDArray[np.float64]:
    """Return all layers of a file, as an array [layer, y, x]. A table is one layer."""
    try:
        data = path.read_bytes()
        return _from_npy(data) if data.startswith(b"\x93NUMPY") else _from_text(data)
    except OSError as error:
        raise PermeabilityError(f"{path}: {error.strerror}") from error
    except (ValueError, csv.Error) as error:
        raise PermeabilityError(f"{path}: {error}") from error


def read_layer(path: Path, layer: int | None = None) -> NDArray[np.float64]:
    """Return one layer, counted from 1, as an array [y, x]. A file of several needs `layer`."""
    layers = read_layers(path)
    if layer is None and len(layers) == 1:
        return layers[0]
    if len(layers) == 1 and layer != 1:
        raise PermeabilityError(f"{path}: has only one layer; leave out --layer")
    if layer is None or not 1 <= layer <= len(layers):
        raise PermeabilityError(f"{path}: choose a layer with --layer, from 1 to {len(layers)}")
    return layers[layer - 1]


def _first_unusable(values: NDArray[np.float64]) -> int | None:
    unusable = np.flatnonzero(~(np.isfinite(values) & (values > 0)))
    return int(unusable[0]) if unusable.size else None


def _from_npy(data: bytes) -> NDArray[np.float64]:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError("is a damaged .npy file, or holds objects and not numbers") from error
    if array.dtype.kind not in "iuf" or array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"holds {array.dtype} of shape {array.shape}; give real numbers [y, x] or [layer, y, x]"
        )
    if (index := _first_unusable(array)) is not None:
        place = [int(i) for i in np.unravel_index(index, array.shape)]
        raise ValueError(f"entry {place}: {array.flat[index]} {NOT_POSITIVE}")
    return array.astype(np.float64).reshape(-1, *array.shape[-2:])


def _from_text(data: bytes) -> NDArray[np.float64]:
    table = parse_table(data)
    values, size = table.numbers(), math.prod(SPE10_SHAPE)
    # spe_perm.dat has six numbers to a line, and no grid is that much longer than it is wide.
    if len(table.rows) > 10_000 and len(table.rows[0].cells) <= 10:
        if values.size not in (size, 3 * size):
            raise ValueError(f"has {values.size} numbers, but SPE10's spe_perm.dat has {3 * size}")
        values, shape = values[:size], SPE10_SHAPE  # kx; ky and kz follow it
    else:
        shape = (1, len(table.rows), table.width())
        if min(shape[1:]) < 2:
            raise ValueError("has a single row or column; give a grid, a row for each y")
    if (index := _first_unusable(values)) is not None:
        raise ValueError(f"{table.describe(index)} {NOT_POSITIVE}")
    return values.reshape(shape)
