"""Solve to a tolerance: iterate on the skeleton towards the fine solution."""

from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._coarse.system import System
from dolfinx_acms._iteration.conjugate_gradients import ConjugateGradients
from dolfinx_acms._iteration.size import Sizes, measure
from dolfinx_acms._iteration.spectrum import spectrum_of
from dolfinx_acms._operator.condensed import CondensedLoads

_DRIFT = 0.1  # a size is measured anew once the solution has moved by this share of it


class Start(NamedTuple):
    """Traces whose residuals are orthogonal to the coarse space, measured."""

    traces: Reals
    residuals: Reals
    sizes: Sizes


class Outcome(NamedTuple):
    """What an iteration came to, for each load."""

    sizes: Sizes
    estimates: Reals
    iterations: Ints
    distances: Reals  # from the start, in energy


def coarse_errors(system: System, residuals: Reals) -> Reals:
    """Return the energy of what a coarse solve has left in complete residuals."""
    skeleton = system.skeleton
    corrections = system.project(skeleton.as_partial(residuals), roughly=True)
    return np.sqrt(np.abs(skeleton.dots(residuals, corrections)))


def iterate(
    system: System, loads: CondensedLoads, start: Start, rtol: float, max_it: int
) -> Outcome:
    """Improve the traces of `start` in place, until their relative errors are below `rtol`."""
    least = spectrum_of(system).least
    iteration = ConjugateGradients(system, start.traces, start.residuals)
    sizes = start.sizes
    measured_at = np.zeros(loads.count)
    is_active = np.ones(loads.count, bool)
    while True:
        estimates = iteration.estimates
        drifts = np.sqrt(iteration.travelled - measured_at)  # bounds how far the sizes have moved
        may_be_met = estimates / np.sqrt(least) <= rtol * (sizes.scales + drifts)
        candidates = is_active & (may_be_met | sizes.is_at_rest(estimates))
        if (candidates & (drifts > _DRIFT * sizes.scales)).any():
            sizes = measure(system, loads, start.traces)[1]
            measured_at = iteration.travelled.copy()
            drifts[:] = 0.0
        if candidates.any():
            if not system.solver.is_direct:
                estimates = np.hypot(estimates, coarse_errors(system, iteration.residuals))
            bounds = estimates / np.sqrt(np.minimum(least, iteration.least_ritz_values(candidates)))
            is_met = bounds <= rtol * (sizes.scales - drifts)
            is_active &= ~(candidates & (is_met | sizes.is_at_rest(estimates)))
        if not is_active.any():
            return Outcome(sizes, estimates, iteration.iterations, np.sqrt(iteration.travelled))
        if iteration.has_broken_down.any() or iteration.iterations.max() >= max_it:
            worst = sizes.relative(estimates)[is_active].max() / np.sqrt(least)
            raise ConvergenceError(_failure(system, iteration, rtol, worst))
        iteration.step(is_active)


def _failure(system: System, iteration: ConjugateGradients, rtol: float, error: float) -> str:
    if iteration.has_broken_down.any():
        remedy = "CG broke down: a is not positive, or rtol is below the rounding floor."
    elif system.is_fitted or system.is_near_fitted:
        remedy = "Raise max_it or rtol, or give the problem a space with a lower alpha_stab."
    else:
        remedy = "Raise max_it or rtol, or fit the space to this form: update() it, or build anew."
    return (
        f"rtol={rtol:g} was not reached: after {iteration.iterations.max()} iterations the "
        f"relative error may be {error:.2g}. {remedy}"
    )
