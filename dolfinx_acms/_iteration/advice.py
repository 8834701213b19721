"""The warnings of a solve that is less accurate than its user may think, with their remedies."""

import math

from dolfinx_acms._base.errors import warn
from dolfinx_acms._iteration.spectrum import TRUSTED_FACTOR
from dolfinx_acms._iteration.system import System


def warn_of_rounding(system: System, floor: float, what: str) -> None:
    """Warn that a relative accuracy is less than rounding allows."""
    if system.coarse.is_shifted:
        warn(
            f"{what} cannot be trusted below the rounding floor: some motion has no energy, or too "
            "little for double precision, as at a hinge or in a very thin body. Its amplitude is "
            "in doubt, with a direct solver too."
        )
    else:
        warn(
            f"{what} cannot be trusted below the rounding floor, a relative error of about "
            f"{floor:.1g}, which a direct solver has too. Lower the contrast "
            "or the slenderness, or take a constant offset out of the data."
        )


def warn_of_error(system: System, error: float, warn_above: float) -> None:
    """Warn that a multiscale solution is further off than the user allows."""
    if system.is_fitted:
        remedy = "Give rtol, or name this load in the sources of the space"
        if system.basis.options.lost_smooth_sources:
            remedy = (
                "The space has no source modes, because giving subdomains, alpha_stab or target "
                'turns them off: pass sources="smooth". Or else give rtol, or name this load in '
                "sources"
            )
    else:
        remedy = (
            "The space was fitted to another form, or to earlier values of this one: call its "
            "update(), or give rtol"
        )
    warn(
        f"The multiscale solution has an estimated relative error of {error:.1%}, above "
        f"warn_above={warn_above:g}. {remedy}."
    )


def warn_of_spectrum(system: System, what: str) -> None:
    """Warn if the preconditioned matrix has so small an eigenvalue that errors can hide."""
    factor = 1 / math.sqrt(system.spectrum.least)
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
