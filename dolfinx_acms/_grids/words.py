"""From words to numbers, however they are spelled, with one decimal mark throughout."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._grids.request import require_few_cells

NO_DATA = re.compile(r"[-+]?nan|#?n/?a", re.IGNORECASE)
MEANT_AS_NUMBER = re.compile(r"[-+\u2212]?([.,]?\d|(nan|inf|#?n/?a)$)|#[A-Z/0]+[!?]", re.IGNORECASE)
COUNT = re.compile(r"\+?[0-9]{1,18}")
THOUSANDS_MARKS = "'\u2019 \xa0\u2009\u202f"
WORD = re.compile(r"(?:\S|(?<=\d)[\xa0\u2009\u202f](?=\d{3}(?!\d)))+")  # 1 250 with a fixed space

Describe = Callable[[int], str]  # gives the place and the text of the word with this index


@dataclass
class Words:
    """Words in the order of the file, which remember their lines."""

    words: list[str] = field(default_factory=list)
    file: str = ""  # if it is another than the one that was asked for
    _lines: list[int] = field(default_factory=list)
    _starts: list[int] = field(default_factory=list)  # the index of each line's first word

    def add(self, line: int, words: list[str]) -> None:
        """Append the words of the line with this number."""
        self._lines.append(line)
        self._starts.append(len(self.words))
        self.words += words

    def describe(self, index: int) -> str:
        """Give the line and the text of a word."""
        return f"{self.place_of(index)}: {self.words[index][:40]!r}"

    def place_of(self, index: int) -> str:
        """Give the line of a word."""
        return self.place(self._lines[bisect_right(self._starts, index) - 1])

    def place(self, line: int) -> str:
        """Give a line's number, and the file if it is another."""
        return f"line {line} of {self.file}" if self.file else f"line {line}"


def split(line: str) -> list[str]:
    """Cut a line at white space, but not at the fixed space that groups a number's digits."""
    return line.split() if line.isascii() else WORD.findall(line)


def to_numbers(words: list[str], describe: Describe, usual_mark: str = ".") -> Reals:
    """Read words as finite numbers, or as NaN where they stand for no data."""
    values = _plain_numbers(words) if usual_mark == "." else None
    if values is None:
        values = _spelled_numbers(words, describe, usual_mark)
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise ValueError(f"{describe(int(infinite[0]))} is not finite; write nan for no data")
    return values


def to_runs(words: list[str], describe: Describe, usual_mark: str = ".") -> tuple[Ints, Reals]:
    """Read words that may be `count*value`, as counts and values. Nothing is repeated yet."""
    counts = [1] * len(words)
    values = list(words)
    for i, word in enumerate(words):
        if "*" in word:
            count, _, values[i] = word.partition("*")
            if not (COUNT.fullmatch(count) and int(count) and values[i]):
                raise ValueError(f"{describe(i)} is not a number, nor a count*value")
            counts[i] = int(count)
    require_few_cells(sum(counts), "repeats values for")
    return np.array(counts, np.int64), to_numbers(values, describe, usual_mark)


def _plain_numbers(words: list[str]) -> Reals | None:
    """Read a clean file the quick way. Python alone would take 1_0 for a number."""
    if "_" not in "".join(words):
        with suppress(ValueError):
            return np.fromiter(map(float, words), np.float64, len(words))
    return None


def _spelled_numbers(words: list[str], describe: Describe, usual_mark: str) -> Reals:
    """Try both decimal marks, and require that only one reading is possible."""
    other_mark = "," if usual_mark == "." else "."
    usual = _read_while_possible(words, usual_mark)
    doubtful = next((i for i, word in enumerate(words) if other_mark in word), None)
    other = [] if doubtful is None else _read_while_possible(words, other_mark)
    if doubtful is not None and len(usual) == len(other) == len(words):
        raise ValueError(
            f"{describe(doubtful)} is ambiguous: {other_mark!r} may mark decimals or thousands; "
            f"save the file with {usual_mark!r} for decimals and no thousands marks"
        )
    longest = max(usual, other, key=len)
    if len(longest) < len(words):
        raise ValueError(f"{describe(len(longest))} {_fault_of(words[len(longest)])}")
    return np.array(longest)


def _fault_of(word: str) -> str:
    if not word:
        return "is empty; write nan for no data"
    if any(_read_while_possible([word], mark) for mark in ".,"):
        return "has another decimal mark than the numbers before; use one throughout"
    return "is not a number"


def _read_while_possible(words: list[str], decimal_mark: str) -> list[float]:
    """Read words as numbers with this decimal mark, up to the first that is none."""
    thousands = THOUSANDS_MARKS + ("," if decimal_mark == "." else ".")
    without_thousands = str.maketrans("", "", thousands)
    number = re.compile(
        rf"(?P<sign>[-+]?)(?=[{decimal_mark}]?\d)"
        rf"(?P<whole>[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+|\d*)"
        rf"(?:[{decimal_mark}](?P<fraction>\d*))?"
        # Fortran leaves out the letter before an exponent of three digits.
        r"(?:(?:[EeDdQq]|(?(fraction)(?=[-+]\d{3}$)|(?!)))(?P<exponent>[-+]?\d+))?"
    )
    values = []
    for word in words:
        if parts := number.fullmatch(word.replace("\u2212", "-")):
            sign, whole, fraction, exponent = parts.groups("0")
            digits = whole.translate(without_thousands)
            values.append(float(f"{sign}0{digits}.{fraction}e{exponent}"))
        elif NO_DATA.fullmatch(word):
            values.append(math.nan)
        else:
            break
    return values
