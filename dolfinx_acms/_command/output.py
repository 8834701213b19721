"""What `--output` writes: the fields for ParaView, and a picture of one slice."""

import importlib.util
import math
import tempfile
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, io

from dolfinx_acms._base.errors import printable
from dolfinx_acms._base.types import Reals
from dolfinx_acms._command.solution import Solution
from dolfinx_acms._command.specimen import Specimen
from dolfinx_acms._grids.voxels import voxels_of_cells
from dolfinx_acms._parallel.team import Team

FIELDS = "fields.pvd"
PICTURE = "slice.png"
STRAINS = {2: ["xx", "yy", "xy"], 3: ["xx", "yy", "zz", "yz", "xz", "xy"]}
DECADES = 6  # that a log scale shows, at most
MOST_STRETCHED = 8  # a slice that is longer than this, over its width, is not drawn to scale


def prepare(folder: Path) -> None:
    """Find out before the solve whether the results can be written."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError(
            "--output needs Matplotlib, the extra [plot]; run `pip install matplotlib`"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(
            f"cannot write in {folder}: {error.strerror}; give another --output"
        ) from None


def write(team: Team, specimen: Specimen, solution: Solution, title: str, folder: Path) -> None:
    """Write the coefficient, and for each load the field and its flux or stress."""
    fields = solution.properties.fields
    dim = len(specimen.shape)
    names = ("conductivity", "u", "flux", list("xyz"[:dim]))
    if specimen.poisson is not None:
        names = ("modulus", "displacement", "stress", STRAINS[dim])
    solution.coefficient.name, unknown, response, loads = names
    team.agree()
    fluxes = _fluxes(solution)
    for load, field, flux in zip(loads, fields, fluxes, strict=True):
        field.name = f"{unknown}_load_{load}"
        flux.name = f"{response}_load_{load}"
    with io.VTKFile(team.comm, folder / FIELDS, "w") as file:
        file.write_function([*fields, solution.coefficient, *fluxes])

    across = 2 if dim == 2 else 2 - int(np.argmin(specimen.meshed.shape))  # the thinnest axis
    panels = {
        f"|{response}|, load {load}": _in_slice(team, specimen, flux, across)
        for load, flux in zip(loads, fluxes, strict=True)
    }
    if team.rank == 0:
        values = specimen.grid.values
        values = (
            values if dim == 2 else np.moveaxis(values, 2 - across, 0)[specimen.shape[across] // 2]
        )
        largest = values.reshape(*values.shape[:2], -1).max(axis=-1)
        _draw(specimen, {solution.coefficient.name: largest, **panels}, across, title, folder)


def _fluxes(solution: Solution) -> list[fem.Function]:
    """Return the flux or the stress of each field, at the midpoints of the cells."""
    u = fem.Function(solution.properties.fields[0].function_space)
    flux = solution.flux(ufl.grad(u))
    space = fem.functionspace(u.function_space.mesh, ("DG", 0, flux.ufl_shape))
    midpoint = space.ufl_element().basix_element.points
    expression = fem.Expression(flux, midpoint, comm=space.mesh.comm)
    fluxes = []
    for field in solution.properties.fields:
        u.x.array[:] = field.x.array
        fluxes.append(fem.Function(space))
        fluxes[-1].interpolate(expression)
    return fluxes


def _in_slice(team: Team, specimen: Specimen, function: fem.Function, across: int) -> Reals:
    """Return the mean magnitude of a cell function in each voxel of the middle slice."""
    space = function.function_space
    owned = space.dofmap.list[
        : space.mesh.topology.index_map(space.mesh.topology.dim).size_local, 0
    ]
    magnitudes = np.linalg.norm(function.x.array.reshape(-1, space.dofmap.bs)[owned], axis=1)
    voxels = [index[: len(owned)] for index in voxels_of_cells(space.mesh, specimen.grid.edges)]
    shape = list(specimen.meshed.shape)
    is_shown = np.ones(len(owned), bool)
    if len(shape) == 3:
        is_shown = voxels.pop(2 - across) == shape.pop(2 - across) // 2
    pixels = np.ravel_multi_index(voxels, shape)[is_shown]
    sums = team.sum(np.bincount(pixels, magnitudes[is_shown], math.prod(shape)).astype(float))
    counts = team.sum(np.bincount(pixels, minlength=math.prod(shape)))
    return (sums / np.where(counts, counts, np.nan)).reshape(shape)


def _draw(
    specimen: Specimen, panels: dict[str, Reals], across: int, title: str, folder: Path
) -> None:
    from matplotlib.figure import Figure

    axes = [axis for axis in range(3) if axis != across]
    sides = [specimen.grid.edges[axis] for axis in axes]
    stretch = np.ptp(sides[0]) / np.ptp(sides[1])
    if len(specimen.shape) == 3:
        title += f", slice {specimen.shape[across] // 2 + 1} across {'xyz'[across]}"
    rows = math.ceil(len(panels) / 4)
    columns = math.ceil(len(panels) / rows)
    figure = Figure(figsize=(4.2 * columns, 3.6 * rows), layout="compressed")
    figure.suptitle(printable(title), parse_math=False, usetex=False)
    for number, (name, values) in enumerate(panels.items()):
        ax = figure.add_subplot(rows, columns, number + 1, facecolor="0.85")
        ax.set(title=name, xlabel="xyz"[axes[0]], ylabel="xyz"[axes[1]])
        ax.set_aspect("equal" if 1 / MOST_STRETCHED < stretch < MOST_STRETCHED else "auto")
        values = values if number else np.where(values > 0, values, np.nan)
        scale, least, most = _scale(values[np.isfinite(values)])
        shown = values.clip(min=least)
        figure.colorbar(ax.pcolormesh(*sides, shown, norm=scale, vmin=least, vmax=most))
    figure.savefig(folder / PICTURE, dpi=100, bbox_inches="tight")


def _scale(values: Reals) -> tuple[str, float, float]:
    """Return a linear scale from 0, or a log scale if that would leave most of the cells dark."""
    most = float(values.max(initial=0)) or 1.0
    visible = values[values > most / 10**DECADES]
    if visible.size and np.median(visible) < most / 20:
        return "log", float(np.percentile(visible, 2)), most
    return "linear", 0.0, most
