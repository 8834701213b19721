"""What the command works on: a grid of materials, and the cells of it that are meshed."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import ndimage

from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._command.flags import Flags
from dolfinx_acms._grids.grid import Grid
from dolfinx_acms._grids.permeability import looked_up, permeability_of, read_sample
from dolfinx_acms._grids.read import checked_request


@dataclass(frozen=True)
class Specimen:
    """A grid of conductivities or of Young's moduli, which are 0 in voids."""

    grid: Grid  # with a last axis for the directions, if they differ
    poisson: Reals | None  # None for conduction
    fractions: dict[float, float]  # of the volume, for each label
    meshed: Mask

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of cells, x first."""
        return self.meshed.shape[::-1]


def read_specimen(flags: Flags) -> Specimen:
    """Read the file, and give each label its material."""
    labels = list(flags.labels or flags.elastic or [])
    request = checked_request(flags.shape, flags.name, flags.spacing)
    sample = read_sample(flags.file, request, flags.active, flags.layer, has_labels=bool(labels))
    fractions = {
        label: _share(sample.grid, sample.grid.values == label) for label in sorted(labels)
    }

    _warn_of_margins(sample.grid)

    poisson = None
    if flags.elastic:
        young, poisson = (
            looked_up(sample.grid.values, table, flags.file, "its moduli: --elastic", "E,NU")
            for table in ({label: pair[i] for label, pair in flags.elastic.items()} for i in (0, 1))
        )
        grid = replace(sample.grid, values=young)
    else:
        grid = permeability_of(sample, flags.labels, flags.file)
        if (grid.values == grid.values[..., :1]).all():
            grid = replace(grid, values=grid.values[..., 0])

    is_material = (
        (grid.values > 0).reshape(*grid.values.shape[: len(grid.spacing)], -1).any(axis=-1)
    )
    if not is_material.any():
        raise ValueError(f"{flags.file}: every cell is a void; give some a value above 0")
    return Specimen(grid, poisson, fractions, _without_islands(is_material))


def conduction(k: fem.Function, gradient: Any) -> Any:
    """Return the flux, for a scalar conductivity or for one along each axis."""
    return ufl.elem_mult(k, gradient) if k.ufl_shape else k * gradient


def stress(young: fem.Function, poisson: fem.Function, gradient: Any) -> Any:
    """Return the stress of Hooke's law, which in 2D is that of plane strain."""
    swelling = poisson / (1 - 2 * poisson) * ufl.tr(gradient) * ufl.Identity(gradient.ufl_shape[0])
    return young / (1 + poisson) * (ufl.sym(gradient) + swelling)


def _share(grid: Grid, cells: Mask) -> float:
    """Return the share of the volume that some cells fill."""
    widths = [np.diff(sides) / np.ptp(sides) for sides in grid.edges]
    return float(reduce(np.matmul, widths, cells))


def _warn_of_margins(grid: Grid) -> None:
    """Say why nothing will flow through a field that is set in a frame of inactive cells."""
    dim = len(grid.spacing)
    sides = [[grid.values.take(end, dim - 1 - axis) for end in (0, -1)] for axis in range(dim)]
    if axes := [
        axis
        for axis, pair in zip("xyz", sides, strict=False)
        if any(np.isnan(side).all() for side in pair)
    ]:
        warn(
            f"No active cell lies on a side of the grid in {', '.join(axes)}, so nothing crosses "
            "it that way. Crop the grid to its active cells."
        )


def _without_islands(cells: Mask) -> Mask:
    """Drop the pieces that reach no side, such as closed pores: they carry nothing.

    If there are no others, one stays, so that there is a mesh.
    """
    pieces, count = ndimage.label(cells)
    is_kept = np.zeros(count + 1, bool)
    for axis in range(cells.ndim):
        is_kept[pieces.take([0, -1], axis)] = True
    is_kept[0] = False
    is_kept[1] |= not is_kept.any()
    return is_kept[pieces]
