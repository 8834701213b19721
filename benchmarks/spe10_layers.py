"""The error, its estimate and the iterations to 1e-8, on every layer of SPE10's model 2.

    mpirun -n 2 python benchmarks/spe10_layers.py spe_perm.dat

Each layer is solved with default options, driven by pressure and by a source.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.fem import DirichletBC
from numpy.typing import NDArray
from ufl import Form

import dolfinx_acms as acms
from comparing import FineSolver, command_line, panels, relative_error, save_picture, say
from rock_layer import Reservoir

DRIVES = {"pressure": False, "source": True}


class Measurement(NamedTuple):
    error: float  # of solve(), relative, in the energy norm
    effectivity: float  # the estimate over that error
    iterations: int  # of solve(rtol=1e-8)
    final_error: float  # after those iterations
    dim: int


def measure(a: Form, L: Form, bcs: list[DirichletBC], **options: Any) -> Measurement:
    """Solve in a space with these options, once and then to a tolerance."""
    W = acms.ACMSSpace(a, bcs=bcs, **options)
    fine = FineSolver(a, bcs).solve(L)
    problem = acms.LinearProblem(a, L, space=W)
    error = relative_error(a, problem.solve(), fine)
    effectivity = problem.estimate_error().relative / error
    final_error = relative_error(a, problem.solve(rtol=1e-8), fine)
    return Measurement(error, effectivity, problem.iterations, final_error, W.dim)


def layers_and_output(description: str | None) -> tuple[NDArray[np.float64], Path]:
    """Read the command line, and the file that it names."""
    parser = command_line(description)
    parser.add_argument("data", type=Path, help="spe_perm.dat, or its kx as .npy [layer, y, x]")
    options = parser.parse_args()
    try:
        values = acms.read_grid(options.data).values
    except (OSError, ValueError) as error:
        sys.exit(str(error) if MPI.COMM_WORLD.rank == 0 else 1)
    return values.reshape(-1, *values.shape[-2:]), options.output


def main() -> None:
    layers, output = layers_and_output(__doc__)
    numbers = np.arange(1, len(layers) + 1)
    figure, axes = panels("Relative error", "Estimate / error", "Iterations to 1e-8")
    say("drive     quantity         least    median      most")
    for drive, source in DRIVES.items():
        rows = []
        for field in layers:
            rock = Reservoir(field, source=source)
            rows.append(measure(rock.a, rock.L, rock.bcs, subdomains=rock.subdomains()))
        columns = np.transpose(rows)
        for name, values in zip(Measurement._fields, columns, strict=True):
            spread = "".join(f"{x:10.3g}" for x in np.percentile(values, [0, 50, 100]))
            say(f"{drive:9} {name:12}{spread}")
        for ax, values in zip(axes, columns[:3], strict=True):
            ax.plot(numbers, values, ".", label=drive)
            ax.set_xlabel("layer")
        if MPI.COMM_WORLD.rank == 0:
            header = ",".join(["layer", *Measurement._fields])
            path = output / f"spe10_layers_{drive}.csv"
            np.savetxt(path, np.c_[numbers, rows], "%.6g", ",", header=header, comments="")
    axes[0].set_yscale("log")
    axes[0].legend(title="driven by")
    save_picture(figure, output / "spe10_layers.png")


if __name__ == "__main__":
    main()
