"""The error estimate of a solution."""

import math
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from dolfinx_acms._base.indexing import row_sizes
from dolfinx_acms._base.types import Reals
from dolfinx_acms._iteration.accuracy import warn_of_floor
from dolfinx_acms._iteration.size import residuals_of
from dolfinx_acms._iteration.solutions import Solutions
from dolfinx_acms._iteration.spectrum import spectrum_of, warn_of_spectrum
from dolfinx_acms._iteration.tolerance import coarse_errors
from dolfinx_acms._mesh.geometry import cell_function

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


def estimate(solutions: Solutions) -> ErrorEstimate:
    """Estimate the error of a single solution."""
    system = solutions.system
    skeleton = system.skeleton
    shares = _shares(solutions)
    errors = np.array([math.sqrt(shares.sum())])
    relative = float(solutions.sizes.relative(errors)[0])
    if relative:
        warn_of_spectrum(system, spectrum_of(system).least, "The estimate")
    warn_of_floor(solutions.sizes, errors, max(relative / 3, _HARMLESS_FLOOR), "The estimate")
    skeleton.team.agree()
    indicators = cell_function(skeleton.broken.fine.mesh, shares[skeleton.subdomains.of_cell])
    return ErrorEstimate(float(errors[0]), relative, indicators)


def _shares(solutions: Solutions) -> Reals:
    """Return each subdomain's r_I' K_II^-1 r_I, plus its even share of each r_e' S_ee^-1 r_e."""
    system = solutions.system
    skeleton = system.skeleton
    parts = skeleton.parts
    partial = residuals_of(system, solutions.loads, solutions.traces)
    residual = system.null_traces.balanced(skeleton.complete(partial))
    terms = skeleton.as_partial(residual * system.edges.apply(residual))[:, 0]
    part_of = np.repeat(np.arange(len(parts.sizes)), skeleton.heights)
    per_edge = np.abs(np.bincount(part_of, terms, len(parts.sizes)))
    shares = parts.of_subdomain @ (per_edge / row_sizes(parts.subdomains))
    shares[skeleton.broken.subdomains] += solutions.missed_bubbles[:, 0]
    # What an inexact coarse solve leaves, and rounding in floating regions, has no one place.
    return skeleton.team.sum(shares) + coarse_errors(system, residual)[0] ** 2 / len(shares)
