"""Conjugate gradients on the skeleton, preconditioned by the edges and the multiscale space."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_acms._base.types import Reals
from dolfinx_acms._solving.system import System

_TRUSTED_ALPHA = 25.0
_PROBE_STEPS, _PROBE_REDUCTION = 30, 1e-5


def smooth(system: System, residual: Reals) -> Reals:
    """Return J r, for a complete load."""
    return system.edge_roots.multiply_transposed(system.edge_roots.multiply(residual))


def with_coarse_correction(system: System, residual: Reals, z: Reals) -> Reals:
    """Return z + Q (r - S z), for a complete load r."""
    return z + system.project(
        residual * system.skeleton.owned - system.substructures.apply_schur(z)
    )


def steps(system: System, trace: Reals, residual: Reals) -> Iterator[tuple[float, float]]:
    """Improve a trace in place, from a complete residual that is orthogonal to the basis.

    Before each step, yields sqrt(r' J r) and the least eigenvalue of the preconditioned matrix
    that the steps so far have seen. Ends when rounding, or an indefinite form, stops progress.
    """
    skeleton = system.skeleton
    lengths: list[float] = []
    ratios: list[float] = []
    direction, previous = np.zeros_like(trace), math.inf
    while True:
        residual = system.balanced(residual)
        smoothed = smooth(system, residual)
        square = skeleton.dot(residual, smoothed)
        if not system.coarse.is_direct:  # then the residual is not quite orthogonal
            square += abs(skeleton.dot(residual, system.project(residual * skeleton.owned)))
        yield math.sqrt(abs(square)), _least_ritz_value(lengths, ratios)

        z = with_coarse_correction(system, residual, smoothed)
        product = skeleton.dot(residual, z)
        direction = z + product / previous * direction
        image = skeleton.complete(system.substructures.apply_schur(direction))
        curvature = skeleton.dot(direction, image)
        if not (product > 0 and curvature > 0):
            return
        lengths.append(product / curvature)
        ratios.append(product / previous)
        previous = product
        trace += lengths[-1] * direction
        residual = residual - lengths[-1] * image


def _least_ritz_value(lengths: list[float], ratios: list[float]) -> float:
    """Return the least eigenvalue of the Lanczos matrix of CG, but at most 1."""
    if not lengths:
        return 1.0
    inverse, beta = 1 / np.array(lengths), np.array(ratios[1:])
    diagonal = inverse + np.append(0.0, beta * inverse[:-1])
    least = eigvalsh_tridiagonal(diagonal, np.sqrt(beta) * inverse[:-1])[0]
    return float(np.clip(least, np.finfo(float).tiny, 1.0))


def least_eigenvalue(system: System) -> float:
    """Estimate the least eigenvalue of the preconditioned S. The error is below eta / sqrt of it.

    The edge eigenproblems give it, as 1 / alpha for the largest alpha dropped. Where their theory
    does not hold, CG on a random load looks for a smaller one.
    """
    if system.least_eigenvalue is None:
        alpha = system.basis.modes.largest_dropped if system.built_the_basis else 1.0
        trusted = system.built_the_basis and system.basis.options.spans_constants
        least = 1 / alpha if math.isfinite(alpha) else 1.0
        if not trusted or alpha > _TRUSTED_ALPHA:
            least = min(least, _probe(system))
        system.least_eigenvalue = least
    return system.least_eigenvalue


def _probe(system: System) -> float:
    skeleton, substructures = system.skeleton, system.substructures
    noise = np.random.default_rng(skeleton.team.rank).standard_normal(skeleton.size)
    # This load weighs all of J's directions alike, so no eigenvalue hides behind the contrast.
    load = np.zeros(len(substructures.diagonal))
    weights = np.sqrt(np.abs(substructures.skeleton_diagonal()))
    free = skeleton.owned & ~skeleton.spread(skeleton.parts.is_dirichlet)
    load[skeleton.rim_dofs] = (noise * weights * free)[skeleton.rim_places]
    system.nullspace.balance(load)
    partial = substructures.condense(load)
    trace = system.project(partial)
    residual = skeleton.complete(partial - substructures.apply_schur(trace))
    least, start = 1.0, 0.0
    for error, ritz in itertools.islice(steps(system, trace, residual), _PROBE_STEPS):
        least, start = ritz, start or error
        if error <= _PROBE_REDUCTION * start or least < 1 / _TRUSTED_ALPHA**2:
            break
    return least
