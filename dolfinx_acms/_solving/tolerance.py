"""Solve to a tolerance: iterate from the multiscale solution towards the fine one."""

import math

from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.types import Reals
from dolfinx_acms._solving.conjugate_gradients import least_eigenvalue, steps
from dolfinx_acms._solving.estimate import warn_of_floor, warn_of_spectrum
from dolfinx_acms._solving.rounding import measure
from dolfinx_acms._solving.system import System


def solve_to_tolerance(
    system: System, load: Reals, lift: Reals, rtol: float, max_it: int
) -> tuple[Reals, int]:
    """Return a broken function whose relative error is below `rtol`, and the iterations taken.

    The bubbles are exact here, whatever the basis has.
    """
    substructures = system.substructures
    condensed = load.copy()
    partial = substructures.condense(condensed)
    trace = system.best_trace(partial, lift)
    residual = system.skeleton.complete(partial - substructures.apply_schur(trace))

    least, norm = least_eigenvalue(system), math.inf
    for iterations, (estimate, ritz) in enumerate(steps(system, trace, residual)):
        least = min(least, ritz)
        error = estimate / math.sqrt(least)
        if error <= rtol * norm:  # a norm costs sweeps, so it is renewed only when it may decide
            function = system.nullspace.remove(substructures.extend(trace, condensed.copy()))
            size = measure(system, function)
            if size.relative(error) <= rtol or not size.relative(estimate):
                if size.relative(size.norm):
                    warn_of_spectrum(system, least, f"rtol={rtol:g}")
                warn_of_floor(size, rtol, f"rtol={rtol:g}")
                return function, iterations
            norm = max(size.norm, estimate)
        if iterations == max_it:
            remedy = "Raise max_it or rtol, or build the space for this form with a low alpha_stab."
            break
    else:
        remedy = "CG broke down: a is not positive, or rtol is below the rounding floor."
    raise ConvergenceError(
        f"rtol={rtol:g} was not reached: after {iterations} iterations the relative error may be "
        f"{error / norm:.2g}. {remedy}"
    )
