"""How large solutions are, measured on the skeleton, and how much of that may be rounding.

The *size* of u is the least energy of u - c over all constants c, in the cell integrals alone.
So neither an offset nor a stiff boundary term hides an error.
"""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_acms._base.types import EPS, Mask, Reals
from dolfinx_acms._iteration.system import System
from dolfinx_acms._operator.condensed import CondensedLoads
from dolfinx_acms._operator.offsets import pseudo_inverse

_MARGIN = 10.0
_NO_VARIATION = 0.1  # share of the energy that a function would have if it varied where softest


@dataclass(frozen=True)
class Sizes:
    """The sizes of some solutions u = c + v, and levels of rounding, as energy norms."""

    system: System
    norms: Reals
    resolutions: Reals  # the least norm that can be told from zero
    offsets: Reals  # the largest |c|
    peaks: Reals  # the largest |v|
    residual_floors: Reals  # the estimate that the rounding of v alone gives
    matrix_floors: Reals  # the error that rounding in the matrix causes, in a direct solver too
    peak_floors: Reals  # the same at a point

    @property
    def scales(self) -> Reals:
        """What errors are relative to."""
        return np.maximum(self.norms, self.resolutions)

    def is_constant(self, errors: Reals) -> Mask:
        """Tell which solutions are their offsets, but for rounding."""
        noise = self.system.rounding.offset_noise * self.offsets
        stiffness = self.system.operator.total_stiffness
        return (self.peaks <= noise) & (errors <= noise * np.sqrt(stiffness))

    def is_at_rest(self, errors: Reals) -> Mask:
        """Tell which solutions have no energy, and no error but rounding."""
        rounding = self.system.rounding
        stiffness = self.system.operator.total_stiffness
        # Such as a rigid motion. Rounding that could hide a true solution does not count.
        zero = _MARGIN * np.maximum(self.matrix_floors, self.resolutions)
        softest = _NO_VARIATION * np.sqrt(min(rounding.least_stiffness, stiffness))
        is_rigid = (self.norms <= zero) & (zero <= self.peaks * softest)
        return self.is_constant(errors) | (is_rigid & (errors <= _MARGIN**2 * self.residual_floors))

    def relative(self, errors: Reals) -> Reals:
        """Return errors over sizes, but 0 for a solution at rest."""
        scales = np.maximum(self.scales, EPS * errors) + np.finfo(float).tiny
        return np.where(self.is_at_rest(errors), 0.0, errors / scales)

    def with_interiors(self, levels: Reals, peaks: Reals) -> "Sizes":
        """Return these sizes with the rounding that the values inside the subdomains tell."""
        in_energy, at_points = self.system.rounding.floors(levels)
        return replace(self, peaks=peaks, matrix_floors=in_energy, peak_floors=at_points)


def residuals_of(loads: CondensedLoads, traces: Reals) -> Reals:
    """Return T' f - S trace, as partial loads."""
    return loads.partial - loads.operator.measure(traces)[0]


def measure(
    system: System, loads: CondensedLoads, traces: Reals, whole: Reals | None = None
) -> tuple[Reals, Sizes]:
    """Return the complete residuals of traces, and the sizes of the solutions that they give.

    For the fluctuation w in a field G x + w, `whole` has the energy of G x. The size is then that
    of the field, which is far less where w cancels G x in stiff regions.
    """
    skeleton = system.skeleton
    images, on_rims = system.operator.measure(traces)
    residuals = skeleton.complete(loads.partial - images)
    energies, moments = _in_cells(loads, traces, on_rims.energies)
    gross = on_rims.squares.sum(axis=0) + np.abs(energies).sum(axis=0)
    magnitudes = system.operator.stiffness @ on_rims.levels**2
    sums = np.vstack([energies.sum(axis=0), gross, magnitudes, moments])
    energy, gross, magnitudes, *moments = skeleton.team.sum(sums)
    constants = pseudo_inverse(system.operator.constant_energies.in_cells) @ moments
    energy -= np.sum(constants * moments, axis=0)
    if whole is not None:
        energy = whole / loads.units / loads.units - energy - 2 * skeleton.dots(traces, residuals)
    matrix_floors, peak_floors = system.rounding.floors(on_rims.levels)
    return residuals, Sizes(
        system,
        norms=np.sqrt(np.maximum(energy, 0.0)),
        resolutions=np.sqrt(EPS * gross),
        offsets=np.abs(loads.offsets).max(axis=0),
        peaks=skeleton.team.max(on_rims.peaks.max(axis=0, initial=0.0)),
        residual_floors=EPS * np.sqrt(magnitudes),
        matrix_floors=matrix_floors,
        peak_floors=peak_floors,
    )


def _in_cells(loads: CondensedLoads, traces: Reals, trace_energies: Reals) -> tuple[Reals, Reals]:
    """Return a(u, u) by subdomain, and a(u, 1) by component, in the cell integrals alone."""
    energies = trace_energies + loads.bubble_energies
    moments = np.zeros(loads.offsets.shape)
    for i, each in enumerate(loads.operator.substructures):
        cells = each.matrix.cells
        if cells is not each.matrix:
            functions = loads.extend(i, traces)
            if cells.constant_loads is None:
                nodes = functions.reshape(-1, cells.block_size, loads.count)
                nodes -= nodes[each.stiffness.argmax() // cells.block_size].copy()
            else:
                moments += cells.constant_loads.T @ functions
            energies[i] = np.sum(functions * (cells.rows @ functions), axis=0)
        elif each.condensed_constants is not None:
            moments += each.condensed_constants[each.rim.dofs].T @ traces[each.rim.trace_rows]
            moments += loads.bubble_products(i, each.constant_weights)
    return energies, moments
