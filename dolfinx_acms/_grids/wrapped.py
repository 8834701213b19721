"""Arrays whose lines are not their rows: those of MODFLOW and Fortran, and SPE10's spe_perm.dat."""

import math
import re

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._grids.cells import Table
from dolfinx_acms._grids.request import ASK_FOR_SHAPE, Contents, Request, in_shape
from dolfinx_acms._grids.words import Words, to_numbers

SPE10_SHAPE = (60, 220, 85)
SPE10_CELL = (20.0, 10.0, 2.0)  # feet
SPE10_NAMES = ("kx", "ky", "kz")

LONGEST_USUAL_LINE = 20  # values, as in the format (20G14.6)
MODFLOW_LINE = 10  # values, as in its usual format (10E15.6)
LONGEST_PERIOD = 50  # lines to a row, in the search for a pattern
CONTROL_RECORD = re.compile(
    r"\s*(?:INTERNAL(?:\s+FACTOR)?(?:\s+(?!IPRN)(?P<free>[^\s(]+)|\s*$|\s+IPRN)"
    r"|\d+\s+(?P<fixed>[-+.\dED]+)\s*\((?:FREE|\d*[EFGID]S?\d[\d.]*)\))",
    re.IGNORECASE,
)


def take_control_record(lines: list[str]) -> tuple[float, list[str]]:
    """Return the factor in MODFLOW's line above an array, or 1, and the lines with that blank."""
    for index, line in enumerate(lines[:10]):
        if record := CONTROL_RECORD.match(line):
            word = record["free"] or record["fixed"] or "1"
            words = Words()
            words.add(index + 1, [word])
            (factor,) = to_numbers(words.words, words.describe)
            return factor or 1.0, [*lines[:index], "", *lines[index + 1 :]]  # 0 means no factor
    return 1.0, lines


def is_spe10(table: Table, request: Request) -> bool:
    """Tell whether a table has the size of SPE10's three permeabilities, or of its first."""
    cells = math.prod(SPE10_SHAPE)
    is_narrow = len(table.rows[0].cells) <= MODFLOW_LINE
    if not is_narrow or table.header or request.shape not in (None, SPE10_SHAPE):
        return False
    is_point_list = len(table.rows) == cells  # x, y and a value make three times the cells too
    return table.size == cells or (table.size == 3 * cells and not is_point_list)


def read_spe10(table: Table, request: Request) -> Contents:
    """Return kx, or the permeability that is named."""
    blocks = table.numbers().reshape(-1, math.prod(SPE10_SHAPE))
    names = SPE10_NAMES[: len(blocks)]
    is_plain = request.name is None and request.wanted != "permeability"
    chosen = ["kx"] if is_plain else request.choose_all(names, "variable")
    contents = Contents.of(chosen, lambda k: in_shape(blocks[names.index(k)].copy(), SPE10_SHAPE))
    return contents._replace(spacing=SPE10_CELL)


def refuse_if_wrapped(table: Table, matrix: Reals, lines: list[str]) -> None:
    """Refuse a table whose lines may be pieces of longer rows."""
    height, width = matrix.shape
    if table.label_columns or len(table.header) == width:
        return
    is_spaced = table.delimiter in (None, "\t")
    narrow = LONGEST_USUAL_LINE if is_spaced else MODFLOW_LINE
    is_narrow_and_tall = width <= narrow and height > max(2 * width, 8 if is_spaced else 40)
    is_right_aligned = lines[table.rows[0].line - 1].startswith(" ")
    is_like_modflow = is_spaced and width == MODFLOW_LINE and height >= 4 and is_right_aligned
    if is_narrow_and_tall or is_like_modflow or (height >= 2 * width and _has_period(matrix)):
        raise ValueError(
            f"looks wrapped, with {height} lines of {width} values; {ASK_FOR_SHAPE}, which is "
            f"{width}, {height} if each line is a whole row"
        )


def _has_period(matrix: Reals) -> bool:
    """Tell whether lines are more like those some way below than like the next ones.

    In a true table, the next line is the neighbouring row and so the most alike. Ranks stand in
    for the values, which may span many decades.
    """
    if len(matrix) < 16:
        return False
    ranks = np.unique(matrix, return_inverse=True)[1].reshape(matrix.shape)

    def distance(lag: int) -> float:
        return float(np.abs(ranks[lag:] - ranks[:-lag]).mean())

    periods = [lag for lag in range(2, LONGEST_PERIOD) if len(matrix) % lag == 0]
    to_next = distance(1)
    return any(distance(lag) < 0.7 * to_next for lag in periods if 4 * lag <= len(matrix))
