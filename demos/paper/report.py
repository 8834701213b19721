"""Where results go: tables to the terminal and to CSV, figures to PNG. Only rank 0 writes."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from matplotlib.axes import Axes
from matplotlib.figure import Figure

Row = Mapping[str, float]


@dataclass(frozen=True)
class Report:
    """The results of one experiment, in files that are named after it."""

    folder: Path
    name: str

    def table(self, title: str, rows: Sequence[Row], digits: str = ".4g") -> None:
        """Print rows with their floats in the format `digits`, and save them in full."""
        if MPI.COMM_WORLD.rank:
            return
        lines = [list(rows[0])]
        for row in rows:
            lines.append([format(x, digits if isinstance(x, float) else "") for x in row.values()])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = ("  ".join(map(str.rjust, line, widths)) for line in lines)
        print(title, *aligned, "", sep="\n", flush=True)
        with (self.folder / f"{self.name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, lines[0])
            writer.writeheader()
            writer.writerows(rows)

    @contextmanager
    def figure(self, *titles: str) -> Iterator[list[Axes]]:
        """Give a row of panels with these titles to draw on, and save them afterwards."""
        figure = Figure((4.4 * len(titles), 3.7), layout="constrained")
        yield [figure.add_subplot(1, len(titles), i, title=t) for i, t in enumerate(titles, 1)]
        if MPI.COMM_WORLD.rank == 0:
            figure.savefig(self.folder / f"{self.name}.png", dpi=100)
