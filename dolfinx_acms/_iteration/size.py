"""How large solutions are, measured on the skeleton, and how much of that may be rounding.

The *size* of u is the least energy of u - c over all constants c, in the cell integrals alone.
So neither an offset nor a stiff boundary term hides an error.
"""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_acms._base.types import EPS, Mask, Reals
from dolfinx_acms._coarse.rounding import Rounding
from dolfinx_acms._coarse.system import System
from dolfinx_acms._operator.condensed import CondensedLoads
from dolfinx_acms._operator.offsets import pseudo_inverse

_MARGIN = 10.0
_NO_VARIATION = 0.1  # share of the energy that a function would have if it varied where softest


@dataclass(frozen=True)
class Sizes:
    """The sizes of some solutions u = c + v, and levels of rounding, as energy norms."""

    norms: Reals
    resolutions: Reals  # the least norm that can be told from zero
    offsets: Reals  # the largest |c|
    peaks: Reals  # the largest |v|
    matrix_floors: Reals  # the error that rounding in the matrix causes, in a direct solver too
    rounding: Rounding

    @property
    def scales(self) -> Reals:
        """What errors are relative to."""
        return np.maximum(self.norms, self.resolutions)

    @property
    def floors(self) -> Reals:
        """The error from rounding in the matrix, and from storing c + v."""
        storage = EPS / 4 * self.offsets * np.sqrt(self.rounding.total_stiffness)
        return np.hypot(self.matrix_floors, storage)

    def is_at_rest(self, errors: Reals) -> Mask:
        """Tell which solutions have no energy, and no error but rounding."""
        rounding = self.rounding
        noise = rounding.offset_noise * self.offsets
        is_constant = (self.peaks <= noise) & (errors <= noise * np.sqrt(rounding.total_stiffness))
        # Such as a rigid motion. Rounding that could hide a true solution does not count.
        zero = _MARGIN * np.maximum(self.matrix_floors, self.resolutions)
        is_resolved = zero <= _NO_VARIATION * self.peaks * np.sqrt(rounding.least_stiffness)
        return is_constant | (is_resolved & (np.maximum(self.norms, errors) <= zero))

    def relative(self, errors: Reals) -> Reals:
        """Return errors over sizes, but 0 for a solution at rest."""
        scales = np.maximum(self.scales, EPS * errors) + np.finfo(float).tiny
        return np.where(self.is_at_rest(errors), 0.0, errors / scales)

    def with_interiors(self, levels: Reals, peaks: Reals) -> "Sizes":
        """Return these sizes with the rounding that the values inside the subdomains tell."""
        return replace(self, peaks=peaks, matrix_floors=self.rounding.floor(levels))


def residuals_of(system: System, loads: CondensedLoads, traces: Reals) -> Reals:
    """Return T' f - S trace, as partial loads."""
    return loads.partial - system.operator.measure(traces)[0]


def measure(system: System, loads: CondensedLoads, traces: Reals) -> tuple[Reals, Sizes]:
    """Return the complete residuals of traces, and the sizes of the solutions that they give."""
    team = system.skeleton.team
    rounding = system.rounding
    images, on_rims = system.operator.measure(traces)
    energies, moments = _in_cells(system, loads, traces, on_rims.energies)
    gross = on_rims.squares.sum(axis=0) + np.abs(energies).sum(axis=0)
    energy, gross, *moments = team.sum(np.vstack([energies.sum(axis=0), gross, moments]))
    constants = pseudo_inverse(system.operator.constant_energies.in_cells) @ moments
    sizes = Sizes(
        norms=np.sqrt(np.maximum(energy - np.sum(constants * moments, axis=0), 0.0)),
        resolutions=np.sqrt(EPS * gross),
        offsets=np.abs(loads.offsets).max(axis=0),
        peaks=team.max(on_rims.peaks.max(axis=0, initial=0.0)),
        matrix_floors=rounding.floor(on_rims.levels),
        rounding=rounding,
    )
    return system.skeleton.complete(loads.partial - images), sizes


def _in_cells(
    system: System, loads: CondensedLoads, traces: Reals, trace_energies: Reals
) -> tuple[Reals, Reals]:
    """Return a(u, u) by subdomain, and a(u, 1) by component, in the cell integrals alone."""
    energies = trace_energies + loads.bubble_energies
    moments = np.zeros(loads.offsets.shape)
    for i, each in enumerate(system.operator.substructures):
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
