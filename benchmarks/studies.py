"""For the studies of accuracy: their command line, and output from several ranks."""

import argparse
import sys
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

import dolfinx_acms as acms

comm = MPI.COMM_WORLD


def command_line(description: str | None) -> argparse.ArgumentParser:
    """Return a parser for a file of layers, and --output."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="spe_perm.dat, or its kx as .npy [layer, y, x]")
    parser.add_argument("--name", help="the array to read, if the file holds several")
    parser.add_argument(
        "--output", type=_folder, default="results", metavar="DIR", help="default: results"
    )
    return parser


def _folder(name: str) -> Path:
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot make {name}: {error.strerror}") from error
    return Path(name)


def read_layers(options: argparse.Namespace) -> NDArray[np.float64]:
    """Return the values [layer, y, x] of the file on the command line."""
    try:
        values = acms.read_grid(options.data, name=options.name).values
    except (OSError, ValueError) as error:
        stop(str(error))
    return values.reshape(-1, *values.shape[-2:])


def stop(message: str) -> NoReturn:
    """End all ranks, with one message."""
    sys.exit(message if comm.rank == 0 else 1)


def say(text: object = "") -> None:
    """Print once, however many ranks there are."""
    if comm.rank == 0:
        print(text, flush=True)


def panels(*titles: str, size: tuple[float, float] = (4.6, 3.8)) -> tuple[Figure, list[Axes]]:
    """Return a figure with a row of titled axes, each of this size in inches."""
    figure = Figure(figsize=(size[0] * len(titles), size[1]), layout="constrained")
    return figure, [
        figure.add_subplot(1, len(titles), i, title=title) for i, title in enumerate(titles, 1)
    ]


def save_picture(figure: Figure, path: Path) -> None:
    """Write the figure of rank 0, which is the one that `dolfinx_acms.plot` draws on."""
    if comm.rank == 0:
        figure.savefig(path, dpi=90)
    say(f"Wrote {path}")
