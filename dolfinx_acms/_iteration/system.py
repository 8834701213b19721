"""An operator and a basis, with all that a solve needs of the pair."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._coarse.problem import SHIFTS, CoarseProblem, factor_coarse
from dolfinx_acms._coarse.rounding import Rounding, measure_rounding
from dolfinx_acms._coarse.space import CoarseSpace, coarse_space
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._decomposition.transfer import broken_loads
from dolfinx_acms._iteration.conjugate_gradients import ConjugateGradients
from dolfinx_acms._iteration.galerkin import Galerkin, galerkin_problem
from dolfinx_acms._iteration.smoother import Smoother, make_smoother
from dolfinx_acms._iteration.spectrum import Spectrum, find_spectrum
from dolfinx_acms._operator.boundary_values import BoundaryValues
from dolfinx_acms._operator.free_motions import FreeMotions
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.validation import NOT_POSITIVE

_NULL_QUOTIENT = EPS / 4  # an energy, against the diagonal of K, that a null vector may have
# An error in S B grows by the root of the least such energy's inverse: here to 2% of a step.
_SINGLE_QUOTIENT = 1e-11


@dataclass(frozen=True, eq=False)
class System:
    """The operator need not be the one that the basis was fitted to. All is collective."""

    basis: Basis
    operator: Operator  # with its springs
    sign: float  # of the form
    free: FreeMotions
    smoother: Smoother
    coarse: CoarseProblem
    rounding: Rounding
    options: SolverOptions
    _last_lift: list[Reals] = field(default_factory=list)  # and S times it

    @property
    def skeleton(self) -> Skeleton:
        """The skeleton."""
        return self.basis.skeleton

    @cached_property
    def is_fitted(self) -> bool:
        """Whether the basis was fitted to these matrices."""
        return self.operator.has_matrices_of(self.basis.operator)

    @cached_property
    def is_near_fitted(self) -> bool:
        """Whether it was fitted to matrices so near that its theory carries over."""
        return self.is_fitted or self.operator.is_near(self.basis.operator)

    @cached_property
    def galerkin(self) -> Galerkin:
        """The problem of the multiscale solution."""
        galerkin = galerkin_problem(self.basis, self.operator, self.coarse, self.options)
        self.skeleton.team.agree()
        return galerkin

    @cached_property
    def spectrum(self) -> Spectrum:
        """How far the estimate may understate an error."""
        return find_spectrum(
            self.basis, self._on_noise, is_fitted=self.is_fitted, is_near=self.is_near_fitted
        )

    @property
    def preconditioner(self) -> tuple[Callable[[Reals], Reals], Callable[[Reals, Reals], Reals]]:
        """The two stages that `ConjugateGradients` takes, for residuals orthogonal to B."""
        return self.smoother.sweep, self.coarse.correct

    def lift(self, boundary: BoundaryValues) -> tuple[Reals, Reals]:
        """Return the trace that carries Dirichlet values, and S times it."""
        lift = self.basis.lift.trace(boundary.deviations)
        if not self._last_lift or self._last_lift[0] is not lift:
            image = self.operator.apply_schur(lift) if lift.any() else np.zeros_like(lift)
            self._last_lift[:] = lift, image
        return lift, self._last_lift[1]

    def _on_noise(self) -> ConjugateGradients:
        skeleton = self.skeleton
        load = skeleton.as_partial(self.smoother.white_noise())
        if not self.free.is_empty and not self.basis.options.takes_springs:
            load = self._balanced(load)
        trace = self.coarse.project(load)
        residual = skeleton.complete(load - self.operator.apply_schur(trace))
        return ConjugateGradients(self.operator, trace, residual, *self.preconditioner)

    def _balanced(self, partial: Reals) -> Reals:
        skeleton = self.skeleton
        on_rims = np.zeros(skeleton.broken.size)
        on_rims[skeleton.rim_dofs] = skeleton.complete(partial.copy())[skeleton.rim_trace_rows, 0]
        fine = self.free.balanced(skeleton.broken.fine_vector(on_rims), None)
        return self.operator.condense(broken_loads(skeleton, "The noise", [fine])[0][:, 0])


def make_system(
    basis: Basis,
    operator: Operator,
    sign: float,
    free: FreeMotions,
    options: SolverOptions,
    earlier: CoarseSpace | None,
) -> System:
    """Make the smoother and the coarse solver, and refuse a form that is not positive.

    A motion that has no energy, and is no free motion of a piece, shows here: a hinge across
    subdomains, for one. The coarse matrix then gets a shift, and every solve warns.
    """
    smoother = make_smoother(basis, operator)
    space = coarse_space(basis, operator, earlier)
    for shift in SHIFTS:
        if coarse := factor_coarse(space, operator, options, shift):
            rounding = measure_rounding(operator, coarse, free.enclosing)
            if rounding.least_quotient > (0 if shift else _NULL_QUOTIENT):
                coarse = replace(coarse, takes_single=rounding.least_quotient > _SINGLE_QUOTIENT)
                return System(basis, operator, sign, free, smoother, coarse, rounding, options)
    raise ValueError(NOT_POSITIVE.format(""))
