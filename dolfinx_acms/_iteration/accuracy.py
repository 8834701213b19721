"""The check of every solve: it warns where a solution is less accurate than its user may think."""

import math

import numpy as np

from dolfinx_acms._base.errors import ConvergenceError, warn
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._basis.lift import warn_of_constants
from dolfinx_acms._iteration.galerkin import Multiscale
from dolfinx_acms._iteration.size import Sizes, measure
from dolfinx_acms._iteration.solutions import Solutions, missed_bubbles
from dolfinx_acms._iteration.spectrum import TRUSTED_FACTOR
from dolfinx_acms._iteration.stopping import Goal, Start, iterate
from dolfinx_acms._iteration.system import System
from dolfinx_acms._operator.condensed import CondensedLoads
from dolfinx_acms._operator.validation import SINGULAR

_VISIBLE_FLOOR = 1e-3  # a relative error from rounding that shows beside that of the space
_AT_POINTS = 10.0  # by which an error at a point may pass the accuracy in energy
_LEEWAY = 2.0  # by which an error may pass `warn_above` unnoticed
_STEPS = 200
_BLOWN_UP = 1e3  # times the Dirichlet values


def assess(
    system: System, loads: CondensedLoads, multiscale: Multiscale, warn_above: float | None
) -> Solutions:
    """Return multiscale solutions with their sizes, and their errors if those are to be checked."""
    traces, functions = multiscale
    start = Start(traces, *measure(system, loads, traces))
    missed = None if functions is None else missed_bubbles(loads, traces, functions)
    zeros = np.zeros(loads.count)
    errors = zeros if warn_above is None else _errors(system, loads, start, warn_above, missed)
    iterations = zeros.astype(np.int64)
    return Solutions(loads, traces, start.sizes, errors, iterations, zeros, functions, missed)


def _errors(
    system: System, loads: CondensedLoads, start: Start, warn_above: float, missed: Reals | None
) -> Reals:
    """Return the errors of multiscale solutions, well enough to compare them with `warn_above`.

    `missed` is what they miss of the exact bubbles. Where the estimate is low but might hide a
    large error, a few iterations on a copy tell the true one.
    """
    sizes = start.sizes
    inside = 0.0 if missed is None else np.sqrt(system.skeleton.team.sum(missed.sum(axis=0)))
    errors = np.hypot(system.conjugate_gradients(start.traces, start.residuals).estimates, inside)
    if not (system.coarse.is_exact and system.coarse.space.is_corrected):
        errors = np.hypot(errors, system.coarse.leftover(start.residuals)[1])
    relative = sizes.relative(errors)
    if not (relative.max() <= warn_above and relative.any()):
        return errors
    safety = 1 / np.sqrt(system.spectrum.least)
    if relative.max() * safety <= _LEEWAY * warn_above:
        return errors
    try:
        copy = start._replace(traces=start.traces.copy())
        outcome = iterate(system, loads, copy, Goal(warn_above / 4, _STEPS))
    except ConvergenceError:
        return errors * safety
    shrinkage = sizes.scales / np.maximum(outcome.sizes.scales, np.finfo(float).tiny)
    return np.maximum(errors, np.hypot(np.sqrt(outcome.travelled), inside) * shrinkage)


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
        warn_of_floor(sizes, errors, _VISIBLE_FLOOR, "The solution")
        if goal.warn_above is not None:
            _warn_of_error(system, sizes.relative(errors), goal.warn_above)
        return
    what = f"rtol={goal.rtol:g}"
    if not system.spectrum.is_certain and not sizes.is_at_rest(errors).all():
        warn_of_spectrum(system, what)
    warn_of_floor(sizes, errors, goal.rtol, what)


def _refuse_null_vectors(solutions: Solutions) -> None:
    """Refuse a solution that a load has blown up, with no more work than rounding would do."""
    loads, sizes = solutions.loads, solutions.sizes
    team = solutions.system.skeleton.team
    works = team.sum(np.sum(loads.partial * solutions.traces, axis=0))
    data = team.max(np.abs(loads.boundary.deviations).max(initial=0.0))
    is_blown_up = sizes.peaks > _BLOWN_UP * data / loads.units
    if (is_blown_up & (np.abs(works) * EPS < sizes.residual_floors**2)).any():
        raise ValueError(SINGULAR.format(""))


def _warn_of_error(system: System, relative: Reals, warn_above: float) -> None:
    """Warn if a multiscale solution is further off than the user allows."""
    if relative.max() <= warn_above:
        return
    if system.is_fitted:
        remedy = "Give rtol, or name this load in the sources of the space"
        if system.basis.options.lost_smooth_sources:
            remedy = (
                "The space has no source modes, because giving subdomains, alpha_stab or target "
                'turns them off: pass sources="smooth". Or else give rtol, or name this load in '
                "sources"
            )
    else:
        remedy = (
            "The space was fitted to another form, or to earlier values of this one: call its "
            "update(), or give rtol"
        )
    warn(
        f"The multiscale solution has an estimated relative error of {relative.max():.1%}, above "
        f"warn_above={warn_above:g}. {remedy}."
    )


def warn_of_floor(sizes: Sizes, errors: Reals, accuracy: float, what: str) -> None:
    """Warn if a relative accuracy is less than rounding allows, in energy or at a point."""
    tiny = np.finfo(float).tiny
    in_energy = sizes.matrix_floors / (np.maximum(sizes.scales, EPS * sizes.matrix_floors) + tiny)
    in_energy = np.where(sizes.is_at_rest(errors), 0.0, in_energy).max()
    at_points = sizes.peak_floors + EPS * sizes.offsets  # c + v has to be stored
    at_points /= np.maximum(sizes.peaks, EPS * at_points) + tiny
    at_points = np.where(sizes.is_constant(errors), 0.0, at_points).max()
    if sizes.system.coarse.is_shifted:
        warn(
            f"{what} cannot be trusted below the rounding floor: some motion has no energy, or too "
            "little for double precision, as at a hinge or in a very thin body. Its amplitude is "
            "in doubt, with a direct solver too."
        )
    elif in_energy > accuracy or at_points > _AT_POINTS * accuracy:
        warn(
            f"{what} cannot be trusted below the rounding floor, a relative error of about "
            f"{max(in_energy, at_points):.1g}, which a direct solver has too. Lower the contrast "
            "or the slenderness, or take a constant offset out of the data."
        )


def warn_of_spectrum(system: System, what: str) -> None:
    """Warn if the preconditioned matrix has so small an eigenvalue that errors can hide."""
    factor = 1 / math.sqrt(system.spectrum.least)
    if factor <= TRUSTED_FACTOR:
        return
    alpha = system.basis.eigenmodes.largest_dropped
    if not system.is_fitted:
        cause = "the space was built for a very different form. Call its update(), or build anew"
    elif alpha > TRUSTED_FACTOR**2 or system.basis.options.spans_constants:
        cause = f"modes with eigenvalues up to {alpha:.3g} were dropped. Use a lower alpha_stab"
    else:
        cause = 'the basis is poorly localized. Use vertex_functions="minimal", or more layers'
    warn(
        f"{what} cannot be trusted: residuals may understate the error {factor:.2g} times or more, "
        f"as {cause}."
    )
