"""Tables of numbers, as people and their programs save them.

The steps: bytes to lines, lines to rows of cells, headings off, cells to numbers. What cannot be
read, or could be read in two ways, is a `ValueError` of one line that gives the place.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

BYTE_ORDER_MARKS = {  # UTF-32's come first, since one of them starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|%|!|//|```)")  # not a spreadsheet's #REF!
MEANT_AS_NUMBER = re.compile(r"[-+\u2212]?([.,]?\d|(nan|inf|#?n/?a)$)|#[A-Z/0]+[!?]", re.IGNORECASE)
SAMPLE = 200  # the lines at the end of the file, from which its layout is told


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The cells of a file that should be numbers, still as text."""

    rows: list[Row]
    delimiter: str | None  # None stands for white space
    label_columns: int  # taken off the left of each row

    def cells(self) -> Iterator[str]:
        """Go through the cells, row by row."""
        return chain.from_iterable(row.cells for row in self.rows)

    def describe(self, index: int) -> str:
        """Give the place and the text of a cell, counted row by row."""
        places = ((row, column) for row in self.rows for column in range(len(row.cells)))
        row, column = next(islice(places, index, None))
        text = row.cells[column][:40]
        return f"line {row.line}, column {column + 1 + self.label_columns}: {text!r}"

    def width(self) -> int:
        """Return the number of columns, which must be the same in all rows."""
        width = _usual_width(self.rows)
        for line, cells in self.rows:
            if len(cells) != width:
                raise ValueError(f"line {line} has {len(cells)} values, but others have {width}")
        return width

    def numbers(self) -> NDArray[np.float64]:
        """Return all cells as numbers, row by row, read with one decimal mark throughout."""
        cells = list(self.cells())
        usual, other = ",." if self.delimiter == ";" else ".,"
        if usual == "." and "_" not in "".join(cells):
            with suppress(ValueError):  # the quick way, for a clean file
                return np.array(cells, dtype=np.float64)

        first, second = _read_while_possible(cells, usual), _read_while_possible(cells, other)
        if len(first) == len(second) == len(cells):
            doubtful = next((i for i, cell in enumerate(cells) if other in cell), None)
            if doubtful is not None:
                raise ValueError(
                    f"{self.describe(doubtful)} is ambiguous: {other!r} may mark decimals or "
                    f"thousands; save the table with {usual!r} for decimals and no thousands marks"
                )
        best = max(first, second, key=len)
        if len(best) < len(cells):
            cell = cells[len(best)]
            mixed = any(_read_while_possible([cell], mark) for mark in ".,")
            fault = "has another decimal mark than the cells before" if mixed else "is not a number"
            raise ValueError(f"{self.describe(len(best))} {fault if cell else 'is empty'}")
        return np.array(best)


def parse_table(data: bytes) -> Table:
    """Cut the contents of a file into cells, without comments, empty rows, headings or labels."""
    text = INVISIBLE.sub("", _decode(data)).replace("\r\n", "\n").replace("\r", "\n")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip() and not COMMENT.match(line)
    ]
    delimiter = _find_delimiter([line for _, line in lines[-SAMPLE:]])
    rows = [Row(number, cells) for number, line in lines if (cells := _split(line, delimiter))]

    width = _usual_width(rows[-SAMPLE:])
    start = next((i for i, row in enumerate(rows) if not _is_heading(row.cells, width)), None)
    if start is None:
        raise ValueError("holds no rows of numbers")
    header, rows = rows[start - 1].cells if start else [], rows[start:]
    if [name.lower() for name in header[:2]] in (["x", "y"], ["i", "j"]):
        raise ValueError("lists points with their coordinates; give a grid, a row for each y")

    labels = 0
    while _starts_with_labels(rows, header[labels:]):
        rows, labels = [Row(line, cells[1:]) for line, cells in rows], labels + 1
    if delimiter is not None and len(header) > width > 0:
        raise ValueError(f"line {rows[0].line}: {width} columns under a header of {len(header)}")
    return Table(rows, delimiter, labels)


def _decode(data: bytes) -> str:
    """Decode text. Code pages need not be told apart, since they agree on digits."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if b"\0" in data:
        for parity, encoding in enumerate(["utf-16-be", "utf-16-le"]):
            if data[parity::2].count(0) > 0.4 * len(data) > 10 * data[1 - parity :: 2].count(0):
                return data.decode(encoding, errors="replace")
        raise ValueError("is neither text nor a .npy file; save a workbook as CSV first")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _find_delimiter(lines: list[str]) -> str | None:
    """Return what separates the cells in most lines of numbers."""
    votes: Counter[str | None] = Counter()
    for line in reversed(lines):  # a tie goes to the last line, which is no title
        bare = re.sub(r'"[^"]*"', "0", line).strip()
        if not re.search(r"\d", bare):
            continue
        delimiter = next((mark for mark in ";|," if mark in bare), None)
        if delimiter == "," and re.search(r"\d[ \t]+[-+.,]?\d", bare):
            delimiter = None  # decimal commas, as in "1,5 2,5"
        if delimiter is None and "\t" in bare and not re.search(r"\d[.,]\d\S* +\d", bare):
            delimiter = "\t"
        votes[delimiter] += 1
    delimiter = max(votes, key=votes.__getitem__, default=None)
    return None if delimiter == "\t" and _tabs_only_align(lines) else delimiter


def _tabs_only_align(lines: list[str]) -> bool:
    """Tell whether rows differ in their number of tabs, but not in their number of values."""
    rows = [line.strip() for line in lines if MEANT_AS_NUMBER.match(line.strip())]
    return len({row.count("\t") for row in rows}) > len({len(row.split()) for row in rows}) == 1


def _split(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line, without the empty ones at its end."""
    if '"' in line:
        reader = csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True)
        cells = next(reader)
    else:
        cells = line.split(delimiter)
    if delimiter is not None:
        cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _usual_width(rows: list[Row]) -> int:
    """Return the most common length among the rows that hold a number."""
    widths = Counter(len(cells) for _, cells in rows if any(map(MEANT_AS_NUMBER.match, cells)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _counts_from(start: int, cells: Iterator[str]) -> bool:
    return all(cell == str(i) for i, cell in enumerate(cells, start))


def _is_heading(cells: list[str], width: int) -> bool:
    """Tell a title or a header from a first row with a mistake in it, which must not be lost."""
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(MEANT_AS_NUMBER.match(cell)) for cell in filled)
    if len(filled) > 1 and _counts_from(0, iter(filled)):  # as pandas names columns
        return True
    return numbers == 0 or (len(cells) != width and numbers <= len(filled) / 2)


def _starts_with_labels(rows: list[Row], header: list[str]) -> bool:
    """Tell whether the first column names the rows, or is empty."""

    def column() -> Iterator[str]:
        return (cells[0] for _, cells in rows)

    if len(rows) < 2 or not all(cells for _, cells in rows):
        return False
    if _counts_from(0, column()) or not any(map(MEANT_AS_NUMBER.match, column())):
        return True
    width = len(rows[0].cells)
    if len(header) == width and not header[0]:
        return True
    if header and len(header) >= width - 1 and len(rows) > 2 and _counts_from(1, column()):
        raise ValueError(
            f"line {rows[0].line}: the column 1, 2, 3, ... is ambiguous; delete it if it numbers "
            "the rows, or delete the header if it holds values"
        )
    return False


def _read_while_possible(cells: list[str], decimal_mark: str) -> list[float]:
    """Read cells as numbers with this decimal mark, up to the first that is none."""
    thousands = f"[{',' if decimal_mark == '.' else '.'}'\u2019 \xa0\u2009\u202f]"
    number = re.compile(
        rf"(?P<sign>[-+]?)(?=[{decimal_mark}]?\d)"
        rf"(?P<whole>[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+|\d*)"
        rf"(?:[{decimal_mark}](?P<fraction>\d*))?"
        r"(?:[EeDdQq](?P<exponent>[-+]?\d+))?"
    )
    values = []
    for cell in cells:
        if not (parts := number.fullmatch(cell.replace("\u2212", "-"))):
            break
        sign, whole, fraction, exponent = parts.groups("0")
        values.append(float(f"{sign}0{re.sub(thousands, '', whole)}.{fraction}e{exponent}"))
    return values
