"""What each option of ACMSSpace does to the size of the space and to the error, on SPE10.

    python benchmarks/choosing.py spe_perm.dat

Prints the tables of docs/choosing.md, and writes them to choosing.md. Each row changes one option
of the default space, and has `sources="smooth"` unless it is about `sources`.
"""

import math
import warnings
from typing import Any

from mpi4py import MPI

from flows import on_box
from rock_layer import DRIVES, SPE10_SHAPE, Reservoir, layer_flow
from studies import command_line, read_layers, say, stop
from summary import table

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
        changed = {"subdomains": rock.boxes(value)}
    elif study == "nodes":
        changed = {"subdomains": round(rock.flow.dofs / value)}
    elif study == "weighted-target":
        changed = {"target": value, "rho": rock.flow.fields[0]}
    return {"sources": "smooth"} | changed


def study_table(rock: Reservoir, study: str) -> str:
    """Return a table with a row for each value of an option."""
    drives = list(DRIVES) if study == "sources" else ["pressure", "source"]
    rows = []
    for value in STUDIES[study]:
        space = rock.space(**arguments(rock, study, value))
        results = [rock.measure(space, drive) for drive in drives]
        errors = [f"{100 * result.error:#.3g}%" for result in results]
        effectivities = ", ".join(f"{result.effectivity:.2f}" for result in results)
        iterations = ", ".join(str(result.iterations) for result in results)
        rows.append([str(value), str(space.dim), *errors, effectivities, iterations])
    header = [HEADINGS.get(study, f"`{study}`"), "`dim`", *(DRIVES[drive] for drive in drives)]
    return table([*header, "Estimate / error", "Iterations to 1e-8"], rows)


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
            rock = Reservoir(on_box((1.0, 1.0, 1.0), (32, 32, 32), [layers[39:71, :32, :32]]))
        tables.append(study_table(rock, study))
        say(tables[-1])
        if MPI.COMM_WORLD.rank == 0:
            (options.output / "choosing.md").write_text("\n".join(tables))


if __name__ == "__main__":
    main()
