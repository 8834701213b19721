"""For the studies of accuracy: rock with several loads, and the error of a space for each."""

import argparse
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_acms as acms
import exact
from cases import COMM, Case, Values, box, diffusion, on_cells
from time_direct import Mumps
from time_petsc import System, assemble_load

SPE10_SHAPE = (85, 220, 60)  # layer, y, x
SPE10_CELL = (20.0, 10.0)  # feet, in x and y
LEAST_RECTANGLES = 256  # along the longer side: the cells of a coarser field are cut up
WELL = (0.37, 0.61, 0.43)  # as shares of the extent

DRIVES = {
    "pressure": "Pressure drop",
    "source": "f = 1",
    "flux": "Unit flux at x = 0",
    "sine": "f = sin(πx) sin(2πy)",
    "point": "Point load",
}


class Measurement(NamedTuple):
    error: float  # of solve(), relative, in the energy norm
    effectivity: float  # the estimate over that error
    iterations: int  # of solve(rtol=1e-8)
    final_error: float  # after those iterations
    dim: int
    share: float  # dim over the fine dofs


def layer_flow(field: Values) -> Case:
    """Return a flow with cells of 20 x 10 ft for a layer of SPE10, and unit squares for others."""
    cells = np.array(field.shape[::-1])
    extent = cells * (SPE10_CELL if field.shape == SPE10_SHAPE[1:] else 1.0)
    rectangles = cells * math.ceil(LEAST_RECTANGLES / cells.max())
    domain = box(extent.tolist(), rectangles.tolist(), mesh.CellType.triangle)
    return diffusion([on_cells(domain, field)])


class Reservoir:
    """-div(k grad p) = f, with p = 0 at both ends in y; for the pressure drop, 1 at the lower."""

    def __init__(self, case: Case) -> None:
        self.case = case
        domain, extent = case.V.mesh, case.extent
        self.well = acms.point_loads(case.V, [extent * WELL[: len(extent)]])
        v = ufl.TestFunction(case.V)
        x = ufl.SpatialCoordinate(domain)
        sine = ufl.sin(np.pi * x[0] / extent[0]) * ufl.sin(2 * np.pi * x[1] / extent[1])
        left = mesh.locate_entities_boundary(domain, len(extent) - 1, lambda x: np.isclose(x[0], 0))
        tags = mesh.meshtags(domain, len(extent) - 1, np.sort(left), 1)
        case.drop.value[...] = 0.0
        self.loads = {
            "pressure": np.zeros(case.owned),
            "source": assemble_load(case),
            "flux": assemble_load(case, v * ufl.ds(1, domain=domain, subdomain_data=tags)),
            "sine": assemble_load(case, sine * v * ufl.dx),
            "point": self.well.getColumnVector(0).array.copy(),
        }
        case.source.x.array[:] = 0.0  # from here on the case's own load is the pressure drop
        self._mumps = Mumps(System(case))
        self._stiffness = exact.stiffness(case.a)

    def set_permeability(self, field: Values) -> None:
        """Take another field on the same mesh."""
        self.case.k.x.array[:] = on_cells(self.case.V.mesh, field).x.array
        self._mumps = Mumps(System(self.case))
        self._stiffness = exact.stiffness(self.case.a)

    def space(self, **options: Any) -> acms.ACMSSpace:
        """Build a space."""
        return acms.ACMSSpace(self.case.a, bcs=self.case.bcs, progress=False, **options)

    def measure(self, space: acms.ACMSSpace, drive: str) -> Measurement:
        """Solve for one of the `DRIVES`, once and then to a tolerance."""
        case, load = self.case, self.loads[drive]
        case.drop.value[...] = drive == "pressure"
        (fine,) = self._mumps.solve((assemble_load(case) if case.drop.value else load)[None])
        problem = acms.LinearProblem(case.a, case.L, space=space, warn_above=None)

        def error_of(u: fem.Function) -> float:
            return exact.relative_error(self._stiffness, u.x.array[: case.owned], fine)

        error = error_of(problem.solve(load=load))
        effectivity = problem.estimate_error().relative / error
        final_error = error_of(problem.solve(load=load, rtol=1e-8))
        share = space.dim / case.dofs
        return Measurement(error, effectivity, problem.iterations, final_error, space.dim, share)


def command_line(description: str | None) -> argparse.ArgumentParser:
    """Return a parser for a file of layers, and --output."""
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=description, formatter_class=formatter)
    add = parser.add_argument
    add("data", type=Path, help="spe_perm.dat, or its kx as .npy [layer, y, x]")
    add("--name", help="the array to read, if the file holds several")
    add("--output", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    return parser


def read_layers(options: argparse.Namespace) -> Values:
    """Return the values [layer, y, x] of the file on the command line, and make the folder."""
    try:
        options.output.mkdir(parents=True, exist_ok=True)
        values = acms.read_grid(options.data, name=options.name).values
    except (OSError, ValueError) as error:
        stop(str(error))
    return values.reshape(-1, *values.shape[-2:])


def stop(message: str) -> NoReturn:
    """End all ranks, with one message."""
    sys.exit(message if COMM.rank == 0 else 1)


def say(text: object = "") -> None:
    """Print once, however many ranks there are."""
    if COMM.rank == 0:
        print(text, flush=True)
