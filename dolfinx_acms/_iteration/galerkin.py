"""The multiscale solution: the Galerkin problem of a basis, in its three kinds."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array

from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.types import Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._coarse import matrices
from dolfinx_acms._coarse.problem import CoarseProblem
from dolfinx_acms._coarse.solver import coarse_solver
from dolfinx_acms._iteration.conjugate_gradients import ConjugateGradients
from dolfinx_acms._operator.condensed import CondensedLoads, Lifted
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._operator.validation import SINGULAR

_TOLERANCE = 1e-9  # of a matrix-free solve
_STEPS = 200


class Multiscale(NamedTuple):
    """Galerkin solutions. Unless their bubbles are exact, they also come as broken rows."""

    traces: Reals
    functions: Reals | None = None


class Galerkin(Protocol):
    """Finds the best functions that a basis has."""

    def solve(self, loads: CondensedLoads, lifted: Lifted) -> Multiscale:
        """Return the solutions for a block of loads. Collective."""


@dataclass(frozen=True)
class _Formed:
    """B' S B is the coarse matrix."""

    coarse: CoarseProblem

    def solve(self, loads: CondensedLoads, lifted: Lifted) -> Multiscale:
        return Multiscale(lifted.traces + self.coarse.project(lifted.partial))


@dataclass(frozen=True)
class _MatrixFree:
    """B' S B is too dense to form. CG applies it, and the start functions' matrix preconditions."""

    basis: Basis
    coarse: CoarseProblem

    def _precondition(self, residuals: Reals) -> Reals:
        traces = self.basis.traces
        loads = traces.multiply_transposed(self.basis.skeleton.as_partial(residuals))
        return traces.multiply(self.coarse.solve(loads))

    def solve(self, loads: CondensedLoads, lifted: Lifted) -> Multiscale:
        residuals = self.basis.skeleton.complete(lifted.partial.copy())
        cg = ConjugateGradients(loads.operator, lifted.traces.copy(), residuals, self._precondition)
        goals = _TOLERANCE * cg.estimates
        for _ in range(_STEPS):
            is_active = (cg.estimates > goals) & ~cg.has_broken_down
            if not is_active.any():
                return Multiscale(cg.traces)
            cg.step(is_active)
        raise ConvergenceError("The coarse problem did not converge. Give rtol, or use layers=0.")


@dataclass(frozen=True)
class _WithoutExactBubbles:
    """The matrix is P' A P, with the spectral bubbles if there are any."""

    basis: Basis
    solver: Solver

    def solve(self, loads: CondensedLoads, lifted: Lifted) -> Multiscale:
        basis = self.basis
        link = basis.numbering.link
        functions = np.empty((loads.count, basis.skeleton.broken.size))
        no_traces = np.zeros_like(loads.partial)
        for i, rim in enumerate(basis.skeleton.rims):
            functions[:, rim.span] = loads.extend(i, no_traces).T
        # A load has two parts: T' f on the skeleton, and the image of its exact bubble.
        for column, bubble in enumerate(functions):
            lift = basis.operator.extend(lifted.traces[:, [column]])
            load = basis.restrict(loads.operator.apply(bubble - lift))
            on_skeleton = basis.traces.multiply_transposed(loads.partial[:, [column]])
            load[: basis.trace_numbering.size] += on_skeleton
            x = link.fetch(self.solver.solve(link.add_to_owners(load)))
            functions[column] = lift + basis.expand(x)
        return Multiscale(basis.skeleton.trace_of(functions.T), functions)


def galerkin_problem(
    basis: Basis, operator: Operator, coarse: CoarseProblem, options: SolverOptions
) -> Galerkin:
    """Return the kind that a basis calls for. Collective."""
    is_formed = coarse.space.is_corrected
    if basis.options.bubbles == "exact":
        return _Formed(coarse) if is_formed else _MatrixFree(basis, coarse)
    numbering = basis.numbering
    if not operator.has_matrices_of(basis.operator):
        blocks = [_with_springs(each) for each in operator.substructures]
        rows = matrices.reduce_matrices(basis, blocks, numbering.bounds)
    elif is_formed and numbering is basis.trace_numbering:
        return _WithoutExactBubbles(basis, coarse.solver)
    else:
        rows = matrices.reduce_fitted(basis, operator, numbering.bounds)
    solver = coarse_solver(basis.skeleton, numbering, rows, options, None)
    if solver.is_singular:
        raise ValueError(SINGULAR.format(""))
    return _WithoutExactBubbles(basis, solver)


def _with_springs(each: Substructure) -> csr_array:
    if each.springs is None:
        return each.matrix.rows
    diagonal = np.zeros(len(each.stiffness))
    diagonal[each.rim.dofs] = each.springs
    return csr_array(each.matrix.rows + diags_array(diagonal))
