"""The error of the default space, its estimate and the iterations to 1e-8, on SPE10's layers.

    mpirun -n 2 python benchmarks/spe10_layers.py spe_perm.dat

Each layer is solved for five loads. The point load has a second space, which has it in `sources`.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cases import COMM
from reporting import table
from rock_layer import (
    DRIVES,
    Measurement,
    Reservoir,
    command_line,
    layer_flow,
    read_layers,
    say,
    stop,
)

Results = dict[str, list[Measurement]]


def measure_layer(rock: Reservoir, results: Results) -> None:
    """Add a measurement for each load."""
    default = rock.space()
    for drive, measurements in results.items():
        space = rock.space(sources=["smooth", rock.well]) if drive == "point" else default
        measurements.append(rock.measure(space, drive))


def summary(numbers: list[int], results: Results) -> str:
    """Return a table with a row for each load."""
    rows = []
    for drive, measurements in results.items():
        error, effectivity, iterations, final_error, _, share = np.transpose(measurements)
        rows.append(
            [
                DRIVES[drive],
                f"{share.min():.2%} to {share.max():.2%}",
                f"{np.median(error):.2%}",
                f"{error.max():.2%} (slice {numbers[error.argmax()]})",
                f"{effectivity.min():.2f} to {effectivity.max():.2f}",
                f"{iterations.min():.0f} to {iterations.max():.0f}",
                f"{final_error.max():.1e}",
            ]
        )
    header = ["Load", "Share of dofs", "Median error", "Worst error", "Estimate / error"]
    return table([*header, "Iterations to 1e-8", "Worst error after them"], rows)


def write(numbers: list[int], results: Results, output: Path) -> None:
    """Write the table, and each load's figures by layer."""
    (output / "spe10_layers.md").write_text(summary(numbers, results))
    header = ",".join(["layer", *Measurement._fields])
    for drive, measurements in results.items():
        path = output / f"spe10_layers_{drive}.csv"
        np.savetxt(path, np.c_[numbers, measurements], "%.6g", ",", header=header, comments="")


def draw(numbers: list[int], results: Results, path: Path) -> None:
    figure = Figure(figsize=(13.8, 3.8), layout="constrained")
    axes = figure.subplots(1, 3, subplot_kw={"xlabel": "slice of SPE10"})
    titles = ["Relative error", "Estimate / error", "Iterations to 1e-8"]
    for drive, measurements in results.items():
        for ax, title, values in zip(axes, titles, np.transpose(measurements)[:3], strict=True):
            ax.plot(numbers, values, ".", label=DRIVES[drive])
            ax.set_title(title)
    axes[0].set_yscale("log")
    figure.legend(handles=list(axes[0].lines), loc="outside lower center", ncols=len(results))
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--layers", type=int, nargs="+", help="counted from 1; default: all")
    options = parser.parse_args()
    layers = read_layers(options)
    numbers = options.layers or list(range(1, len(layers) + 1))
    if not 1 <= min(numbers) <= max(numbers) <= len(layers):
        stop(f"--layers must be from 1 to {len(layers)}.")

    rock = Reservoir(layer_flow(layers[0]))
    results: Results = {drive: [] for drive in DRIVES}
    for done, number in enumerate(numbers, 1):
        rock.set_permeability(layers[number - 1])
        measure_layer(rock, results)
        errors = ", ".join(f"{drive} {each[-1].error:.2%}" for drive, each in results.items())
        say(f"layer {number}: {errors}")
        if COMM.rank == 0:
            write(numbers[:done], results, options.output)
    say(f"\n{summary(numbers, results)}")
    if COMM.rank == 0:
        draw(numbers, results, options.output / "spe10_layers.png")


if __name__ == "__main__":
    main()
