"""The error estimate, and the warnings for when it cannot be trusted."""

import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.indexing import row_sizes
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._inputs.meshes import cell_function
from dolfinx_acms._solving.conjugate_gradients import least_eigenvalue
from dolfinx_acms._solving.rounding import Size, measure
from dolfinx_acms._solving.system import System
from dolfinx_acms._stages.subdomains import Subdomains

_TRUSTED_FACTOR = 5.0  # by which the true error may exceed the estimate without a warning
_HARMLESS_FLOOR, _VISIBLE_FLOOR = 1e-8, 1e-3  # relative errors


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimated error against the fine solution, in the energy norm. It is not a bound.

    Attributes:
        energy: The estimate.
        relative: `energy` over the norm of the solution; 0 where both are at rounding level.
        indicators: A DG0 function. Each cell holds its subdomain's share of `energy**2`.
    """

    energy: float
    relative: float
    indicators: fem.Function


def estimate(system: System, subdomains: Subdomains, load: Reals, function: Reals) -> ErrorEstimate:
    """Estimate the error of a broken function as the solution for a broken load."""
    shares = _shares(system, load - system.substructures.apply(function))
    energy, size = math.sqrt(shares.sum()), measure(system, function)
    if size.relative(energy):
        warn_of_spectrum(system, least_eigenvalue(system), "The estimate")
    warn_of_floor(size, max(size.relative(energy) / 3, _HARMLESS_FLOOR), "The estimate")
    system.skeleton.team.agree()
    indicators = cell_function(system.skeleton.broken.fine.mesh, shares[subdomains.of_cell])
    return ErrorEstimate(energy, size.relative(energy), indicators)


def _shares(system: System, residual: Reals) -> Reals:
    """Return each subdomain's r_I' K_II^-1 r_I, plus its even share of each r_e' S_ee^-1 r_e."""
    skeleton, parts, team = system.skeleton, system.skeleton.parts, system.skeleton.team
    bubbles = np.empty(len(skeleton.rims))
    partial = system.substructures.condense(residual, bubbles)
    squares = system.edge_roots.multiply(system.balanced(skeleton.complete(partial))) ** 2
    edge_of = np.repeat(np.arange(len(parts.sizes)), system.edge_roots.heights)
    per_edge = np.bincount(edge_of, squares * skeleton.owned[: len(squares)], len(parts.sizes))
    shares = parts.of_subdomain @ (per_edge / row_sizes(parts.subdomains))
    shares[skeleton.broken.subdomains] += bubbles
    # What an inexact coarse solve leaves, and rounding in floating regions, has no one place.
    coarse = abs(team.sum(float(partial @ system.project(partial))))
    return team.sum(shares) + coarse / len(shares)


def warn_of_spectrum(system: System, least: float, what: str) -> None:
    """Warn if the preconditioned matrix has so small an eigenvalue that errors can hide."""
    factor = 1 / math.sqrt(least)
    if factor <= _TRUSTED_FACTOR:
        return
    alpha = system.basis.modes.largest_dropped
    if not system.built_the_basis:
        cause = "the space was built for a very different form. Build it for this one"
    elif alpha > _TRUSTED_FACTOR:
        cause = f"modes with eigenvalues up to {alpha:.3g} were dropped. Use a lower alpha_stab"
    else:
        cause = 'the basis is poorly localized. Use vertex_functions="minimal", or more layers'
    warn(
        f"{what} cannot be trusted: residuals may understate the error {factor:.2g} times or more, "
        f"as {cause}."
    )


def warn_of_rounding(system: System, function: Reals) -> None:
    """Warn if rounding may matter even beside the error of the multiscale space."""
    if EPS * system.condition > _VISIBLE_FLOOR:
        warn_of_floor(measure(system, function), _VISIBLE_FLOOR, "The solution")


def warn_of_floor(size: Size, accuracy: float, what: str) -> None:
    """Warn if a relative accuracy is less than rounding allows."""
    floor = size.relative(size.floor)
    if floor > accuracy:
        warn(
            f"{what} cannot be trusted below the rounding floor, a relative error of "
            f"about {floor:.1g}, which a direct solver has too. Lower the contrast, or take a "
            "constant offset out of the data."
        )
