"""Effective tensors: the energies of the fields that unit gradients cause in a cell.

For each unit gradient or strain G_i, u_i = G_i x + w_i has the least energy among all whose
*fluctuation* w_i meets the boundary condition. Then C_ij = a(u_i, u_j) / |Y|, and the error of C is
the square of that of the fields. Arrays of fields have one in each row, at all local dofs.
"""

import gc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dolfinx_acms._base import checks
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._dolfinx.flux import NOT_SYMMETRIC, Action, energy_form, probe
from dolfinx_acms._mesh.fluctuations import BOUNDARIES, Fluctuations, check_setting, fluctuations
from dolfinx_acms._mesh.geometry import team_of_mesh
from dolfinx_acms._mesh.periodic import lagrange_space, refuse_gaps
from dolfinx_acms._mesh.unit_cell import UnitCell, unit_cell
from dolfinx_acms._outputs.effective import EffectiveProperties, unit_gradients
from dolfinx_acms._parallel.team import Team
from dolfinx_acms._problem import CellProblem

_SAFETY = 0.5  # on the tolerance of the fields, whose errors are only estimated
_NEAR_MISS = 0.005  # a gap between the mesh and its next copy, from a period that was rounded
_ROUNDING = 10 * EPS  # of an entry of the matrix
_UNCONNECTED = 1e-20  # an energy that is zero, as a share of the largest of any G x
_NOISE = 1e-6  # a share of the tensor, well above its rounding
_SWEEPS = 8
_MANY_NODES = 50_000  # with fewer, a build takes less time than the garbage collector is worth


def homogenize(
    flux: Callable[[Any], Any],
    mesh: Mesh,
    *,
    element: Any,
    boundary: str = "periodic",
    periods: ArrayLike | None = None,
    rtol: float = 1e-6,
    progress: bool | None = None,
) -> EffectiveProperties:
    """Return the effective conductivity or stiffness of the material in a cell. Collective.

    Args:
        flux: Takes the gradient of the unknown, and returns the flux or the stress, in UFL. It
            must be linear, symmetric and positive, or zero in voids.
        mesh: The cell. Voids may be holes in it.
        element: A Lagrange element, as for `fem.functionspace`: scalar for conduction, and with
            a component for each axis in elasticity.
        boundary: `"periodic"`; `"linear"`, for u = G x on the sides of the cell; or `"sealed"`,
            for scalars: a drop between two opposite sides, with the others closed.
        periods: The vectors that span the cell. The default is the bounding box.
        rtol: Each entry of the tensor is within `rtol` times the largest. The fields have its
            square root as their relative error, in the energy norm.
        progress: Whether to show progress bars. By default they appear on a terminal.

    Returns:
        An object that prints as a table. Its `tensor` is d x d, or d x d x d x d in elasticity,
        the same on every rank: a mean over the whole cell, holes included, and 0 where nothing
        connects. In elasticity `voigt` is the same as a matrix, in the order xx, yy, xy or xx, yy,
        zz, yz, xz, xy, for engineering shear strains. `fields` has the whole field u for each
        unit gradient or strain, as a `fem.Function` on the ordinary space.

    Raises:
        ValueError: If the mesh is not periodic, or `flux` is not linear, symmetric and positive.

    Example:
        >>> layers = acms.cell_field(mesh, [[1.0], [10.0]])
        >>> acms.homogenize(lambda g: layers * g, mesh, element=("Lagrange", 1))
        Effective tensor, boundary='periodic'
                      x            y
         x          5.5            0
         y            0      1.81818
    """
    team = team_of_mesh("mesh", mesh)
    with team.guard():
        cell = unit_cell(team, mesh, periods)
        refuse_gaps(cell, _NEAR_MISS)
        is_filled = np.abs(cell.spans[: cell.num_periods] - 1).max() <= cell.tolerance
        if boundary == "linear" and not is_filled:
            raise ValueError(
                'boundary="linear" needs a mesh that reaches from side to side of the cell, and '
                "no further. Check periods, or mesh the voids and give them no flux."
            )
        return homogenize_cell(flux, mesh, cell, element, boundary, rtol, progress)


def homogenize_cell(
    flux: Callable[[Any], Any],
    mesh: Mesh,
    cell: UnitCell,
    element: Any,
    boundary: str,
    rtol: float,
    progress: bool | None,
) -> EffectiveProperties:
    """Do what `homogenize` does, in a cell whose sides the mesh need not reach."""
    team = team_of_mesh("mesh", mesh)
    with team.guard():
        checks.choice("boundary", boundary, BOUNDARIES)
        team.require_same(boundary=boundary, rtol=checks.above("rtol", rtol, 0))
        space = lagrange_space(team, mesh, element)
        check_setting(space, cell, boundary)
        energy = energy_form(team, flux, space)
        action = Action(team, energy)

        points = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
        gradients = unit_gradients(space)
        values = np.array([((points - cell.origin) @ G.T).ravel() for G in gradients])
        forces = np.array([action(field) for field in values])
        gross = probe(team, space, action, points - cell.origin, values, forces)
        zero = _UNCONNECTED * team.sum(np.vecdot(values, forces)).max()
        fields = _Fields(team, action, values, forces, zero, rtol, progress)

        for number, allowed in enumerate(fluctuations(team, space, points, cell, boundary)):
            if number and len(points) > _MANY_NODES:
                gc.collect()  # or this build would come on top of the last
            fields.relax(energy, allowed, _ROUNDING * gross)

        matrix = fields.products(is_diagonal=boundary == "sealed") / cell.volume
        team.agree()
        first = fem.Function(space, name="u")
        functions = [first, *(first.copy() for _ in gradients[1:])]  # these take no communicators
        for function, field, G in zip(functions, values, gradients, strict=True):
            function.x.array[:] = field + np.tile(G @ cell.origin, len(points))
        return EffectiveProperties(matrix, functions, boundary)


@dataclass(frozen=True)
class _Fields:
    """The fields u_i, which start as G_i x, and their forces a(u_i, .). Both change in place."""

    team: Team
    action: Action
    values: Reals
    forces: Reals
    zero: float  # the energy below which nothing connects
    rtol: float
    progress: bool | None

    def relax(self, form: ufl.Form, allowed: Fluctuations, doubt: float) -> None:
        """Add to some fields the fluctuations that give them their least energy.

        The matrix of `form` may be wrong by the energy `doubt`: from rounding in a stiff inclusion
        where w cancels G x. Where that could matter, the solve is repeated on the forces that are
        left, which are exact.
        """
        arguments = ufl.TestFunction(allowed.space), ufl.TrialFunction(allowed.space)
        a = ufl.replace(form, dict(zip(form.arguments(), arguments, strict=True)))
        problem = CellProblem(a, ufl.ZeroBaseForm(arguments[:1]), bcs=allowed.bcs)
        accuracy = _SAFETY * min(self.rtol, 1.0) ** 0.5
        energies = self.team.sum(np.vecdot(self.values, self.forces))
        rows = np.arange(len(energies))[allowed.gradients]
        for _ in range(_SWEEPS):
            loads = [allowed.load(self.team, -self.forces[i]) for i in rows]
            solutions = problem.fluctuations(loads, energies[rows], accuracy, self.progress)
            for i, w in zip(rows, solutions, strict=True):
                self.values[i] += w.x.array[allowed.dofs]
                self.forces[i] = self.action(self.values[i])
            before, energies = energies, self.team.sum(np.vecdot(self.values, self.forces))
            changes = np.abs(before - energies)
            is_done = (doubt <= accuracy * energies) | (changes <= accuracy**2 * energies)
            is_done |= energies <= self.zero
            rows = rows[~is_done[rows]]
            if not len(rows):
                return
        error = changes[rows].max() / energies[allowed.gradients].max()
        if error > self.rtol:
            warn(
                f"The tensor cannot be trusted below a relative error of about {error:.1g}, for "
                "rounding at this contrast. Make the softest phase a void, with a flux of zero."
            )

    def products(self, is_diagonal: bool) -> Reals:
        """Return a(u_i, u_j): exactly symmetric, and exactly zero where nothing connects."""
        products = self.team.sum(self.values @ self.forces.T)
        connects = np.abs(np.diag(products)) > self.zero
        products = np.where(np.outer(connects, connects), products, 0.0)
        noise = _NOISE * np.abs(products).max()
        # The probe cannot see a skew part in a phase that is far softer than another.
        if np.abs(products - products.T).max() > noise:
            raise ValueError(NOT_SYMMETRIC)
        if np.linalg.eigvalsh(products).min() < -noise:
            raise ValueError("flux is not positive. Check the signs of its coefficients and terms.")
        return np.diag(np.diag(products)) if is_diagonal else (products + products.T) / 2
