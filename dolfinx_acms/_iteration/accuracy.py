"""How accurate solutions are: their sizes, how much of those may be rounding, and the check.

The *size* of u is the least energy of u - c over all constants c, in the cell integrals alone.
So neither an offset nor a stiff boundary term hides an error.
"""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_acms._base.types import EPS, Ints, Mask, Reals
from dolfinx_acms._basis.lift import warn_of_constants
from dolfinx_acms._iteration.advice import warn_of_error, warn_of_rounding, warn_of_spectrum
from dolfinx_acms._iteration.system import System
from dolfinx_acms._operator.condensed import CondensedLoads
from dolfinx_acms._operator.operator import pseudo_inverse
from dolfinx_acms._operator.validation import SINGULAR

_MARGIN = 10.0
_NO_VARIATION = 0.1  # share of the energy that a function would have if it varied where softest
_VISIBLE_FLOOR = 1e-3  # a relative error from rounding that shows beside that of the space
_AT_POINTS = 10.0  # by which an error at a point may pass the accuracy in energy
_BLOWN_UP = 1e3  # times the Dirichlet values


@dataclass(frozen=True)
class Goal:
    """The accuracy that a solve was asked for."""

    rtol: float | None
    max_it: int
    warn_above: float | None = None
    whole_energies: Reals | None = None  # see `measure`. With these, rule 1 is the only one

    def of_block(self, block: slice) -> "Goal":
        """Return the goal of some of the loads."""
        whole = self.whole_energies
        return self if whole is None else replace(self, whole_energies=whole[block])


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


@dataclass(frozen=True)
class Solutions:
    """The solutions for a block of loads, in the units of those loads."""

    loads: CondensedLoads
    traces: Reals  # of u - c
    sizes: Sizes
    errors: Reals  # estimated, in energy
    iterations: Ints
    travelled: Reals  # the energy of all iterations' steps
    functions: Reals | None = None  # u - c as broken rows, where the bubbles are not exact
    missed_bubbles: Reals | None = None  # the energy that those lack, as [subdomain, load]

    @property
    def system(self) -> System:
        """The system that was solved."""
        return self.sizes.system

    def whole_trace(self) -> Reals:
        """Return the trace of the first u itself."""
        offsets = self.loads.offsets[self.system.skeleton.components, 0]
        return (self.traces[:, 0] + offsets) * self.loads.units[0]

    def with_interiors(self, levels: Reals, peaks: Reals) -> "Solutions":
        """Return these solutions with the rounding that the values inside the subdomains tell."""
        in_energy, at_points = _floors(self.system, levels)
        sizes = replace(self.sizes, peaks=peaks, matrix_floors=in_energy, peak_floors=at_points)
        return replace(self, sizes=sizes, functions=None)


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
    matrix_floors, peak_floors = _floors(system, on_rims.levels)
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


def _floors(system: System, levels: Reals) -> tuple[Reals, Reals]:
    """Return the error of rounding in energy and at a point, given the levels by subdomain."""
    team, rounding = system.skeleton.team, system.rounding
    spread, inside = team.sum([rounding.spread @ levels**2, rounding.inside @ levels**2])
    peaks = team.max((rounding.peaks[:, None] * levels).max(axis=0, initial=0.0))
    return np.sqrt(np.abs(spread) + np.abs(inside)), peaks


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


def check(solutions: Solutions, goal: Goal) -> None:
    """Refuse solutions that are all rounding, and issue the warnings that others call for."""
    system = solutions.system
    sizes, errors = solutions.sizes, solutions.errors
    if goal.whole_energies is not None:  # the caller measures the energies itself
        return
    if system.coarse.is_shifted:
        _refuse_null_vectors(solutions)
    if not system.basis.options.spans_constants:
        if system.skeleton.team.any(solutions.loads.boundary.values.any()):
            warn_of_constants(system.basis.options, "non-zero Dirichlet values")
        if system.free.vectors.shape[1] > system.free.num_given:
            warn_of_constants(system.basis.options, "a piece that nothing holds")
    if goal.rtol is None:
        check_floor(sizes, errors, _VISIBLE_FLOOR, "The solution")
        error = sizes.relative(errors).max()
        if goal.warn_above is not None and error > goal.warn_above:
            warn_of_error(system, error, goal.warn_above)
        return
    what = f"rtol={goal.rtol:g}"
    if not system.spectrum.is_certain and not sizes.is_at_rest(errors).all():
        warn_of_spectrum(system, what)
    check_floor(sizes, errors, goal.rtol, what)


def _refuse_null_vectors(solutions: Solutions) -> None:
    """Refuse a solution that a load has blown up, with no more work than rounding would do."""
    loads, sizes = solutions.loads, solutions.sizes
    team = solutions.system.skeleton.team
    works = team.sum(np.sum(loads.partial * solutions.traces, axis=0))
    data = team.max(np.abs(loads.boundary.deviations).max(initial=0.0))
    is_blown_up = sizes.peaks > _BLOWN_UP * data / loads.units
    if (is_blown_up & (np.abs(works) * EPS < sizes.residual_floors**2)).any():
        raise ValueError(SINGULAR.format(""))


def check_floor(sizes: Sizes, errors: Reals, accuracy: float, what: str) -> None:
    """Warn if a relative accuracy is less than rounding allows, in energy or at a point."""
    tiny = np.finfo(float).tiny
    in_energy = sizes.matrix_floors / (np.maximum(sizes.scales, EPS * sizes.matrix_floors) + tiny)
    in_energy = np.where(sizes.is_at_rest(errors), 0.0, in_energy).max()
    at_points = sizes.peak_floors + EPS * sizes.offsets  # c + v has to be stored
    at_points /= np.maximum(sizes.peaks, EPS * at_points) + tiny
    at_points = np.where(sizes.is_constant(errors), 0.0, at_points).max()
    is_below = in_energy > accuracy or at_points > _AT_POINTS * accuracy
    if is_below or sizes.system.coarse.is_shifted:
        warn_of_rounding(sizes.system, max(in_energy, at_points), what)
