"""The least eigenvalue of the preconditioned S. An error is at most its estimate over the root."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._iteration.conjugate_gradients import ConjugateGradients
from dolfinx_acms._operator.substructure import NEAR

TRUSTED_FACTOR = 5.0  # by which the true error may exceed the estimate without a warning
_PROBE_STEPS = 300
_PROBE_REDUCTION = 1e-5


class Spectrum(NamedTuple):
    """The least eigenvalue, and whether a smaller one is ruled out."""

    least: float
    is_certain: bool


def find_spectrum(
    basis: Basis, on_noise: Callable[[], ConjugateGradients], *, is_fitted: bool, is_near: bool
) -> Spectrum:
    """Return the least eigenvalue, for the fitted operator, one near it, or another. Collective.

    The edge eigenproblems give it, as 1 / alpha for the largest alpha dropped. Where their theory
    does not hold, CG on a random load looks for a smaller one.
    """
    alpha = basis.eigenmodes.largest_dropped
    if basis.options.spans_constants and alpha <= TRUSTED_FACTOR**2 and is_near:
        return Spectrum(1 / (alpha if is_fitted else alpha * NEAR**2), True)
    parts = basis.skeleton.parts
    # White noise has an estimate of about 1 in each direction.
    goal = _PROBE_REDUCTION * math.sqrt(parts.sizes[parts.is_edge].sum())
    cg = on_noise()
    for _ in range(_PROBE_STEPS):  # once the residual has fallen far, CG has met every eigenvalue
        if cg.estimates[0] <= goal or cg.has_broken_down[0]:
            break
        cg.step(np.ones(1, bool))
    least = cg.least_ritz_value(0)
    if is_fitted and math.isfinite(alpha):
        least = min(least, 1 / alpha)
    return Spectrum(least, bool(cg.estimates[0] <= goal))
