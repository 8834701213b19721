"""Eclipse GRDECL and include files: the arrays that their keywords define."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._grids.keywords import (
    ARITHMETIC,
    LISTS,
    OTHER_EDITS,
    PROPERTY,
    SETTINGS,
    Keyword,
    parse_keywords,
)
from dolfinx_acms._grids.request import Contents, Request, Shape, in_shape, require_count
from dolfinx_acms._grids.words import COUNT, Words, to_numbers, to_runs

GEOMETRY = {"DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS"}
EXPORT = "export the finished array from the simulator"


class Runs(NamedTuple):
    """An array before its repeats are written out: its values, times `factor`, plus `shift`."""

    counts: Ints | None  # None for one value in all cells
    values: Reals
    factor: float = 1.0
    shift: float = 0.0

    def distinct(self) -> Reals:
        """Return a value for each run."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.factor * self.values + self.shift


Arrays = dict[str, Runs | ValueError]  # an array that cannot be given holds the reason


def read_eclipse(lines: list[str], request: Request) -> Contents:
    """Return one array, with NaN in the cells that ACTNUM switches off."""
    keywords = parse_keywords(lines)
    stated = _stated_shape(keywords)
    shape = request.agreed_shape(stated) if stated else request.shape
    arrays = _arrays(keywords)
    given = {keyword.name for keyword in keywords}
    if not arrays and "INCLUDE" in given:
        raise ValueError("holds no array, and INCLUDE is not followed; read the included file")
    if (request.name or "").upper() in ("COORD", "ZCORN") or (not arrays and "ZCORN" in given):
        raise ValueError("corner-point geometry is not read; read a property, such as PERMX")

    name = request.choose(_choices(arrays, shape, request), "keyword")
    values = _written_out(name, arrays[name], shape)
    if name != "ACTNUM" and "ACTNUM" in arrays:
        values[_written_out("ACTNUM", arrays["ACTNUM"], shape) == 0] = np.nan
    if "INCLUDE" in given:
        warn(f"INCLUDE is not followed: what other files do to {name} is left out.")
    if request.spacing is not None:
        return Contents(values)
    if given & {"COORD", "ZCORN"}:
        warn("Corner-point geometry is not read: the cells are unit boxes. Give spacing.")
    return Contents(values, _spacing(arrays))


def _stated_shape(keywords: list[Keyword]) -> Shape:
    shapes = set()
    for name, line, records in keywords:
        if name in ("SPECGRID", "DIMENS"):
            counts = _without_repeats(records[0].words[:3])[:3] if records else []
            if len(counts) < 3 or not all(map(COUNT.fullmatch, counts)):
                raise ValueError(f"line {line}: {name} must start with nx, ny and nz; mend it")
            shapes.add(tuple(map(int, counts)))
    if len(shapes) > 1:
        raise ValueError("states several shapes; keep one SPECGRID or DIMENS")
    return shapes.pop() if shapes else ()


def _without_repeats(words: list[str]) -> list[str]:
    """Write out the 2*n and 3*n of a short record."""
    result = []
    for word in words:
        result += [word[2:]] * int(word[0]) if word.startswith(("2*", "3*")) else [word]
    return result


def _arrays(keywords: list[Keyword]) -> Arrays:
    """Go through the keywords, as a simulator would."""
    arrays: Arrays = {}
    in_box = False
    for keyword in keywords:
        name, line, records = keyword
        if name in ("BOX", "ENDBOX"):
            in_box = name == "BOX"
        elif name in ARITHMETIC | OTHER_EDITS:
            _edit(arrays, keyword, in_box)
        elif name in SETTINGS | LISTS or not (records or PROPERTY.fullmatch(name)):
            continue
        elif in_box:
            arrays[name] = ValueError(f"line {line}: {name} in a BOX is not read; {EXPORT}")
        else:
            arrays[name] = _array(keyword)
    return arrays


def _array(keyword: Keyword) -> Runs | ValueError:
    """Read a keyword's numbers. One that is no known property may rightly hold something else."""
    name, line, records = keyword
    try:
        if len(records) != 1:
            raise ValueError(f"line {line}: {name} must have its values and then one slash")
        return Runs(*to_runs(records[0].words, records[0].describe))
    except ValueError as error:
        if PROPERTY.fullmatch(name):
            raise
        return error


def _edit(arrays: Arrays, keyword: Keyword, in_box: bool) -> None:
    """Apply arithmetic on whole arrays. Any other edit makes its array unreadable."""
    for record in keyword.records:
        if len(record.words) < 2:
            raise ValueError(f"{record.describe(0)} is no whole record of {keyword.name}; mend it")
        is_copy = keyword.name in ("COPY", "COPYREG")
        target = record.words[1 if is_copy else 0].upper()
        # A record's box holds for the records after it too.
        in_box = in_box or any(not word.endswith("*") for word in record.words[2:])
        if in_box or keyword.name in OTHER_EDITS:
            arrays[target] = ValueError(
                f"line {keyword.line}: {keyword.name} changes {target} in a way that is not read; "
                f"{EXPORT}"
            )
        else:
            arrays[target] = _edited(arrays, keyword, record)


def _edited(arrays: Arrays, keyword: Keyword, record: Words) -> Runs | ValueError:
    source = record.words[0].upper()
    missing = ValueError(f"line {keyword.line}: {keyword.name} needs {source}, which is not here")
    old = arrays.get(source, missing)
    if keyword.name == "COPY":
        return old
    numbers = to_numbers(record.words[1:2], lambda _: record.describe(1))
    number = float(numbers[0])
    if keyword.name == "EQUALS":
        return Runs(None, numbers)
    if isinstance(old, ValueError):
        return old
    if keyword.name == "ADD":
        return old._replace(shift=old.shift + number)
    return old._replace(factor=old.factor * number, shift=old.shift * number)


def _choices(arrays: Arrays, shape: Shape | None, request: Request) -> list[str]:
    """Return the keywords to choose from: without a name, those that look like properties."""

    def fills_the_grid(name: str) -> bool:
        runs = arrays[name]
        if isinstance(runs, ValueError):
            return False
        return runs.counts is None or shape is None or runs.counts.sum() == math.prod(shape)

    if request.name is not None:
        return list(arrays)
    names = [name for name in arrays if name not in GEOMETRY and name != "ACTNUM"]
    likely = [name for name in names if PROPERTY.fullmatch(name) or fills_the_grid(name)]
    return likely or names or [name for name in arrays if name == "ACTNUM"]


def _written_out(name: str, runs: Runs | ValueError, shape: Shape | None) -> Reals:
    if isinstance(runs, ValueError):
        raise runs
    counts = np.array([math.prod(shape or ())]) if runs.counts is None else runs.counts
    try:
        require_count(int(counts.sum()), shape)
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None
    return in_shape(np.repeat(runs.distinct(), counts), shape)


def _spacing(arrays: Arrays) -> list[float]:
    """Return the cell size along each axis, where DX, DY and DZ give a single one."""
    spacing = []
    for name in ("DX", "DY", "DZ"):
        runs = arrays.get(name, arrays.get(f"{name}V", Runs(None, np.ones(1))))
        sizes = np.unique(runs.distinct()) if isinstance(runs, Runs) else np.empty(0)
        if len(sizes) != 1 or not 0 < sizes[0] < np.inf:
            warn(f"{name} is not one size for all cells, so they are unit boxes. Give spacing.")
            return []
        spacing.append(float(sizes[0]))
    return spacing
