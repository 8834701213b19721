"""NumPy's .npy and .npz files."""

import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dolfinx_acms._base.types import Reals
from dolfinx_acms._grids.binary import decoding, is_real, require_grid
from dolfinx_acms._grids.request import Contents, Request

NPY_MARK = b"\x93NUMPY"
ZIP_MARK = b"PK\x03\x04"
NO_ARRAYS = "is a zip archive without NumPy arrays; unpack it, or save a workbook as CSV"


def read_npy(file: IO[bytes], request: Request) -> Contents:
    """Return the one array."""
    request.require_no_name("a .npy file")
    return Contents(_load(file, request))


def read_npz(file: IO[bytes], request: Request) -> Contents:
    """Return one of the arrays. Scalars and text beside it need no name to be passed over."""
    is_numpy = b".npy" in file.read(1024)  # the name of the first member is there
    if not is_numpy and not zipfile.is_zipfile(file):
        raise ValueError(NO_ARRAYS)
    with decoding(".npz file"):
        archive = zipfile.ZipFile(file)
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        headers = {member[:-4]: _header(archive.open(member)) for member in members}
    if not members:
        raise ValueError(NO_ARRAYS)
    names = [name for name, (shape, dtype) in headers.items() if shape and is_real(dtype)]
    chosen = request.choose_all(names, "variable")
    with archive:
        return Contents.of(chosen, lambda name: _load(archive.open(f"{name}.npy"), request))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    is_version_1 = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(
        file
    )
    return shape, dtype


def _load(file: IO[bytes], request: Request) -> Reals:
    with decoding("NumPy file"):
        shape, dtype = _header(file)
    require_grid(shape, dtype)
    with decoding("NumPy file"):
        file.seek(0)
        array = npy.read_array(file, allow_pickle=False)
    return request.arranged(array)
