"""The arrays of an Eclipse deck: the steps that set or change them, and their outcome.

A deck becomes a list of edits, which take little memory. Only those that lead to the array that is
asked for are carried out.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._grids.keywords import ARITHMETIC, LISTS, OTHER_EDITS, PROPERTY, SETTINGS, Keyword
from dolfinx_acms._grids.request import Shape, require_count, spelled
from dolfinx_acms._grids.words import COUNT, Words, to_numbers, to_runs

OPERATIONS = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MAXVALUE": np.minimum,
    "MINVALUE": np.maximum,
}
ENDS_A_BOX = {"ENDBOX", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION"}
ONE_BY_DEFAULT = {"ACTNUM", "NTG", "MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-"}
AS_IN_THE_LAYER_ABOVE = {"DX", "DY", "DZ"}  # where they are not given

Box = tuple[int, ...]  # the first and the last cell in x, y and z, counted from 1


class Runs(NamedTuple):
    """The values of a keyword, before their repeats are written out."""

    counts: Ints
    values: Reals


class Edit(NamedTuple):
    """One step. Its operand is values, a number, an array's name, or why it cannot be done."""

    target: str
    operand: Runs | float | str | ValueError
    box: Box | None  # None for the whole grid
    place: str
    operation: str = "EQUALS"

    @property
    def sets_all(self) -> bool:
        """Whether the earlier values of the target no longer matter."""
        return self.box is None and self.operation not in OPERATIONS


def edits_of(keywords: list[Keyword], shape: Shape | None) -> Iterator[Edit]:
    """Go through the keywords, as a simulator would."""
    box = None
    for keyword in keywords:
        name, place, records = keyword
        if name == "BOX":
            box = _box(records[0].words if records else [], None, shape, place)
        elif name in ENDS_A_BOX:
            box = None
        elif name in ARITHMETIC | OTHER_EDITS:
            yield from _edits_in_records(keyword, box, shape)
        elif name not in SETTINGS | LISTS and (records or PROPERTY.fullmatch(name)):
            yield Edit(name, _runs(keyword), box, place)


def outcome(edits: list[Edit], name: str, shape: Shape | None) -> tuple[Reals, bool]:
    """Return an array `[z, y, x]`, and whether it may have gaps, which are NaN.

    An array of one value is a read-only view of that value.
    """
    arrays: dict[str, Reals] = {}
    has_gaps = False
    for edit in _leading_to(name, edits):
        operand = _operand(edit, arrays, shape)
        layers = in_3d(shape)[::-1]
        if edit.sets_all:
            own = operand.copy() if isinstance(edit.operand, str) else operand
            arrays[edit.target] = own if own.shape == layers else np.broadcast_to(own, layers)
            continue
        if edit.target not in arrays:
            if edit.operation in OPERATIONS and edit.target not in ONE_BY_DEFAULT:
                raise _missing(edit, edit.target)
            has_gaps |= edit.target not in ONE_BY_DEFAULT
            arrays[edit.target] = np.full(layers, 1.0 if edit.target in ONE_BY_DEFAULT else np.nan)
        array = arrays[edit.target] = np.require(arrays[edit.target], requirements="W")
        part = array[_slices(edit.box)]
        if edit.operation in OPERATIONS:
            with np.errstate(over="ignore", invalid="ignore"):
                OPERATIONS[edit.operation](part, operand, out=part)
        else:
            part[...] = operand
    if name not in arrays:
        raise ValueError(f"{name} has no values; add them")
    if has_gaps and name in AS_IN_THE_LAYER_ABOVE:
        for above, layer in zip(arrays[name], arrays[name][1:], strict=False):
            np.copyto(layer, above, where=np.isnan(layer))
    return arrays[name], has_gaps


def in_3d(shape: Shape | None) -> Shape:
    """Return nx, ny and nz."""
    return (*(shape or ()), 1, 1, 1)[:3]


def without_repeats(words: list[str]) -> list[str]:
    """Write out the repeats of a short record. An entry that is left to its default is empty."""
    result = []
    for word in words:
        count, star, value = word.partition("*")
        is_repeat = star and count in ("", *"123456789")
        result += [value] * int(count or 1) if is_repeat else [word]
    return result


def _runs(keyword: Keyword) -> Runs | ValueError:
    """Read a keyword's numbers. One that is no known property may rightly hold something else."""
    name, place, records = keyword
    try:
        if len(records) != 1:
            raise ValueError(f"{place}: {name} must have its values and then one slash")
        return Runs(*to_runs(records[0].words, records[0].describe))
    except ValueError as error:
        if PROPERTY.fullmatch(name):
            raise
        return error


def _edits_in_records(keyword: Keyword, box: Box | None, shape: Shape | None) -> Iterator[Edit]:
    """Yield an edit for each record. A record's box holds for the records after it too."""
    name, place, records = keyword
    fault = None
    for record in records:
        if len(record.words) < 2:
            raise ValueError(f"{record.describe(0)} is no whole record of {name}; mend it")
        target = record.words[1 if name in ("COPY", "COPYREG") else 0].upper()
        if name in OTHER_EDITS:
            fault = ValueError(
                f"{place}: {name} changes {target} in a way that is not read; export the finished "
                "array from the simulator"
            )
        elif any(without_repeats(record.words[2:])):
            try:
                box, fault = _box(record.words[2:], box, shape, record.place_of(0)), None
            except ValueError as error:
                fault = error
        yield Edit(target, fault or _second_operand(name, record), box, place, name)


def _second_operand(operation: str, record: Words) -> float | str:
    if operation == "COPY":
        return record.words[0].upper()
    return float(to_numbers(record.words[1:2], lambda _: record.describe(1))[0])


def _box(words: list[str], before: Box | None, shape: Shape | None, place: str) -> Box | None:
    """Read the six bounds of a box. Those that are left out reach the sides of the grid."""
    if shape is None:  # which is refused once an array is read
        return None
    whole = tuple(bound for count in in_3d(shape) for bound in (1, count))
    given = without_repeats(words)
    if len(given) > 6 or not all(COUNT.fullmatch(word) for word in given if word):
        raise ValueError(f"{place}: a box is six whole numbers, i1 i2 j1 j2 k1 k2; mend it")
    given += [""] * (6 - len(given))
    box = tuple(int(word) if word else side for word, side in zip(given, whole, strict=True))
    if before and any(not w and a != b for w, a, b in zip(given, before, whole, strict=True)):
        raise ValueError(
            f"{place}: a bound that is left out may be the grid's or the last box's; give all six"
        )
    if not all(1 <= box[i] <= box[i + 1] <= whole[i + 1] for i in (0, 2, 4)):
        raise ValueError(
            f"{place}: the box {' '.join(map(str, box))} is not inside the {spelled(in_3d(shape))} "
            "cells; check it, and the shape"
        )
    return None if box == whole else box


def _leading_to(name: str, edits: list[Edit]) -> list[Edit]:
    """Return the edits on which the last state of an array depends."""
    needed = {name}
    found = []
    for edit in reversed(edits):
        if edit.target in needed:
            found.append(edit)
            if edit.sets_all:
                needed.remove(edit.target)
            if isinstance(edit.operand, str):
                needed.add(edit.operand)
    return found[::-1]


def _operand(edit: Edit, arrays: dict[str, Reals], shape: Shape | None) -> Reals:
    """Return what an edit brings to its box: an array of that shape, or one value."""
    operand = edit.operand
    if isinstance(operand, ValueError):
        raise operand
    if isinstance(operand, Runs):
        return _written_out(edit, operand, shape)
    if shape is None:
        raise ValueError(
            f"sets {edit.target}, but does not hold its shape; give shape, as nx, ny, nz"
        )
    if not isinstance(operand, str):
        return np.array(operand)
    if operand not in arrays:
        raise _missing(edit, operand)
    return arrays[operand][_slices(edit.box)]


def _written_out(edit: Edit, runs: Runs, shape: Shape | None) -> Reals:
    count = int(runs.counts.sum())
    if edit.box:
        shape = tuple(part.stop - part.start for part in _slices(edit.box))[::-1]
    elif edit.target in AS_IN_THE_LAYER_ABOVE and shape and count == math.prod(shape[:2]):
        shape = shape[:2]
    try:
        require_count(count, shape)
    except ValueError as error:
        subject = f"{edit.place}: {edit.target} in a BOX" if edit.box else edit.target
        raise ValueError(f"{subject} {error}") from None
    if len(runs.values) == 1:
        return runs.values.reshape(())
    return np.repeat(runs.values, runs.counts).reshape(in_3d(shape)[::-1])


def _slices(box: Box | None) -> tuple[slice, ...]:
    return tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0)) if box else ()


def _missing(edit: Edit, name: str) -> ValueError:
    return ValueError(f"{edit.place}: {edit.operation} needs {name}, which is not here")
