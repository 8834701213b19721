"""The error of a multiscale solution, for a solve that has no tolerance."""

import numpy as np

from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.types import Reals
from dolfinx_acms._iteration.accuracy import Goal, Solutions, measure
from dolfinx_acms._iteration.galerkin import Multiscale
from dolfinx_acms._iteration.stopping import Start, conjugate_gradients, iterate
from dolfinx_acms._iteration.system import System
from dolfinx_acms._operator.condensed import CondensedLoads

_LEEWAY = 2.0  # by which an error may pass `warn_above` unnoticed
_STEPS = 200


def assess(
    system: System, loads: CondensedLoads, multiscale: Multiscale, warn_above: float | None
) -> Solutions:
    """Return multiscale solutions with their sizes, and their errors if those are to be checked."""
    traces, functions = multiscale
    start = Start(traces, *measure(system, loads, traces))
    missed = None if functions is None else _missed_bubbles(loads, traces, functions)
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
    errors = np.hypot(conjugate_gradients(system, start).estimates, inside)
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


def _missed_bubbles(loads: CondensedLoads, traces: Reals, functions: Reals) -> Reals:
    """Return by subdomain the energy by which broken rows miss the exact bubbles."""
    energies = np.zeros_like(loads.bubble_energies)
    for i, each in enumerate(loads.operator.substructures):
        missed = loads.extend(i, traces) - functions[:, each.rim.span].T
        energies[i] = np.abs(np.sum(missed * (each.matrix.rows @ missed), axis=0))
    return energies
