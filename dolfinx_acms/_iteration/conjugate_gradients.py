"""Conjugate gradients for S trace = load, on a block of columns."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._operator.operator import Operator


class ConjugateGradients:
    """Improves traces in place, each on its own, given their complete residuals r.

    The preconditioner has two stages, z = correct(r, smooth(r)), of which the first also estimates
    the error. The directions are made conjugate explicitly, so the second may be inexact.
    """

    def __init__(
        self,
        operator: Operator,
        traces: Reals,
        residuals: Reals,
        smooth: Callable[[Reals], Reals],
        correct: Callable[[Reals, Reals], Reals] = lambda _, smoothed: smoothed,
    ) -> None:
        self._operator = operator
        self._smooth = smooth
        self._correct = correct
        self.traces = traces
        count = traces.shape[1]
        self._directions = self._images = np.zeros((len(traces), 1))
        self._curvatures = np.ones(count)
        self._lengths: list[Reals] = []
        self._ratios: list[Reals] = []
        self.iterations = np.zeros(count, np.int64)
        self.travelled = np.zeros(count)  # the energy of all steps so far
        self.has_broken_down = np.zeros(count, bool)  # by rounding, or an indefinite form
        self._take_residuals(residuals)

    def _take_residuals(self, residuals: Reals) -> None:
        self.residuals = residuals
        self.smoothed = self._smooth(residuals)
        self.estimates = np.sqrt(np.abs(self._operator.skeleton.dots(residuals, self.smoothed)))

    def step(self, is_active: Mask) -> None:
        """Take a step in the marked columns. It takes one product by S."""
        skeleton = self._operator.skeleton
        z = self._correct(self.residuals, self.smoothed)
        images = skeleton.complete(self._operator.apply_schur(z))
        others = (self.residuals, images, np.broadcast_to(self._images, z.shape))
        slopes, energies, overlaps = skeleton.team.sum([skeleton.local_dots(z, x) for x in others])
        ratios = -overlaps / self._curvatures
        curvatures = energies + ratios * overlaps
        self.has_broken_down |= is_active & ~((slopes > 0) & (curvatures > 0))
        is_active = is_active & ~self.has_broken_down
        self._curvatures = np.where(is_active, curvatures, np.inf)
        lengths = np.where(is_active, slopes, 0.0) / self._curvatures

        z += ratios * self._directions
        images += ratios * self._images
        self._directions = z
        self._images = images
        self.traces += lengths * z
        self._take_residuals(self.residuals - lengths * images)
        self._lengths.append(lengths)
        self._ratios.append(ratios)
        self.iterations += is_active
        self.travelled += lengths * slopes

    def least_ritz_values(self, is_wanted: Mask) -> Reals:
        """Return `least_ritz_value` for the marked columns, and 1 for the others."""
        return np.array(
            [self.least_ritz_value(j) if wanted else 1.0 for j, wanted in enumerate(is_wanted)]
        )

    def least_ritz_value(self, column: int) -> float:
        """Return the least eigenvalue of the preconditioned S that a column has seen, up to 1."""
        steps = [k for k, lengths in enumerate(self._lengths) if lengths[column]]
        if not steps:
            return 1.0
        inverses = 1 / np.array([self._lengths[k][column] for k in steps])
        ratios = np.abs([self._ratios[k][column] for k in steps[1:]])
        diagonal = inverses + np.append(0.0, ratios * inverses[:-1])
        beside = np.sqrt(ratios) * inverses[:-1]
        least = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0]
        return float(np.clip(least, np.finfo(float).eps ** 2, 1.0))
