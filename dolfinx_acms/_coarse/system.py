"""One operator, and its Galerkin problem in a multiscale space."""

from functools import cached_property

import numpy as np

from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base.types import Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._coarse.fixing import fixing_traces
from dolfinx_acms._coarse.matrix_free import solve_unformed
from dolfinx_acms._coarse.nullspace import Nullspace, NullTraces
from dolfinx_acms._coarse.rounding import ROUNDING_QUOTIENT, SINGULAR, Rounding
from dolfinx_acms._coarse.smoother import EdgeSolver
from dolfinx_acms._coarse.solver import add_diagonal, coarse_solver, trace_weights
from dolfinx_acms._coarse.space import CoarseSpace, is_matrix_free
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.validation import NOT_POSITIVE


class System:
    """An operator, which need not be the one that the basis was fitted to, with its solvers."""

    def __init__(
        self,
        basis: Basis,
        operator: Operator,
        nullspace: Nullspace,
        options: SolverOptions,
        earlier: CoarseSpace | None,
    ) -> None:
        self.basis = basis
        self.operator = operator
        self.nullspace = nullspace
        self.options = options
        self.skeleton = basis.skeleton
        self.is_fitted = not operator.differs_from(basis.operator).any()
        self._lift_image = (np.empty(0), np.empty(0))
        nullspace.check(operator)
        self._check_constants()
        self.null_traces = NullTraces(nullspace, operator)
        self.edges = EdgeSolver(basis, operator)
        self.coarse = CoarseSpace(basis, operator, earlier, corrected=not is_matrix_free(basis))
        self.solver = self._make_solver()
        self.rounding = Rounding(operator, self.null_traces, self.solver, self._project_roughly)

    def _check_constants(self) -> None:
        """Refuse the singular problems that can be seen without a solve."""
        skeleton = self.skeleton
        count = skeleton.broken.block_size
        held = np.bincount(skeleton.constrained % count, minlength=count)
        for each in self.operator.substructures:
            held += ~each.matrix.is_floating
        loose_pieces = sum(each.interior.null_pivots for each in self.operator.substructures)
        free_components = np.count_nonzero(skeleton.team.sum(held) == 0)
        if max(free_components, skeleton.team.sum(loose_pieces)) > len(self.nullspace):
            raise ValueError(SINGULAR)

    def _make_solver(self) -> Solver:
        coarse = self.coarse
        numbering = coarse.numbering
        rows = coarse.matrix()
        if len(self.nullspace):
            weights = _owned_weights(self.operator, coarse)
            pins = fixing_traces(self.basis, coarse.functions, self.nullspace, weights)
            rows = add_diagonal(rows, numbering.bounds[self.skeleton.team.rank], weights * pins)
        solver = coarse_solver(self.skeleton, numbering, rows, self.options, coarse.elements())
        if solver.is_singular:
            raise ValueError(SINGULAR)
        return solver

    def _solve_coarse(self, loads: Reals, roughly: bool) -> Reals:
        link = self.coarse.numbering.link
        return link.fetch(self.solver.solve(link.add_to_owners(loads), roughly=roughly))

    def project(self, partial: Reals, *, roughly: bool = False) -> Reals:
        """Return Q r = B (B' S B)^-1 B' r, for partial loads and the functions of `coarse`."""
        functions = self.coarse.functions
        return functions.multiply(
            self._solve_coarse(functions.multiply_transposed(partial), roughly)
        )

    def _project_roughly(self, partial: Reals) -> Reals:
        return self.project(partial, roughly=True)

    def with_coarse_correction(self, residuals: Reals, z: Reals, *, roughly: bool = False) -> Reals:
        """Return z + Q (r - S z), for complete loads r."""
        functions = self.coarse.functions
        loads = functions.multiply_transposed(self.skeleton.as_partial(residuals))
        loads -= self.coarse.restrict_image(z)
        return z + functions.multiply(self._solve_coarse(loads, roughly))

    def image_of_lift(self, lift: Reals) -> Reals:
        """Return S times a lift, as a partial load. The last one is remembered."""
        if self._lift_image[0] is not lift:
            image = self.operator.apply_schur(lift) if lift.any() else np.zeros_like(lift)
            self._lift_image = (lift, image)
        return self._lift_image[1]

    def galerkin(self, partial: Reals) -> Reals:
        """Return the best traces of the basis for partial loads."""
        if self.coarse.is_corrected:
            return self.project(partial)
        return solve_unformed(self.basis, self.operator, self.solver, partial)

    @cached_property
    def is_near_fitted(self) -> bool:
        """Whether the operator is so near the fitted one that the basis's theory carries over."""
        return self.operator.is_near(self.basis.operator)


def _owned_weights(operator: Operator, coarse: CoarseSpace) -> Reals:
    return coarse.numbering.link.add_to_owners(trace_weights(operator, coarse.functions))[:, 0]


def check_positive(basis: Basis) -> None:
    """Refuse the form of a basis if it gives a coarse function a negative energy."""
    team = basis.skeleton.team
    coarse = CoarseSpace(basis, basis.operator, None, corrected=not is_matrix_free(basis))
    shift = ROUNDING_QUOTIENT * _owned_weights(basis.operator, coarse)
    rows = add_diagonal(coarse.matrix(), coarse.numbering.bounds[team.rank], shift)
    if coarse_solver(basis.skeleton, coarse.numbering, rows, SolverOptions(), None).is_indefinite:
        raise ValueError(NOT_POSITIVE.format(""))
