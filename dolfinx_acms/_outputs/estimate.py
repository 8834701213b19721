"""The error estimate of a solution."""

import math
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from dolfinx_acms._base.indexing import row_sizes
from dolfinx_acms._base.types import Reals
from dolfinx_acms._iteration.accuracy import Solutions, check_floor, residuals_of
from dolfinx_acms._iteration.advice import warn_of_spectrum

_HARMLESS_FLOOR = 1e-8  # a relative error


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimated error against the fine solution, in the energy norm. It is not a bound.

    Attributes:
        energy: The estimate.
        relative: `energy` over the size of the solution: the least energy norm of u - c over all
            constants c, in the cell integrals alone. It is 0 where both are rounding.
        indicators: A DG0 function. Each cell holds its subdomain's share of `energy**2`.
    """

    energy: float
    relative: float
    indicators: fem.Function = field(repr=False)


def estimate(solutions: Solutions, indicators: fem.Function) -> ErrorEstimate:
    """Estimate the error of a single solution, and fill a DG0 function with its indicators."""
    system = solutions.system
    skeleton = system.skeleton
    shares = _shares(solutions)
    errors = np.array([math.sqrt(shares.sum())])
    relative = float(solutions.sizes.relative(errors)[0])
    if relative:
        warn_of_spectrum(system, "The estimate")
    check_floor(solutions.sizes, errors, max(relative / 3, _HARMLESS_FLOOR), "The estimate")
    unit = solutions.loads.units[0]
    cells = indicators.function_space.dofmap.list[:, 0]
    with np.errstate(over="ignore"):
        indicators.x.array[cells] = shares[skeleton.subdomains.of_cell] * unit * unit
    return ErrorEstimate(float(errors[0] * unit), relative, indicators)


def _shares(solutions: Solutions) -> Reals:
    """Return each subdomain's r_I' K_II^-1 r_I, plus its even share of each r_e' S_ee^-1 r_e."""
    system = solutions.system
    skeleton = system.skeleton
    parts = skeleton.parts
    residual = skeleton.complete(residuals_of(solutions.loads, solutions.traces))
    terms = skeleton.as_partial(residual * system.smoother.apply(residual))[:, 0]
    part_of = np.repeat(np.arange(len(parts.sizes)), skeleton.heights)
    per_edge = np.abs(np.bincount(part_of, terms, len(parts.sizes)))
    shares = parts.of_subdomain @ (per_edge / row_sizes(parts.subdomains))
    if solutions.missed_bubbles is not None:
        shares[skeleton.broken.subdomains] += solutions.missed_bubbles[:, 0]
    # What an inexact coarse solve leaves, and rounding in floating regions, has no one place.
    return skeleton.team.sum(shares) + system.coarse.leftover(residual)[1][0] ** 2 / len(shares)
