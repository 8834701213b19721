"""The least eigenvalue of the preconditioned S. An error is at most its estimate over the root."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_acms._base.errors import warn
from dolfinx_acms._coarse.system import System
from dolfinx_acms._iteration.conjugate_gradients import ConjugateGradients
from dolfinx_acms._operator.substructure import NEAR

TRUSTED_FACTOR = 5.0  # by which the true error may exceed the estimate without a warning
_PROBE_STEPS = 300
_PROBE_REDUCTION = 1e-5


class Spectrum(NamedTuple):
    """The least eigenvalue, and whether a smaller one is ruled out."""

    least: float
    is_certain: bool


_known: WeakKeyDictionary[System, Spectrum] = WeakKeyDictionary()


def spectrum_of(system: System) -> Spectrum:
    """Return the least eigenvalue. Collective.

    The edge eigenproblems give it, as 1 / alpha for the largest alpha dropped. Where their theory
    does not hold, CG on a random load looks for a smaller one.
    """
    if system not in _known:
        basis = system.basis
        alpha = basis.eigenmodes.largest_dropped
        has_theory = basis.options.spans_constants and alpha <= TRUSTED_FACTOR**2
        if has_theory and system.is_fitted:
            _known[system] = Spectrum(1 / alpha, True)
        elif has_theory and system.is_near_fitted:
            _known[system] = Spectrum(1 / (alpha * NEAR**2), True)
        else:
            least, is_certain = _probe(system)
            if system.is_fitted and math.isfinite(alpha):
                least = min(least, 1 / alpha)
            _known[system] = Spectrum(least, is_certain)
    return _known[system]


def _probe(system: System) -> Spectrum:
    """Solve for a random load. Once its residual has fallen far, CG has met every eigenvalue."""
    skeleton = system.skeleton
    load = skeleton.as_partial(system.null_traces.balanced(system.edges.white_noise()))
    trace = system.project(load)
    residual = skeleton.complete(load - system.operator.apply_schur(trace))
    iteration = ConjugateGradients(system, trace, residual)
    # White noise has an estimate of about 1 in each direction.
    goal = _PROBE_REDUCTION * math.sqrt(skeleton.parts.sizes[skeleton.parts.is_edge].sum())
    for _ in range(_PROBE_STEPS):
        if iteration.estimates[0] <= goal or iteration.has_broken_down[0]:
            break
        iteration.step(np.ones(1, bool))
    return Spectrum(iteration.least_ritz_value(0), bool(iteration.estimates[0] <= goal))


def warn_of_spectrum(system: System, least: float, what: str) -> None:
    """Warn if the preconditioned matrix has so small an eigenvalue that errors can hide."""
    factor = 1 / math.sqrt(least)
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
