"""The margins of a table, which hold no values: numbered columns, row labels and totals."""

import re
from collections.abc import Sequence

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._grids.cells import Table, has_number

SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sums?|summe|somme|suma|gesamt|mean|average|avg|median|min|max)\W*",
    re.IGNORECASE,
)
TOTALS_TOLERANCE = 1e-2  # relative: a total is printed with few digits


def without_labels(table: Table, *, will_be_counted: bool) -> Table:
    """Take off a first row that numbers the columns, and first columns that label the rows.

    Numbers that may be labels or values are refused, unless a count of the rest will settle it.
    """
    _refuse_named_totals(table)
    if _numbers_the_columns(table, will_be_counted):
        table = table.without_first_row()
    count = 0
    shortest = min(len(row.cells) for row in table.rows)
    while count < shortest and _labels_the_rows(table, count, will_be_counted):
        count += 1
    return table.without_columns(count)


def refuse_totals(table: Table, matrix: Reals) -> None:
    """Refuse a first or last row, or column, that is the sum of the others."""
    places = {
        f"line {table.rows[-1].line}": matrix,
        f"line {table.rows[0].line}": matrix[::-1],
        "the last column": matrix.T,
        "the first column": matrix.T[::-1],
    }
    for place, rows in places.items():
        if _ends_in_totals(rows):
            raise ValueError(
                f"{place} is the sum of the others; delete it if it holds totals, or give shape"
            )


def _ends_in_totals(rows: Reals) -> bool:
    if len(rows) < 3 or not rows[-1].any():
        return False
    with np.errstate(all="ignore"):
        sums = np.nansum(rows[:-1], axis=0)
        adds_up = np.allclose(sums, rows[-1], rtol=TOTALS_TOLERANCE, atol=0)
        # At a high contrast, a row that repeats one other is close to the sum as well.
        repeats_a_row = (rows[:-1] == rows[-1]).all(axis=1).any()
    return bool(adds_up and not repeats_a_row)


def _refuse_named_totals(table: Table) -> None:
    for line, cells in table.rows:
        if SUMMARY.fullmatch(cells[0]):
            raise ValueError(f"line {line}: {cells[0]!r} is a row of totals; delete it")
    is_header = len(table.header) >= len(table.rows[0].cells) > 3  # three may be x, y and a mean
    if is_header and SUMMARY.fullmatch(table.header[-1]):
        raise ValueError(f"{table.header[-1]!r} is a column of totals; delete it")


def _counts_from(start: int, cells: Sequence[str]) -> bool:
    return len(cells) > 1 and all(cell == str(i) for i, cell in enumerate(cells, start))


def _numbers_the_columns(table: Table, will_be_counted: bool) -> bool:
    """Tell whether the first row is 0, 1, 2, ..., as pandas names columns."""
    line, cells = table.rows[0]
    if len(table.rows) < 2 or not _counts_from(0, [cell for cell in cells if cell]):
        return False
    if not cells[0] or will_be_counted:
        return True
    if len(table.header) == len(cells):  # the columns have names already
        return False
    if any("0" in row.cells[1:] or row.cells[0] == "0" for row in table.rows[2:]):
        raise ValueError(
            f"line {line}: the row 0, 1, ... is ambiguous among other zeros; delete it if it "
            "numbers the columns, or give shape"
        )
    return True


def _labels_the_rows(table: Table, index: int, will_be_counted: bool) -> bool:
    """Tell whether a column names or numbers the rows, or is empty."""
    if len(table.rows) < 2:
        return False
    column = [row.cells[index] for row in table.rows]
    header_width = len(table.header) - index
    width = len(table.rows[0].cells) - index
    if not has_number(column) or (header_width == width and not table.header[index]):
        return True
    if _counts_from(0, column):
        has_other_zeros = any("0" in row.cells[index + 1 :] for row in table.rows)
        if has_other_zeros and not (table.header or will_be_counted):
            raise _ambiguous_column(table, "0, 1, ...")
        return True
    if header_width >= max(1, width - 1) and len(column) > 2 and _counts_from(1, column):
        if not will_be_counted:
            raise _ambiguous_column(table, "1, 2, 3, ...")
        return True
    return False


def _ambiguous_column(table: Table, start: str) -> ValueError:
    return ValueError(
        f"line {table.rows[0].line}: the column {start} is ambiguous; delete it if it numbers "
        "the rows, or give shape"
    )
