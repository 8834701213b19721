"""The Galerkin problem B' S B x = B' r where that matrix is too wide to form.

Conjugate gradients apply it, and the matrix of the start functions preconditions them.
"""

import numpy as np

from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._operator.operator import Operator

_TOLERANCE = 1e-9
_STEPS = 200


def solve_unformed(basis: Basis, operator: Operator, solver: Solver, partial: Reals) -> Reals:
    """Return B x for each column of partial loads r. Collective."""
    link = basis.trace_numbering.link

    def restrict(loads: Reals) -> Reals:
        return link.add_to_owners(basis.traces.multiply_transposed(loads))

    def dots(a: Reals, b: Reals) -> Reals:
        return basis.skeleton.team.sum(np.sum(a * b, axis=0))

    traces = np.zeros_like(partial)
    residuals = restrict(partial)
    directions = solver.solve(residuals)
    squares = dots(residuals, directions)
    goals = _TOLERANCE**2 * squares
    for _ in range(_STEPS):
        is_active = squares > goals
        if not is_active.any():
            return traces
        shapes = basis.traces.multiply(link.fetch(directions))
        images = restrict(operator.apply_schur(shapes))
        lengths = _quotients(squares, dots(directions, images), is_active)
        traces += lengths * shapes
        residuals -= lengths * images
        preconditioned = solver.solve(residuals)
        previous = squares
        squares = dots(residuals, preconditioned)
        directions = preconditioned + _quotients(squares, previous, is_active) * directions
    raise ConvergenceError("The coarse problem did not converge. Give rtol, or use layers=0.")


def _quotients(a: Reals, b: Reals, is_active: Mask) -> Reals:
    """Return a / b, but 0 for the columns that are done."""
    return np.divide(a, b, out=np.zeros_like(a), where=is_active)
