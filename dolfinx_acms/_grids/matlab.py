"""MATLAB's .mat files: variables, fields of structures, and MRST's rock.perm."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.io

from dolfinx_acms._base.types import Array, Reals
from dolfinx_acms._grids.binary import decoding, is_real, require_grid
from dolfinx_acms._grids.request import (
    MOST_CELLS,
    Contents,
    Request,
    in_shape,
    require_few_cells,
)

HEADER_BYTES = 128
COMPRESSED = 15  # the type of a data element
MRST_PERMEABILITY = "rock.perm"


def is_matlab(data: bytes) -> bool:
    """Tell whether the header ends in MATLAB's version and byte order."""
    return data[124:HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read_matlab(data: bytes, request: Request) -> Contents:
    """Return a variable or a field. MRST's permeability needs no name."""
    arrays = _load(data)
    if (dimensions := arrays.pop("G.cartDims", None)) is not None and request.shape is None:
        request = replace(request, shape=_mrst_shape(dimensions, request))

    name, _, column = (request.name or "").removesuffix(")").partition("(:,")
    if request.name is None and MRST_PERMEABILITY in arrays:
        name = MRST_PERMEABILITY
        if request.wanted == "permeability" and (columns := _diagonal(arrays[name], request)):
            return Contents.of(columns, lambda column: _values(arrays, name, column, request))
    chosen = replace(request, name=name or None).choose_all(arrays, "variable")
    return Contents.of(chosen, lambda name: _values(arrays, name, column, request))


def _diagonal(perm: Array, request: Request) -> list[str]:
    """Return the columns for x, y and z, if MRST's permeability has one for each axis."""
    is_diagonal = perm.shape[1:] == (len(request.shape or ()),)
    return ["1", "2", str(perm.shape[1])] if is_diagonal else []


def _values(arrays: dict[str, Array], name: str, column: str, request: Request) -> Reals:
    array = arrays[name]
    require_grid(array.shape, array.dtype)
    has_a_row_per_cell = request.shape is not None and len(array) == math.prod(request.shape)
    is_list = has_a_row_per_cell or column or name.endswith(".perm") or 1 in array.shape
    if array.ndim == 2 and is_list:
        return in_shape(_column(array, name, column), request.shape)
    if array.shape == request.shape and array.shape != request.shape[::-1]:
        array = array.T  # indexed (x, y, z), as `reshape` leaves MRST's cells
    return request.arranged(array)


def _load(data: bytes) -> dict[str, Array]:
    if b"\2" in data[124:126]:
        raise ValueError("is a MATLAB 7.3 file, which is not read; save it with the option -v7")
    with decoding("MATLAB file"):
        size = sum(_unpacked_sizes(data))
        shapes = [
            shape for _, shape, kind in scipy.io.whosmat(io.BytesIO(data)) if kind != "sparse"
        ]
    require_few_cells(max([size // 8, *map(math.prod, shapes)]), "unpacks to")
    with decoding("MATLAB file"):
        variables = scipy.io.loadmat(io.BytesIO(data))
        return {
            path: array
            for name, value in variables.items()
            if not name.startswith("__")
            for path, array in _arrays_in(name, value)
        }


def _unpacked_sizes(data: bytes) -> Iterator[int]:
    """Yield the bytes of each variable, from its tag, which a compressed one has inside."""
    tag = struct.Struct("<II" if data[126:HEADER_BYTES] == b"IM" else ">II")
    start = HEADER_BYTES
    while start < len(data):
        kind, size = tag.unpack_from(data, start)
        start += tag.size
        if kind == COMPRESSED:
            beginning = zlib.decompressobj().decompress(data[start : start + size], tag.size)
            yield tag.unpack(beginning)[1]
        else:
            yield size
        start += size


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """Yield the numeric arrays in a variable, and their paths. Scalars are passed over."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays_in(f"{name}.{field}", value[field].item())
    elif is_real(value.dtype) and value.size > 1:
        yield name, value


def _mrst_shape(dimensions: Array, request: Request) -> tuple[int, ...]:
    if dimensions.size not in (2, 3) or not (np.abs(dimensions) <= MOST_CELLS).all():
        raise ValueError("G.cartDims is no shape of a grid; give shape")
    return request.agreed_shape(tuple(int(count) for count in dimensions.flat))


def _column(array: Array, name: str, column: str) -> Array:
    """Return a vector, or one component of a tensor that has a row for each cell."""
    if column:
        if column.strip() not in map(str, range(1, array.shape[1] + 1)):
            raise ValueError(f"{name} has no column {column!r}; count from 1 to {array.shape[1]}")
        return array[:, int(column) - 1]
    if 1 in array.shape:
        return array.ravel()
    if not (array == array[:, :1]).all():
        raise ValueError(
            f"{name} has {array.shape[1]} columns that differ; give name, as in '{name}(:,1)'"
        )
    return array[:, 0]
