"""GSLIB and SGeMS files: a title, the number of variables, their names, and a row for each cell."""

import re
from itertools import pairwise

import numpy as np

from dolfinx_acms._grids.cells import COMMENT, parse_table
from dolfinx_acms._grids.points import named_axes, read_points
from dolfinx_acms._grids.request import Contents, Request, Shape, in_shape
from dolfinx_acms._grids.words import COUNT, MEANT_AS_NUMBER, Words, split, to_numbers

NO_DATA = (-999.0, -1e21, -9966699.0)  # GSLIB's two, and that of SGeMS
SHAPES_IN_TITLE = [
    re.compile(r"^\s*(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})(?:\s[-+.\deE\s]*)?$"),
    re.compile(r"(?<!\d)(\d{1,9}) ?x ?(\d{1,9}) ?x ?(\d{1,9})", re.IGNORECASE),
]
HEADER_LINES = 30  # in which to look for the number of variables


def is_gslib(lines: list[str]) -> bool:
    """Tell whether a title is followed by a count, and that by a name."""
    return _header(lines) is not None


def read_gslib(lines: list[str], request: Request) -> Contents:
    """Return one variable, of a grid with x running fastest or of a list of points."""
    header = _header(lines)
    assert header is not None
    title, count_line = header
    count = int(split(lines[count_line])[0])
    below = [index for index in range(count_line + 1, len(lines)) if lines[index].strip()]
    names = [lines[index].strip() for index in below[:count]]
    if len(below) <= count or not all(map(_is_name, names)):
        raise ValueError(f"line {count_line + 1} promises {count} names and then values; mend it")

    table = parse_table(lines[below[count] :], below[count] + 1, one_column=count == 1)
    if table.headings:
        line, cells = table.headings[0]
        raise ValueError(f"line {line}: {cells[0][:40]!r} is not a number")
    matrix = table.matrix("give each cell all variables")
    if matrix.shape[1] != count:
        raise ValueError(f"names {count} variables, but has {matrix.shape[1]} columns; mend it")
    matrix[np.isin(matrix, NO_DATA)] = np.nan
    if named_axes(names):
        return read_points(matrix, names, request)

    grid_line = _grid_line(lines, count_line)
    stated = tuple(map(int, grid_line[:3])) if len(grid_line) >= 2 else _shape_in(title)
    shape = request.agreed_shape(stated) if stated else request.shape
    chosen = request.choose_all(names, "variable")
    contents = Contents.of(chosen, lambda name: in_shape(matrix[:, names.index(name)], shape))
    if len(grid_line) < 9:
        return contents
    first_centre = np.array(grid_line[3:6])
    spacing = np.array(grid_line[6:9])
    return contents._replace(spacing=spacing.tolist(), origin=(first_centre - spacing / 2).tolist())


def _header(lines: list[str]) -> tuple[str, int] | None:
    """Return the title, which may be empty, and the index of the line with the count."""
    head = lines[:HEADER_LINES]
    filled = [index for index, line in enumerate(head) if line.strip()]
    title = ""
    texts = 0  # lines so far that are no comments
    for index, following in pairwise(filled):
        if index > 0 and _is_count(head[index]) and _is_name(head[following]):
            return title, index
        texts += not COMMENT.match(head[index])
        if texts > 1:
            break
        title = head[index]
    return None


def _is_count(line: str) -> bool:
    """Tell the number of variables from a record of Eclipse, which has a slash."""
    return bool(COUNT.fullmatch(split(line)[0])) and "/" not in line


def _is_name(line: str) -> bool:
    """Tell a variable's name from a comment, Eclipse's slash, or a row with a mistake in it."""
    first, *others = split(line)
    if MEANT_AS_NUMBER.match(first) or first.startswith("/") or COMMENT.match(line):
        return False
    return len(others) < 2 or not all(map(MEANT_AS_NUMBER.match, others))


def _grid_line(lines: list[str], index: int) -> list[float]:
    """Return what follows the count: nx ny nz, then the first cell's centre and the cell size."""
    words = Words()
    words.add(index + 1, split(lines[index])[1:10])
    if not words.words or not MEANT_AS_NUMBER.match(words.words[0]):
        return []
    numbers = to_numbers(words.words, words.describe)
    if np.isnan(numbers).any() or (numbers[:3] % 1).any() or (numbers[6:] <= 0).any():
        raise ValueError(f"line {index + 1}: give whole counts of cells, and positive cell sizes")
    return numbers.tolist()


def _shape_in(title: str) -> Shape:
    matches = (pattern.search(title[:200]) for pattern in SHAPES_IN_TITLE)
    return next((tuple(map(int, match.groups())) for match in matches if match), ())
