"""What each option of ACMSSpace does to the size of the space and to the error, on SPE10.

    python benchmarks/choosing.py spe_perm.dat

Prints the tables of docs/choosing.md, and writes them to choosing.md.
"""

import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import NDArray
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from comparing import fixed_side, say
from rock_layer import SPE10_SHAPE, Reservoir
from spe10_layers import DRIVES, Measurement, layers_and_output, measure

COLUMNS = ["`dim`", "Error, pressure", "Error, source", "Estimate / error", "Iterations"]


def on_layer(field: NDArray[np.float64], source: bool, name: str, value: Any) -> Measurement:
    """Measure a layer with one option changed from its default."""
    rock = Reservoir(field, source=source)
    options = {"subdomains": rock.subdomains(value) if name == "side" else rock.subdomains()}
    if name == "target, rho=k":
        options |= {"target": value, "rho": rock.k}
    elif name != "side":
        options[name] = value
    return measure(rock.a, rock.L, rock.bcs, **options)


def on_block(field: NDArray[np.float64], source: bool, nodes: int) -> Measurement:
    """Measure a block, as the unit cube, with this many nodes to a subdomain."""
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, *field.shape[::-1], mesh.CellType.hexahedron)
    V = fem.functionspace(cube, ("Lagrange", 1))
    u, v = TrialFunction(V), TestFunction(V)
    a = acms.cell_field(cube, field) * inner(grad(u), grad(v)) * dx(degree=2)
    L = fem.Constant(cube, float(source)) * v * dx
    bcs = [fixed_side(V, 1, 0.0, float(not source)), fixed_side(V, 1, 1.0, 0.0)]
    return measure(a, L, bcs, subdomains=round(V.dofmap.index_map.size_global / nodes))


def table(field: NDArray[np.float64], name: str, values: list[Any]) -> Iterator[str]:
    """Yield the lines of a Markdown table, with a row for each value."""
    yield f"| `{name}` | {' | '.join(COLUMNS)} |"
    yield "|---" * (1 + len(COLUMNS)) + "|"
    for value in values:
        results = [
            on_block(field, source, value)
            if field.ndim == 3
            else on_layer(field, source, name, value)
            for source in DRIVES.values()
        ]
        errors = " | ".join(f"{100 * result.error:#.3g}%" for result in results)
        effectivities = ", ".join(f"{result.effectivity:.2f}" for result in results)
        iterations = ", ".join(str(result.iterations) for result in results)
        yield f"| {value} | {results[0].dim} | {errors} | {effectivities} | {iterations} |"
    yield ""


def main() -> None:
    layers, output = layers_and_output(__doc__)
    if layers.shape != SPE10_SHAPE:
        sys.exit("The file is not SPE10's model 2." if MPI.COMM_WORLD.rank == 0 else 1)
    layer, block = layers[67], layers[39:71, :32, :32]
    studies: list[tuple[NDArray[np.float64], str, list[Any]]] = [
        (layer, "side", [5, 10, 20, 40]),
        (layer, "subdomains", [132, None]),
        (block, "nodes", [256, 512, 1024]),
        (layer, "alpha_stab", [math.inf, 10, 3, 1.5, 1.2, 1.05]),
        (layer, "layers", [0, 1, 2, 3]),
        (layer, "target", [None, 100, 30, 10]),
        (layer, "target, rho=k", [200, 100, 50]),
    ]
    warnings.simplefilter("ignore", UserWarning)  # the poor settings are measured on purpose
    tables = []
    for study in studies:
        tables.append("\n".join(table(*study)))
        say(tables[-1])
    if MPI.COMM_WORLD.rank == 0:
        (output / "choosing.md").write_text("\n".join(tables))


if __name__ == "__main__":
    main()
