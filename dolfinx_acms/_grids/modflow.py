"""The packages of MODFLOW 6, such as NPF and DIS: the arrays of their GRIDDATA block."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._grids.request import ASK_FOR_SHAPE, Contents, Request, Shape, require_count
from dolfinx_acms._grids.text import lines_of_named_file
from dolfinx_acms._grids.words import COUNT, MEANT_AS_NUMBER, Words, to_numbers, to_runs

BLOCK = re.compile(r"\s*begin\s+(options|dimensions|griddata)\b", re.IGNORECASE)
WORD = re.compile(r"'[^']*'|\"[^\"]*\"|[^\s,]+")
COMMENT = re.compile(r"(^|\s)(#|!|//).*")
CONTROLS = ("constant", "internal", "open/close")
HEADER_LINES = 100  # in which to look for a block

Lines = list[tuple[int, list[str]]]  # the number and the words of each


class Part(NamedTuple):
    """The values of a layer, or of all layers, under their line of control."""

    control: Words
    values: Words


def is_modflow_6(lines: list[str]) -> bool:
    """Tell whether a block begins near the top."""
    return any(map(BLOCK.match, lines[:HEADER_LINES]))


def read_modflow_6(lines: list[str], path: Path, request: Request) -> Contents:
    """Return an array, with its factor applied."""
    blocks = _blocks(_words(lines))
    options = {words[0].lower() for _, words in blocks.get("options", [])}
    stated = _stated_shape(blocks.get("dimensions", []))
    shape = request.agreed_shape(stated) if stated else request.shape
    arrays = _arrays(blocks.get("griddata", []))
    names = request.choose_all(arrays, "array")
    if shape is None:
        raise ValueError(f"holds {names[0]}, but not its shape; {ASK_FOR_SHAPE}")

    def values_of(name: str) -> Reals:
        values = _values(name, arrays[name], shape, path.parent)
        if f"{name}overk" in options and "k" in arrays:
            values *= values_of("k")
        # Unlike IBOUND, IDOMAIN is negative in cells that are left out.
        return values.clip(min=0) if name == "idomain" and request.wanted == "mask" else values

    return Contents.of(names, values_of)


def _words(lines: list[str]) -> Lines:
    split = (WORD.findall(COMMENT.sub("", line)) for line in lines)
    return [(number, words) for number, words in enumerate(split, 1) if words]


def _blocks(lines: Lines) -> dict[str, Lines]:
    blocks: dict[str, Lines] = {}
    name = None
    for number, words in lines:
        if words[0].lower() == "begin":
            name = "".join(words[1:2]).lower()
        elif words[0].lower() == "end":
            name = None
        elif name is not None:
            blocks.setdefault(name, []).append((number, words))
    if name is not None:
        raise ValueError(f"the block {name[:40]!r} has no END; check that the file is whole")
    return blocks


def _stated_shape(lines: Lines) -> Shape:
    counts = {words[0].lower(): words[-1] for _, words in lines}
    words = [counts.get(name, "") for name in ("ncol", "nrow", "nlay")]
    if counts and not all(map(COUNT.fullmatch, words)):
        raise ValueError("has no NLAY, NROW and NCOL; only a structured grid is read")
    return tuple(map(int, words)) if counts else ()


def _arrays(lines: Lines) -> dict[str, list[Part]]:
    arrays: dict[str, list[Part]] = {}
    parts: list[Part] = []
    for number, words in lines:
        first = words[0].lower()
        if first in CONTROLS and arrays:
            parts.append(Part(Words(), Words()))
            parts[-1].control.add(number, words)
        elif not MEANT_AS_NUMBER.match(first) and [w.lower() for w in words[1:]] in (
            [],
            ["layered"],
        ):
            parts = arrays[first] = []
        elif parts and parts[-1].control.words[0].lower() == "internal":
            parts[-1].values.add(number, words)
        else:
            raise ValueError(f"line {number}: values need an array's name and INTERNAL above them")
    return arrays


def _values(name: str, parts: list[Part], shape: Shape, folder: Path) -> Reals:
    layers = math.prod(shape[2:])
    if len(parts) not in (1, layers):
        raise ValueError(f"{name} has {len(parts)} layers, not {layers}; check the shape")
    values = np.empty(shape[::-1])
    for part, flat in zip(parts, values.reshape(len(parts), -1), strict=True):
        if part.control.words[0].lower() == "constant":
            flat[:] = _number_after("constant", part.control)
            continue
        words = part.values if part.control.words[0].lower() == "internal" else _file(part, folder)
        counts, numbers = to_runs(words.words, words.describe)
        try:
            require_count(int(counts.sum()), shape if len(parts) == 1 else shape[:2])
        except ValueError as error:
            raise ValueError(f"{part.control.place_of(0)}: {name} {error}") from None
        factor = _number_after("factor", part.control) or 1.0  # 0 means no factor
        flat[:] = np.repeat(factor * numbers, counts)
    return values


def _number_after(key: str, control: Words) -> float:
    """Return the number after a key of a line of control, or 0 if the key is not there."""
    keys = [word.lower() for word in control.words]
    if key not in keys:
        return 0.0
    index = keys.index(key) + 1
    if index == len(keys):
        raise ValueError(f"{control.describe(index - 1)} needs a number after it")
    return float(to_numbers([keys[index]], lambda _: control.describe(index))[0])


def _file(part: Part, folder: Path) -> Words:
    """Return the words of the file that OPEN/CLOSE names."""
    place = part.control.place_of(0)
    if len(part.control.words) < 2 or "(binary)" in map(str.lower, part.control.words):
        raise ValueError(f"{place}: OPEN/CLOSE must name a text file; write the array as text")
    name = part.control.words[1].strip("'\"").replace("\\", "/")
    words = Words(file=name)
    for number, line in _words(lines_of_named_file(folder / name, f"{place}: OPEN/CLOSE")):
        words.add(number, line)
    return words
