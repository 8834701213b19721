"""ESRI ASCII grids: a header of keys and values, and then the rows from north to south."""

import re

import numpy as np

from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._grids.cells import COMMENT
from dolfinx_acms._grids.request import Contents, Request, in_shape
from dolfinx_acms._grids.words import MEANT_AS_NUMBER, Words, split, to_numbers

KEY = re.compile(r"ncols|nrows|[xy]ll(corner|center)|cellsize|d[xy]|nodata_value")
MARK = re.compile(r"\W*(ncols|nrows|[xy]llc\w+)\b", re.IGNORECASE)
GRASS_MARK = re.compile(r"\s*(north|south):", re.IGNORECASE)
SPELLINGS = {"nodata": "nodata_value", "xllcentre": "xllcenter", "yllcentre": "yllcenter"}
DEFAULT_NO_DATA = -9999.0
HEADER_LINES = 30  # in which to look for a key


def is_esri(lines: list[str]) -> bool:
    """Tell whether the file starts with a raster's header."""
    head = [line for line in lines[:HEADER_LINES] if not COMMENT.match(line)]
    if any(map(GRASS_MARK.match, head)):
        raise ValueError("is a GRASS raster, which is not read; export it as an ESRI ASCII grid")
    return any(map(MARK.match, head))


def read_esri(lines: list[str], request: Request) -> Contents:
    """Return the raster with its southern row first."""
    request.require_no_name("an ESRI grid")
    keys, words = _keys_and_words(lines)
    numbers = to_numbers(words.words, words.describe)  # together, for one decimal mark
    header = dict(zip(keys, numbers[: len(keys)].tolist(), strict=True))
    shape = request.agreed_shape((_count(header, "ncols"), _count(header, "nrows")))
    values = in_shape(numbers[len(keys) :], shape)
    values[_is_no_data(values, header.get("nodata_value", DEFAULT_NO_DATA))] = np.nan

    spacing = [_entry(header, f"d{axis}", "cellsize") for axis in "xy"]
    if min(spacing) <= 0:
        raise ValueError(f"has the cell size {min(spacing):g}; give a positive one")
    origin = [_corner(header, axis, step) for axis, step in zip("xy", spacing, strict=True)]
    return Contents(np.flip(values, axis=-2), spacing, origin)


def _keys_and_words(lines: list[str]) -> tuple[list[str], Words]:
    """Return the header's keys, and the words of their values followed by those of the rows."""
    keys: list[str] = []
    words = Words()
    for number, line in enumerate(lines, 1):
        if not (parts := split(line)) or COMMENT.match(line):
            continue
        if len(words.words) > len(keys) or MEANT_AS_NUMBER.match(parts[0]):
            words.add(number, parts)
            continue
        key = SPELLINGS.get(parts[0].lower(), parts[0].lower())
        if len(parts) != 2 or not KEY.fullmatch(key) or key in keys:
            raise ValueError(
                f"line {number}: {line.strip()[:40]!r} is not a number, nor a new key of an ESRI "
                "header with its value; mend or delete it"
            )
        keys.append(key)
        words.add(number, parts[1:])
    return keys, words


def _entry(header: dict[str, float], *keys: str) -> float:
    """Return the value of the first of these keys that the header has."""
    value = next((header[key] for key in keys if key in header), np.nan)
    if np.isnan(value):
        raise ValueError(f"has no {keys[-1]} in its ESRI header; add it")
    return value


def _count(header: dict[str, float], key: str) -> int:
    if not (value := _entry(header, key)).is_integer():
        raise ValueError(f"has {key} {value:g}; give a whole number")
    return int(value)


def _corner(header: dict[str, float], axis: str, step: float) -> float:
    if f"{axis}llcenter" in header:
        return _entry(header, f"{axis}llcenter") - step / 2
    return _entry(header, f"{axis}llcorner")


def _is_no_data(values: Reals, mark: float) -> Mask:
    """Find the mark. The largest float32 is often printed with fewer digits in the header."""
    slack = 1e-5 * abs(mark) if abs(mark) > 1e29 else 0.0
    return (values >= mark - slack) & (values <= mark + slack)
