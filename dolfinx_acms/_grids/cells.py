"""From lines to the cells of a table, as people and their programs save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._grids.words import MEANT_AS_NUMBER, split, to_numbers, to_runs

# A spreadsheet's #REF! or ### is no comment.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|%|!|//|--(?![\d.])|```)")
SPACED_DECIMAL_COMMAS = re.compile(r"\s*[-+\u2212]?\d+,\d[^\s,]*\s+[-+\u2212]?\d")
SAMPLE_LINES = 200  # at the end of the file, from which its layout is told
SAMPLE_CHARACTERS = 2000  # of each of them


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The cells of a file that should be numbers, still as text, and the rows of text above."""

    rows: list[Row]
    headings: list[Row]
    delimiter: str | None  # None stands for white space
    label_columns: int = 0  # taken off the left of each row

    @property
    def header(self) -> list[str]:
        """The last heading, which may name the columns."""
        return self.headings[-1].cells if self.headings else []

    @property
    def size(self) -> int:
        """The number of cells."""
        return sum(len(row.cells) for row in self.rows)

    def cells(self) -> list[str]:
        """Return the cells, row by row."""
        return [cell for row in self.rows for cell in row.cells]

    def describe(self, index: int) -> str:
        """Give the place and the text of a cell, counted row by row."""
        places = ((row, column) for row in self.rows for column in range(len(row.cells)))
        row, column = next(islice(places, index, None))
        text = row.cells[column][:40]
        return f"line {row.line}, column {column + 1 + self.label_columns}: {text!r}"

    def numbers(self) -> Reals:
        """Return all cells as numbers, row by row."""
        return to_numbers(self.cells(), self.describe, self._usual_decimal_mark())

    def runs(self) -> tuple[Ints, Reals]:
        """Return all cells as counts and values, row by row."""
        return to_runs(self.cells(), self.describe, self._usual_decimal_mark())

    def matrix(self, remedy: str) -> Reals:
        """Return the numbers `[row, column]`. The remedy is for rows of several lengths."""
        numbers = self.numbers()
        width = usual_width(self.rows)
        for line, cells in self.rows:
            if len(cells) != width:
                raise ValueError(
                    f"line {line} has {len(cells)} values, but others have {width}; {remedy}"
                )
        return numbers.reshape(-1, width)

    def without_first_row(self) -> "Table":
        """Return the table with its first row as the header."""
        return replace(self, rows=self.rows[1:], headings=[*self.headings, self.rows[0]])

    def without_columns(self, count: int) -> "Table":
        """Return the table without this many columns on its left."""
        rows = [Row(line, cells[count:]) for line, cells in self.rows] if count else self.rows
        return replace(self, rows=rows, label_columns=self.label_columns + count)

    def with_zeros_in(self, columns: set[int]) -> "Table":
        """Return the table with these columns overwritten, so that the others keep their places."""
        if not columns:
            return self
        rows = [
            Row(line, ["0" if i in columns else cell for i, cell in enumerate(cells)])
            for line, cells in self.rows
        ]
        return replace(self, rows=rows)

    def _usual_decimal_mark(self) -> str:
        return "," if self.delimiter == ";" else "."


def parse_table(lines: list[str], first_line: int = 1, *, one_column: bool = False) -> Table:
    """Cut lines into cells, without comments and empty rows, and set the headings apart."""
    filled = {
        number: line
        for number, line in enumerate(lines, first_line)
        if line.strip() and not COMMENT.match(line)
    }
    delimiter = None if one_column else _find_delimiter(list(filled.values())[-SAMPLE_LINES:])
    rows = [Row(n, cells) for n, line in filled.items() if (cells := _split(line, delimiter))]
    width = usual_width(rows[-SAMPLE_LINES:])
    start = next((i for i, row in enumerate(rows) if not _is_heading(row.cells, width)), None)
    if start is None:
        raise ValueError("holds no rows of numbers")
    return Table(rows[start:], rows[:start], delimiter)


def usual_width(rows: list[Row]) -> int:
    """Return the most common length among the rows that hold a number."""
    widths = Counter(len(cells) for _, cells in rows if has_number(cells))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def has_number(cells: Iterable[str]) -> bool:
    """Tell whether any cell is meant as a number."""
    return any(map(MEANT_AS_NUMBER.match, cells))


def _find_delimiter(lines: list[str]) -> str | None:
    """Return what separates the cells in most lines of numbers."""
    voters = [line for line in lines if re.search(r"\d", line)]
    if any(map(SPACED_DECIMAL_COMMAS.match, voters)):  # then a lone "1,5" ends a wrapped row
        voters = [line for line in voters if line.count(",") != 1 or len(line.split()) > 1]
    votes = Counter(map(_delimiter_of, reversed(voters)))  # a tie goes to the last line: no title
    delimiter = max(votes, key=votes.__getitem__, default=None)
    return None if delimiter == "\t" and _tabs_only_align(lines) else delimiter


def _delimiter_of(line: str) -> str | None:
    bare = re.sub(r'"[^"]*"', "0", line.strip()[:SAMPLE_CHARACTERS])
    for mark in ";|":
        if mark in bare:
            return mark
    has_spaced_numbers = re.search(r"\d[ \t]+[-+.,\u2212]?\d", bare)  # as in "1,5 2,5"
    if "," in bare and not has_spaced_numbers:
        return ","
    if "\t" in bare and not re.search(r"\d[.,]\d\S* +\d", bare):
        return "\t"
    return None


def _tabs_only_align(lines: list[str]) -> bool:
    """Tell whether rows differ in their number of tabs, but not in their number of values."""
    rows = [line.strip() for line in lines if MEANT_AS_NUMBER.match(line.strip())]
    tab_counts = {row.count("\t") for row in rows}
    value_counts = {len(row.split()) for row in rows}
    return len(tab_counts) > 1 and len(value_counts) == 1


def _split(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line, without the empty ones at its end."""
    if '"' in line:
        reader = csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True)
        cells = next(reader)
    else:
        cells = split(line) if delimiter is None else line.split(delimiter)
    if delimiter is not None:
        cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_heading(cells: list[str], width: int) -> bool:
    """Tell a title or a header from a first row with a mistake in it, which must not be lost."""
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(MEANT_AS_NUMBER.match(cell)) for cell in filled)
    return numbers == 0 or (len(cells) != width and numbers <= len(filled) / 2)
