"""The warnings that a solution is not as accurate as its user may think."""

import numpy as np

from dolfinx_acms._base.errors import ConvergenceError, warn
from dolfinx_acms._base.types import Reals
from dolfinx_acms._coarse.system import System
from dolfinx_acms._iteration.conjugate_gradients import ConjugateGradients
from dolfinx_acms._iteration.size import Sizes
from dolfinx_acms._iteration.spectrum import spectrum_of
from dolfinx_acms._iteration.tolerance import Start, coarse_errors, iterate
from dolfinx_acms._operator.condensed import CondensedLoads

VISIBLE_FLOOR = 1e-3  # a relative error from rounding that shows beside that of the space
_LEEWAY = 2.0  # by which an error may pass `warn_above` unnoticed
_STEPS = 200
_LEAST_NORM = 1e-140  # the squares of its errors are still above underflow


def checked_errors(
    system: System, loads: CondensedLoads, start: Start, warn_above: float, inside: Reals
) -> Reals:
    """Return the errors of multiscale solutions, well enough to compare them with `warn_above`.

    `inside` is what they miss of the exact bubbles. Where the estimate is low but might hide a
    large error, a few iterations on a copy tell the true one.
    """
    sizes = start.sizes
    errors = np.hypot(ConjugateGradients(system, start.traces, start.residuals).estimates, inside)
    if not (system.solver.is_direct and system.coarse.is_corrected):
        errors = np.hypot(errors, coarse_errors(system, start.residuals))
    relative = sizes.relative(errors)
    if not (relative.max() <= warn_above and relative.any()):
        return errors
    if relative.max() / np.sqrt(spectrum_of(system).least) <= _LEEWAY * warn_above:
        return errors
    try:
        copy = start._replace(traces=start.traces.copy())
        outcome = iterate(system, loads, copy, warn_above / 4, _STEPS)
    except ConvergenceError:
        return errors / np.sqrt(spectrum_of(system).least)
    shrinkage = sizes.scales / np.maximum(outcome.sizes.scales, np.finfo(float).tiny)
    return np.maximum(errors, np.hypot(outcome.distances, inside) * shrinkage)


def warn_of_error(system: System, relative: Reals, warn_above: float) -> None:
    """Warn if a multiscale solution is further off than the user allows."""
    if relative.max() <= warn_above:
        return
    if system.is_fitted:
        remedy = "Give rtol, or name this load in the sources of the space"
    else:
        remedy = (
            "The space was fitted to another form, or to earlier values of this one: call its "
            "update(), or give rtol"
        )
    warn(
        f"The multiscale solution has an estimated relative error of {relative.max():.1%}, above "
        f"warn_above={warn_above:g}. {remedy}."
    )


def warn_of_range(sizes: Sizes) -> None:
    """Warn of solutions whose energy under- or overflows, so that no error can be measured."""
    gross_norms = sizes.peaks * np.sqrt(sizes.rounding.total_stiffness)
    underflows = (sizes.peaks > 0) & (gross_norms < _LEAST_NORM)
    if underflows.any() or not np.isfinite(sizes.scales).all():
        warn(
            "The solution cannot be trusted: its energy is beyond the range of double precision. "
            "Choose units that keep the data moderate."
        )


def warn_of_floor(sizes: Sizes, errors: Reals, accuracy: float, what: str) -> None:
    """Warn if a relative accuracy is less than rounding allows."""
    scales = np.maximum(sizes.scales, np.finfo(float).eps * sizes.floors) + np.finfo(float).tiny
    floor = np.where(sizes.is_at_rest(errors), 0.0, sizes.floors / scales).max()
    if floor > accuracy:
        warn(
            f"{what} cannot be trusted below the rounding floor, a relative error of "
            f"about {floor:.1g}, which a direct solver has too. Lower the contrast, or take a "
            "constant offset out of the data."
        )
