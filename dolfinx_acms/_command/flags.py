"""The flags of the command. Only the standard library is imported, so that help comes at once."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

PROGRAM = "dolfinx-acms"
DESCRIPTION = """\
Print the effective conductivity, permeability or stiffness of a scan or a grid.
It runs under mpirun too."""
EXAMPLES = f"""\
examples:
  {PROGRAM} scan.tif --labels 0=0 255=1 --output results
  {PROGRAM} slices/ --elastic 0=0 1=70e9,0.3 --json
  {PROGRAM} PERM.INC --shape 24 25 15 --spacing 300 300 20"""


class FlagError(Exception):
    """A fault of the command line."""


@dataclass(frozen=True)
class Flags:
    """The command line, checked."""

    file: Path
    shape: list[int] | None
    name: str | None
    spacing: list[float] | None
    active: Path | None
    layer: int | None
    labels: dict[float, float] | None
    elastic: dict[float, tuple[float, float]] | None
    boundary: str
    refine: int
    rtol: float
    output: Path | None
    json: bool


def parse(arguments: Sequence[str]) -> Flags:
    """Read the command line."""
    # With a space before it, a negative label is not taken for a flag.
    spaced = [f" {word}" if re.match(r"-[\d.]+=", word) else word for word in arguments]
    found = vars(_parser().parse_args(spaced))
    for flag in ("shape", "spacing"):
        if found[flag] is not None and len(found[flag]) not in (2, 3):
            raise FlagError(f"--{flag} takes 2 or 3 numbers, x first")
    for flag in ("labels", "elastic"):
        if (pairs := found[flag]) is not None:
            found[flag] = dict(pairs)
            if len(found[flag]) < len(pairs):
                raise FlagError(f"--{flag} has a label twice")
    if found["elastic"] and found["boundary"] == "sealed":
        raise FlagError("--elastic needs --boundary periodic or linear")
    found["boundary"] = found["boundary"] or ("periodic" if found["elastic"] else "sealed")
    return Flags(**found)


def answer_help() -> None:
    """Print the help and exit, if this process is the command and was asked for it."""
    program, *arguments = getattr(sys, "argv", None) or [""]
    # While Python imports the package for -m, the module's name is only in the original line.
    module = sys.orig_argv[-len(arguments) - 1] if program == "-m" else ""
    is_command = Path(program).name == PROGRAM or module in ("dolfinx_acms", "-mdolfinx_acms")
    if is_command and {"-h", "--help"} & set(arguments):
        _parser().parse_args(["--help"])


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Leave the printing to one rank."""
        raise FlagError(message)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        usage="%(prog)s FILE [options]",
        description=DESCRIPTION,
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="an image or a folder of slices; an Eclipse, MODFLOW, ESRI, GSLIB, NumPy or MATLAB "
        "file; or a table",
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}

    add = parser.add_argument_group("reading the file").add_argument
    add(
        "--shape",
        type=_count,
        nargs="+",
        metavar="N",
        help="cells along x, y and z, if not in FILE",
    )
    add("--name", help="the keyword, variable or column to read")
    add("--spacing", type=_size, nargs="+", metavar="D", help="a cell's size along x, y and z")
    add("--active", type=Path, metavar="FILE", help="a grid that is 0 in the inactive cells")
    add("--layer", type=_count, metavar="N", help="take this layer alone, counted from 1")

    add = parser.add_argument_group("materials").add_mutually_exclusive_group().add_argument
    add("--labels", type=_label, metavar="L=K", help="the conductivity of each label", **several)
    moduli = "Young's modulus and Poisson's ratio of each label; L=0 is a void"
    add("--elastic", type=_moduli, metavar="L=E,NU", help=moduli, **several)

    add = parser.add_argument_group("solving").add_argument
    conditions = ("sealed", "periodic", "linear")
    add("--boundary", choices=conditions, help="default: sealed, or with --elastic periodic")
    add(
        "--refine",
        type=_count,
        default=1,
        metavar="N",
        help="cut each cell N times along each axis",
    )
    add("--rtol", type=_tolerance, default=1e-6, help="error over the largest entry; default: 1e-6")

    add = parser.add_argument_group("results").add_argument
    add("--output", type=Path, metavar="DIR", help="write a picture, and the fields for ParaView")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    return parser


def _number(text: str) -> float:
    """Return NaN for what is no finite number, so that it fails each comparison."""
    try:
        return float(text) if math.isfinite(float(text)) else math.nan
    except ValueError:
        return math.nan


def _require(condition: bool, text: str, wanted: str) -> None:
    if not condition:
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not {wanted}")


def _count(text: str) -> int:
    _require(_number(text) >= 1 and _number(text).is_integer(), text, "a whole number above 0")
    return int(_number(text))


def _size(text: str) -> float:
    _require(_number(text) > 0, text, "a number above 0")
    return _number(text)


def _tolerance(text: str) -> float:
    _require(0 < _number(text) < 1, text, "between 0 and 1")
    return _number(text)


def _label(text: str) -> tuple[float, float]:
    label, _, value = map(_number, text.partition("="))
    _require(math.isfinite(label) and value >= 0, text, "L=K with a K of 0 or more, as in 255=1.5")
    return label, value


def _moduli(text: str) -> tuple[float, tuple[float, float]]:
    label, _, moduli = text.partition("=")
    young, _, poisson = map(_number, moduli.partition(","))
    is_valid = young == 0 or (young > 0 and -1 < poisson < 0.5)
    wanted = "L=E,NU with E above 0 and NU between -1 and 0.5, as in 1=70e9,0.3; or L=0"
    _require(math.isfinite(_number(label)) and is_valid, text, wanted)
    return _number(label), (young, poisson if young else 0.0)
