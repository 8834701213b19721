"""When to stop iterating. This is an addition to the paper, which solves once.

A small error in the energy norm is not yet a right answer, so there are three rules:

1. The error in energy is at most rtol times the size of the solution.
2. At every point it is at most rtol times the largest u - c. Soft regions have next to no energy.
3. At every point it is a small share of the change from an earlier solution. Else the errors of
   many short steps would add up.

Each rule gives way where the residual has fallen to its rounding level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.types import EPS, Mask, Reals
from dolfinx_acms._iteration.accuracy import Goal, Sizes, Solutions, measure
from dolfinx_acms._iteration.conjugate_gradients import ConjugateGradients
from dolfinx_acms._iteration.history import History
from dolfinx_acms._iteration.system import System
from dolfinx_acms._operator.condensed import CondensedLoads, Lifted
from dolfinx_acms._operator.validation import SINGULAR

_SHARE_OF_CHANGE = 3e-4  # for rule 3, unless rtol is larger
_NO_CHANGE = 1e-12  # of the largest u - c: a change that rule 3 need not resolve
# Near an unknown null vector, CG breaks down once the error's energy is of the order of rounding.
_UNRESOLVED = 10.0
_DRIFT = 0.1  # a size is measured anew once the solution has moved by this share of it
_SAME = 16 * EPS  # a share of the solution, by which two loads that are the same may move it


class Start(NamedTuple):
    """Traces whose residuals are orthogonal to the coarse space, measured."""

    traces: Reals
    residuals: Reals
    sizes: Sizes


def conjugate_gradients(system: System, start: Start) -> ConjugateGradients:
    """Start CG, with z = J r, z += Q (r - S z)."""
    return ConjugateGradients(
        system.operator, start.traces, start.residuals, *system.preconditioner
    )


def iterate(
    system: System, loads: CondensedLoads, start: Start, goal: Goal, earlier: Sequence[Reals] = ()
) -> Solutions:
    """Improve the traces of `start` in place, until the rules hold. Collective.

    `earlier` has the traces, less c, from which a single solution may be a short step.
    """
    assert goal.rtol is not None
    least = system.spectrum.least
    cg = conjugate_gradients(system, start)
    sizes = start.sizes
    measured_at = np.zeros(loads.count)
    is_active = np.ones(loads.count, bool)
    while True:
        estimates = cg.estimates
        drifts = np.sqrt(cg.travelled - measured_at)  # bounds how far the sizes have moved
        is_near = is_active & _holds_in_energy(estimates, least, sizes, goal.rtol, drifts)
        if (is_near & (drifts > _DRIFT * sizes.scales)).any():
            sizes = measure(system, loads, cg.traces, goal.whole_energies)[1]
            measured_at = cg.travelled.copy()
            drifts[:] = 0.0
        if is_near.any():
            estimates, errors = _with_coarse_error(system, cg)
            seen = np.minimum(least, cg.least_ritz_values(is_near))
            is_met = is_near & _holds_in_energy(estimates, seen, sizes, goal.rtol, -drifts)
            if is_met.any() and goal.whole_energies is None and not system.coarse.is_shifted:
                is_met &= _holds_at_points(errors, cg.traces, sizes, goal.rtol, earlier)
            is_active &= ~is_met
        if system.coarse.is_shifted and cg.has_broken_down.any():
            sizes = measure(system, loads, cg.traces, goal.whole_energies)[1]
            is_active &= ~(cg.has_broken_down & (estimates <= _UNRESOLVED * sizes.resolutions))
        if not is_active.any():
            return Solutions(loads, cg.traces, sizes, estimates, cg.iterations, cg.travelled)
        if cg.has_broken_down[is_active].any() or cg.iterations.max() >= goal.max_it:
            worst = sizes.relative(estimates)[is_active].max() / np.sqrt(least)
            raise _failure(system, cg, goal.rtol, worst)
        cg.step(is_active)


def _holds_in_energy(
    estimates: Reals, least: Reals | float, sizes: Sizes, rtol: float, drifts: Reals
) -> Mask:
    """Rule 1. An error is at most its estimate over the root of the least eigenvalue."""
    floors = sizes.residual_floors
    if sizes.system.coarse.is_shifted:  # what rounding puts on a null vector stays in the residual
        floors = 3 * sizes.matrix_floors
    is_rounding = (estimates <= floors) | sizes.is_constant(estimates)
    return (estimates / np.sqrt(least) <= rtol * (sizes.scales + drifts)) | is_rounding


def _holds_at_points(
    errors: Reals, traces: Reals, sizes: Sizes, rtol: float, earlier: Sequence[Reals]
) -> Mask:
    """Rules 2 and 3, on the skeleton. The bubbles are exact, so no larger error lies inside."""
    columns = [errors, traces, *(traces - each for each in earlier)]
    largest = np.array([np.abs(each).max(axis=0, initial=0.0) for each in columns])
    error, peak, *changes = sizes.system.skeleton.team.max(largest)
    allowed = rtol * peak
    for change in changes:
        allowed = np.minimum(allowed, max(rtol, _SHARE_OF_CHANGE) * change + _NO_CHANGE * peak)
    return error <= allowed + EPS * (peak + sizes.offsets)


def steps_from(
    history: History, system: System, loads: CondensedLoads, lifted: Lifted
) -> list[Reals]:
    """Return the earlier traces of rule 3, less c; or none if the last solve had these data."""
    if history.last is not None and _repeats(history.last, system, loads, lifted):
        return []
    with np.errstate(over="ignore"):
        return [loads.less_offsets(trace) for trace in history.earlier]


def _repeats(last: Solutions, system: System, loads: CondensedLoads, lifted: Lifted) -> bool:
    """Tell whether the matrix, the load and the Dirichlet values are the last ones, to rounding."""
    if last.system is not system or last.loads.units[0] != loads.units[0]:
        return False
    skeleton = system.skeleton
    changes = (
        system.smoother.apply(skeleton.complete(loads.partial - last.loads.partial)),
        (lifted.traces - last.traces)[skeleton.is_constrained],
        loads.offsets - last.loads.offsets,
    )
    noise = _SAME * (last.sizes.peaks[0] + last.sizes.offsets[0])
    return not skeleton.team.any(any((np.abs(change) > noise).any() for change in changes))


def _with_coarse_error(system: System, cg: ConjugateGradients) -> tuple[Reals, Reals]:
    """Return the estimated errors, in energy and as traces: J r, and what Q has left of r."""
    if system.coarse.is_exact:
        return cg.estimates, cg.smoothed
    corrections, norms = system.coarse.leftover(cg.residuals)
    return np.hypot(cg.estimates, norms), cg.smoothed + corrections


def _failure(system: System, cg: ConjugateGradients, rtol: float, error: float) -> Exception:
    if cg.has_broken_down.any() and system.coarse.is_shifted:
        return ValueError(SINGULAR.format(""))
    if cg.has_broken_down.any():
        remedy = "CG broke down: a is not positive, or rtol is below the rounding floor."
    elif system.is_near_fitted:
        remedy = "Raise max_it or rtol, or give the problem a space with a lower alpha_stab."
    else:
        remedy = "Raise max_it or rtol, or fit the space to this form: update() it, or build anew."
    reached = f"may be {error:.2g}" if error > rtol else "is small in energy, but not at all points"
    return ConvergenceError(
        f"rtol={rtol:g} was not reached: after {cg.iterations.max()} iterations the relative "
        f"error {reached}. {remedy}"
    )
