"""What the scripts share: their flags, the figures that they keep, and Markdown."""

import argparse
import json
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from processes import Figures, in_own_process


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table, or nothing if it has no rows."""
    lines = [f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows)]
    return "".join(lines) if len(lines) > 2 else ""


def digits(value: float, count: int = 3) -> str:
    """Return a number to some significant digits, with no exponent."""
    exponent = int(f"{value:.{count - 1}e}".partition("e")[2])
    return f"{value:.{max(0, count - 1 - exponent)}f}"


def quotient(ours: float, theirs: float) -> str:
    """Return two figures and their ratio."""
    return f"{digits(ours)} / {digits(theirs)} = **{digits(ours / theirs, 2)}**"


def existing(name: str) -> Path:
    """Return the path of a file or a folder on the command line."""
    if not Path(name).exists():
        raise argparse.ArgumentTypeError(f"there is no {name}")
    return Path(name).resolve()


def positive(text: str) -> int:
    """Return a count on the command line."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def checkout(name: str) -> Path:
    """Return the path of a checkout on the command line."""
    return existing(f"{name}/dolfinx_acms/__init__.py").parents[1]


def command_line(description: str | None, has_rows: bool = False) -> argparse.ArgumentParser:
    """Return a parser with the flags of all scripts that take times."""
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=description, formatter_class=formatter)
    add = parser.add_argument
    add("--repeats", type=positive, default=1, help="runs of each solver; the median counts")
    add("--quick", action="store_true", help="tiny problems, to try the script itself")
    add("--output", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    if has_rows:
        add(
            "--keep",
            action="store_true",
            help="show the figures in --output that are not taken anew",
        )
    parser.set_defaults(keep=False)
    return parser


class Results:
    """The figures of one script. Each run has its own file, so scripts can run side by side."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self._folder = options.output / (f"{name}-quick" if options.quick else name)
        self._options = options
        self._failed: list[str] = []

    def of(
        self,
        label: str,
        function: Callable[..., Figures],
        *args: Any,
        wanted: bool = True,
        **how: Any,
    ) -> Figures:
        """Return the figures of a run, or none. It takes the arguments of `in_own_process`.

        With `--keep`, the figures of an earlier run stand in for those that are not taken now.
        """
        path = self._folder / f"{label}.json"
        kept = json.loads(path.read_text()) if self._options.keep and path.exists() else {}
        if not wanted:
            return kept
        print(f"Running {label}", file=sys.stderr, flush=True)
        self._folder.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        try:
            runs = [in_own_process(function, *args, **how) for _ in range(self._options.repeats)]
        except subprocess.CalledProcessError:
            self._failed.append(label)
            return {}
        figures = kept | {
            name: statistics.median(run[name] for run in runs) if type(value) is float else value
            for name, value in runs[0].items()
        }
        path.write_text(json.dumps(figures, indent=1))
        return figures

    def finish(self, *tables: str) -> None:
        """Print and write the tables, and end with an error if a run failed."""
        remarks = ["These are tiny problems: the times mean nothing.\n"] * self._options.quick
        text = "\n".join(filter(None, [*tables, *remarks]))
        self._folder.mkdir(parents=True, exist_ok=True)
        self._folder.with_suffix(".md").write_text(text)
        print(text, end="")
        if self._failed:
            sys.exit(f"Failed: {', '.join(self._failed)}")
