"""What closed pores cost: diffusion through a scan, and through the same with those pores filled.

python benchmarks/pores.py
"""

import warnings

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded)

import numpy as np
from dolfinx.mesh import CellType
from scipy import ndimage

import dolfinx_acms as acms
from cases import COMM, Values, box, diffusion, noise, on_cells
from processes import Figures, timed
from reporting import Results, command_line, positive, quotient, table

MESHES = {"box": "The whole box, with k = 0 in the solid", "pores": "The pores alone"}
TINY = 16
TOUCHING = np.ones((3, 3, 3))  # voxels that share a node


def scan(size: int, is_filled: bool) -> tuple[Values, int]:
    """Return 1 in the pores and 0 in the solid, and the number of closed pores.

    The open pores are one network. The closed ones are cubes of eight voxels, on a lattice.
    """
    values = noise(size, 3, 2.5)
    pieces, _ = ndimage.label(values > np.quantile(values, 0.65))
    network = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    if is_filled:
        return 1.0 * network, 0
    cubes, _ = ndimage.label(np.isin(np.indices(network.shape) % 4, (1, 2)).all(axis=0))
    closed = np.setdiff1d(cubes, [0, *cubes[ndimage.binary_dilation(network, TOUCHING)]])
    return 1.0 * (network | np.isin(cubes, closed)), len(closed)


def first_solve(size: int, is_filled: bool, mesh: str) -> Figures:
    """Time a solve for a drop of 1 between two sides."""
    values, count = scan(size, is_filled)
    if mesh == "box":
        k = on_cells(box((1.0, 1.0, 1.0), values.shape, CellType.hexahedron), values)
    else:
        _, k = acms.Grid(values, (1 / size,) * 3, (0.0,) * 3).to_mesh(COMM)
    case = diffusion([k])
    case.source.x.array[:] = 0.0
    warnings.simplefilter("ignore", UserWarning)  # it tells of the closed pores
    set_up, problem = timed(lambda: acms.LinearProblem(case.a, case.L, bcs=case.bcs))
    seconds, _ = timed(problem.solve)
    return {"first": set_up + seconds, "pores": count, "flux": problem.reaction(case.bcs[0])}


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--size", type=positive, default=64, help="voxels along a side")
    options = parser.parse_args()
    results = Results("pores", options)
    rows = []
    for mesh, title in MESHES.items():
        job = {"size": TINY if options.quick else options.size, "mesh": mesh}
        closed, filled = (
            results.of(f"{mesh}-{name}", first_solve, job | {"is_filled": flag}, {"size": TINY})
            for name, flag in [("closed", False), ("filled", True)]
        )
        if closed and filled:
            seconds = quotient(closed["first"], filled["first"])
            difference = abs(closed["flux"] / filled["flux"] - 1)
            rows.append([title, f"{closed['pores']:,}", seconds, f"{difference:.0e}"])
    header = ["Mesh", "Closed pores", "With them / filled, s", "Difference of the fluxes"]
    results.finish(table(header, rows))


if __name__ == "__main__":
    main()
