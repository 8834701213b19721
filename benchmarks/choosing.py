"""What each option of ACMSSpace does to the size of the space and to the error, on SPE10.

    python benchmarks/choosing.py spe_perm.dat

Prints the tables of docs/choosing.md, and writes them to choosing.md. Each row changes one option
of the default space, and has `sources="smooth"` unless it is about `sources`.
"""

import math
import warnings
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import CellType

import dolfinx_acms as acms
from cases import box, diffusion, on_cells
from reporting import table
from rock_layer import (
    DRIVES,
    SPE10_SHAPE,
    Reservoir,
    command_line,
    layer_flow,
    read_layers,
    say,
    stop,
)

STUDIES: dict[str, list[Any]] = {
    "sources": ["()", '"smooth"', '["smooth", well]', "these loads"],
    "side": [5, 10, 20, 40],
    "subdomains": [132, None],
    "nodes": [256, 512, 1024],
    "alpha_stab": [math.inf, 10, 3, 1.5, 1.2, 1.05],
    "layers": [0, 1, 2, 3],
    "target": [None, 100, 30, 10],
    "weighted-target": [200, 100, 50],
}
DEFAULTS = {
    "sources": '"smooth"',
    "subdomains": None,
    "alpha_stab": 1.5,
    "layers": 1,
    "target": None,
}
HEADINGS = {
    "side": "Cells a side",
    "nodes": "Nodes to a subdomain, in 3D",
    "weighted-target": "`target`, with `rho=k`",
}


def arguments(rock: Reservoir, study: str, value: Any) -> dict[str, Any]:
    """Return the arguments of `ACMSSpace` for one row."""
    if study == "sources":
        loads = [load for drive, load in rock.loads.items() if drive != "pressure"]
        choices = [(), "smooth", ["smooth", rock.well], loads]
        return {"sources": choices[STUDIES[study].index(value)]}
    changed = {study: value}
    if study == "side":
        changed = {
            "subdomains": acms.box_subdomains(rock.case.V.mesh, (120 // value, 440 // value))
        }
    elif study == "nodes":
        changed = {"subdomains": round(rock.case.dofs / value)}
    elif study == "weighted-target":
        changed = {"target": value, "rho": rock.case.k}
    return {"sources": "smooth"} | changed


def _label(study: str, value: Any) -> str:
    """Return a value as the manual shows it. A default is bold."""
    if value == "these loads":
        return "The last four loads"
    if study in ("side", "nodes"):
        return str(value)
    text = f"`{'math.inf' if value == math.inf else value}`"
    return f"**{text}**" if study in DEFAULTS and value == DEFAULTS[study] else text


def study_table(rock: Reservoir, study: str) -> str:
    """Return a table with a row for each value of an option."""
    drives = list(DRIVES) if study == "sources" else ["pressure", "source"]
    rows = []
    for value in STUDIES[study]:
        space = rock.space(**arguments(rock, study, value))
        results = [rock.measure(space, drive) for drive in drives]
        errors = [f"{100 * result.error:#.3g}%" for result in results]
        iterations = ", ".join(str(result.iterations) for result in results)
        rows.append([_label(study, value), str(space.dim), *errors, iterations])
    header = [HEADINGS.get(study, f"`{study}`"), "`dim`", *(DRIVES[drive] for drive in drives)]
    return table([*header, "Iterations to 1e-8"], rows)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    layers = read_layers(options)
    if layers.shape != SPE10_SHAPE:
        stop("The file is not SPE10's model 2.")
    layer = Reservoir(layer_flow(layers[67]))
    warnings.simplefilter("ignore", UserWarning)  # the poor settings are measured on purpose
    tables = []
    for study in options.only:
        rock = layer
        if study == "nodes":
            cube = box((1.0, 1.0, 1.0), (32, 32, 32), CellType.hexahedron)
            rock = Reservoir(diffusion([on_cells(cube, layers[39:71, :32, :32])]))
        tables.append(study_table(rock, study))
        say(tables[-1])
        if MPI.COMM_WORLD.rank == 0:
            (options.output / "choosing.md").write_text("\n".join(tables))


if __name__ == "__main__":
    main()
