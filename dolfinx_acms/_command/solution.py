"""From a specimen to its mesh, its law and its effective properties."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_acms._command.flags import Flags
from dolfinx_acms._command.specimen import Specimen, conduction, stress
from dolfinx_acms._grids.voxels import voxel_function
from dolfinx_acms._homogenization import homogenize_cell
from dolfinx_acms._mesh.unit_cell import unit_cell
from dolfinx_acms._outputs.effective import EffectiveProperties
from dolfinx_acms._parallel.team import Team


class Solution(NamedTuple):
    properties: EffectiveProperties
    coefficient: fem.Function  # the conductivity, or Young's modulus
    flux: Callable[[Any], Any]


def solve(team: Team, specimen: Specimen, flags: Flags) -> Solution:
    """Homogenize the box of the whole grid, whose sides the mesh need not reach."""
    grid = specimen.grid
    team.agree()
    mesh, coefficient = grid.to_mesh(team.comm, refine=flags.refine, active=specimen.meshed)
    element: tuple[Any, ...] = ("Lagrange", 1)
    flux = partial(conduction, coefficient)
    if specimen.poisson is not None:
        element += ((mesh.geometry.dim,),)
        flux = partial(stress, coefficient, voxel_function(mesh, grid.edges, specimen.poisson))
    cell = unit_cell(team, mesh, np.diag([np.ptp(sides) for sides in grid.edges]), grid.origin)
    properties = homogenize_cell(flux, mesh, cell, element, flags.boundary, flags.rtol, None)
    return Solution(properties, coefficient, flux)
