"""The solve for a block of loads: on the skeleton, and then the second pass over the fine mesh."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._basis.lift import warn_of_constants
from dolfinx_acms._coarse.galerkin import without_exact_bubbles
from dolfinx_acms._coarse.system import System
from dolfinx_acms._decomposition.loads import SplitLoads
from dolfinx_acms._iteration import accuracy
from dolfinx_acms._iteration.conjugate_gradients import ConjugateGradients
from dolfinx_acms._iteration.size import measure
from dolfinx_acms._iteration.spectrum import spectrum_of, warn_of_spectrum
from dolfinx_acms._iteration.tolerance import Start, iterate
from dolfinx_acms._kernels.measures import measure_level
from dolfinx_acms._operator.condensed import CondensedLoads
from dolfinx_acms._operator.offsets import BoundaryValues, find_offsets

_OVERFLOW = (
    "The solution overflows in the subdomain at {where}. Choose units that keep the data moderate."
)


@dataclass(frozen=True)
class Request:
    """The accuracy that a solve was asked for."""

    rtol: float | None
    max_it: int
    warn_above: float | None


class Solutions:
    """The solutions u = c + T trace + bubble for a block of loads. Making them is collective.

    `guess` is the trace of a function to iterate from, if it is better than the multiscale one.
    """

    def __init__(
        self,
        system: System,
        loads: SplitLoads,
        boundary: BoundaryValues,
        request: Request,
        guess: Reals | None = None,
    ) -> None:
        self.system = system
        self._request = request
        operator = system.operator
        self.loads = CondensedLoads(operator, loads, find_offsets(operator, boundary, loads))
        self.iterations: Ints = np.zeros(self.loads.count, np.int64)
        # By subdomain, the energy of what the solutions miss of the exact bubbles.
        self.missed_bubbles = np.zeros_like(self.loads.bubble_energies)
        self._galerkin: Reals | None = None
        if system.skeleton.team.any(boundary.values.any()):
            warn_of_constants(system.basis.options, "non-zero Dirichlet values")
        lift = system.basis.lift.trace(boundary.deviations)
        if request.rtol is None:
            self._solve_once(lift)
        else:
            self._solve_to_tolerance(lift, request.rtol, guess)

    def _measured(self, traces: Reals) -> Start:
        return Start(traces, *measure(self.system, self.loads, traces))

    def _solve_once(self, lift: Reals) -> None:
        system = self.system
        if system.basis.options.bubbles == "exact":
            self.traces = lift + system.galerkin(self.loads.partial - system.image_of_lift(lift))
        else:
            self._solve_in_basis(lift)
        start = self._measured(self.traces)
        self.sizes = start.sizes
        self._errors = np.zeros(self.loads.count)
        if self._request.warn_above is not None:
            inside = np.sqrt(system.skeleton.team.sum(self.missed_bubbles.sum(axis=0)))
            limit = self._request.warn_above
            self._errors = accuracy.checked_errors(system, self.loads, start, limit, inside)

    def _solve_in_basis(self, lift: Reals) -> None:
        system = self.system
        loads = self.loads
        bubbles = np.empty((loads.count, system.skeleton.broken.size))
        no_traces = np.zeros_like(loads.partial)
        for i, rim in enumerate(system.skeleton.rims):
            bubbles[:, rim.span] = loads.extend(i, no_traces).T
        for column, row in enumerate(bubbles):
            row[:] = without_exact_bubbles(system, loads.partial[:, [column]], row, lift)
        self._galerkin = functions = bubbles
        self.traces = system.skeleton.trace_of(functions.T)
        for i, each in enumerate(system.operator.substructures):
            missed = loads.extend(i, self.traces) - functions[:, each.rim.span].T
            self.missed_bubbles[i] = np.abs(np.sum(missed * (each.matrix.rows @ missed), axis=0))

    def _solve_to_tolerance(self, lift: Reals, rtol: float, guess: Reals | None) -> None:
        """The bubbles are exact here, whatever the basis has."""
        system = self.system
        rest = self.loads.partial - system.image_of_lift(lift)
        start = self._measured(lift + system.project(rest, roughly=True))
        if guess is not None:
            start = min(start, self._from_guess(guess, lift), key=self._estimate)
        outcome = iterate(system, self.loads, start, rtol, self._request.max_it)
        self.traces = start.traces
        self.sizes = outcome.sizes
        self.iterations = outcome.iterations
        self._errors = outcome.estimates

    def _from_guess(self, guess: Reals, lift: Reals) -> Start:
        system = self.system
        skeleton = system.skeleton
        shifted = guess[:, None] - self.loads.offsets[skeleton.components]
        traces = np.where(skeleton.is_constrained[:, None], lift, shifted)
        rest = self.loads.partial - system.operator.apply_schur(traces)
        return self._measured(traces + system.project(rest, roughly=True))

    def _estimate(self, start: Start) -> float:
        return float(ConjugateGradients(self.system, start.traces, start.residuals).estimates[0])

    def fill(self, vectors: Sequence[Reals]) -> None:
        """Put the solutions into fine vectors. It can be called once."""
        system = self.system
        skeleton = system.skeleton
        levels = np.empty((len(skeleton.rims), self.loads.count))
        peaks = np.zeros((1, self.loads.count))
        skeleton.broken.transfer.to_fine(self._blocks(levels, peaks), vectors)
        self._galerkin = None
        overflowing = skeleton.broken.bounds[:-1][~np.isfinite(levels).all(axis=1)]
        skeleton.broken.raise_at(overflowing, _OVERFLOW)
        self.sizes = self.sizes.with_interiors(levels, skeleton.team.max(peaks[0]))
        for vector in vectors:
            system.nullspace.remove(vector)

    def _blocks(self, levels: Reals, peaks: Reals) -> Iterator[Reals]:
        """Yield the solutions on each subdomain, and measure u - c on the way."""
        offsets = self.loads.offsets
        is_shifted = offsets.any()
        for i, each in enumerate(self.system.operator.substructures):
            if self._galerkin is None:
                block = self.loads.extend(i, self.traces, in_place=True)
            else:
                block = np.ascontiguousarray(self._galerkin[:, each.rim.span].T)
            measure_level(block, each.stiffness, levels[i : i + 1], peaks)
            if is_shifted:
                block.reshape(-1, *offsets.shape)[:] += offsets
            yield block

    def warn(self) -> None:
        """Issue the warnings that the solutions call for."""
        system = self.system
        request = self._request
        accuracy.warn_of_range(self.sizes)
        if request.rtol is None:
            accuracy.warn_of_floor(self.sizes, self._errors, accuracy.VISIBLE_FLOOR, "The solution")
            if request.warn_above is not None:
                accuracy.warn_of_error(
                    system, self.sizes.relative(self._errors), request.warn_above
                )
            return
        what = f"rtol={request.rtol:g}"
        spectrum = spectrum_of(system)
        if not spectrum.is_certain and not self.sizes.is_at_rest(self._errors).all():
            warn_of_spectrum(system, spectrum.least, what)
        accuracy.warn_of_floor(self.sizes, self._errors, request.rtol, what)
