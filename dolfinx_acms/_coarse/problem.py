"""The coarse problem B' S B x = B' r, and with it the projection Q = B (B' S B)^-1 B'."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base.types import Array, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._coarse.solver import add_diagonal, coarse_solver, trace_weights
from dolfinx_acms._coarse.space import CoarseSpace, coarse_space
from dolfinx_acms._kernels.products import add_rows, times
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.validation import NOT_POSITIVE
from dolfinx_acms._parallel.threads import for_each

# Shares of the diagonal of K, which are added in turn while the matrix is singular to rounding.
SHIFTS = (0.0, 1e-13, 1e-10)


@dataclass(frozen=True)
class CoarseProblem:
    """The solver for B' S B, or for that matrix with a shift. Methods are collective."""

    space: CoarseSpace
    operator: Operator
    solver: Solver
    is_shifted: bool
    takes_single: bool = False  # whether an iteration can bear S B in single precision

    @property
    def is_exact(self) -> bool:
        """Whether Q is a projection, to rounding."""
        return self.solver.is_direct and not self.is_shifted

    def solve(self, loads: Reals, *, roughly: bool = False) -> Reals:
        """Return coarse vectors, for this rank's terms of coarse loads."""
        link = self.space.numbering.link
        return link.fetch(self.solver.solve(link.add_to_owners(loads), roughly=roughly))

    def project(self, partial: Reals, *, roughly: bool = False) -> Reals:
        """Return Q r, for partial loads. `roughly` lets an iterative solver stop early."""
        functions = self.space.functions
        return functions.multiply(
            self.solve(functions.multiply_transposed(partial), roughly=roughly)
        )

    def correct(self, residuals: Reals, z: Reals, *, roughly: bool = True) -> Reals:
        """Return z + Q (r - S z), for complete loads r."""
        space = self.space
        images = space.images(in_single=roughly and self.takes_single)
        partial = space.skeleton.as_partial(residuals)
        if lacking := [i for i, each in enumerate(images) if each is None]:
            partial = partial - self.operator.apply_schur(z, lacking)
        loads = space.functions.multiply_transposed(partial) - self._restrict(images, z)
        return z + space.functions.multiply(self.solve(loads, roughly=roughly))

    def _restrict(self, images: list[Array | None], z: Reals) -> Reals:
        """Return the terms of B' S z of the subdomains that keep their (S^t B)'."""
        skeleton, supports = self.space.skeleton, self.space.supports
        on_rims = skeleton.on_rims(z)
        terms = np.zeros((supports.nnz, z.shape[1]))
        bounds = supports.indptr.tolist()

        def multiply(i: int) -> None:
            if (image := images[i]) is not None:
                terms[bounds[i] : bounds[i + 1]] = times(image, on_rims[skeleton.rims[i].rows])

        for_each(skeleton.team, multiply, range(len(images)))
        loads = np.zeros((self.space.numbering.size, z.shape[1]))
        add_rows(loads, supports.indices.astype(np.int64), terms)
        return loads

    def leftover(self, residuals: Reals) -> tuple[Reals, Reals]:
        """Return Q r, which an inexact solve has left in complete residuals, and its norms."""
        skeleton = self.space.skeleton
        corrections = self.project(skeleton.as_partial(residuals), roughly=True)
        return corrections, np.sqrt(np.abs(skeleton.dots(residuals, corrections)))


def factor_coarse(
    space: CoarseSpace, operator: Operator, options: SolverOptions, shift: float
) -> CoarseProblem | None:
    """Return the coarse problem with a shift, or None if a pivot is not positive. Collective."""
    rows = _shifted(space, operator, shift) if shift else space.matrix()
    solver = coarse_solver(space.skeleton, space.numbering, rows, options, space.elements())
    if solver.is_singular or solver.is_indefinite:
        return None
    return CoarseProblem(space, operator, solver, is_shifted=shift > 0)


def check_positive(basis: Basis) -> None:
    """Refuse the form of a basis if it gives a coarse function a negative energy. Collective."""
    space = coarse_space(basis, basis.operator, None)
    rows = _shifted(space, basis.operator, SHIFTS[-1])
    if coarse_solver(basis.skeleton, space.numbering, rows, SolverOptions(), None).is_indefinite:
        raise ValueError(NOT_POSITIVE.format(""))


def _shifted(space: CoarseSpace, operator: Operator, shift: float) -> csr_array:
    numbering = space.numbering
    weights = numbering.link.add_to_owners(trace_weights(operator, space.functions))[:, 0]
    return add_diagonal(space.matrix(), numbering.bounds[space.skeleton.team.rank], shift * weights)
