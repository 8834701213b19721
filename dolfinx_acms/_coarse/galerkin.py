"""The Galerkin problem P' A P, for a basis that has no exact bubbles."""

from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._base.types import Reals
from dolfinx_acms._coarse import matrices as coarse_matrices
from dolfinx_acms._coarse.fixing import fixing_functions
from dolfinx_acms._coarse.rounding import SINGULAR
from dolfinx_acms._coarse.solver import add_diagonal, coarse_solver, trace_weights
from dolfinx_acms._coarse.system import System

_solvers: WeakKeyDictionary[System, Solver] = WeakKeyDictionary()


def without_exact_bubbles(system: System, partial: Reals, bubble: Reals, lift: Reals) -> Reals:
    """Return the Galerkin solution as a broken vector, for a load that is given in two parts.

    These are the partial load T' f, and the exact bubble, whose image is the rest of f.
    """
    basis = system.basis
    link = basis.numbering.link
    function = basis.operator.extend(lift)
    load = basis.restrict(system.operator.apply(bubble - function))
    load[: basis.trace_numbering.size] += basis.traces.multiply_transposed(partial)
    if system not in _solvers:
        _solvers[system] = _make_solver(system)
    return function + basis.expand(link.fetch(_solvers[system].solve(link.add_to_owners(load))))


def _make_solver(system: System) -> Solver:
    basis = system.basis
    numbering = basis.numbering
    if system.is_fitted and system.coarse.is_corrected and numbering is basis.trace_numbering:
        return system.solver
    if system.is_fitted:
        rows = coarse_matrices.reduce_fitted(basis, numbering.bounds)
    else:
        matrices = [each.matrix.rows for each in system.operator.substructures]
        rows = coarse_matrices.reduce_matrices(basis, matrices, numbering.bounds)
    if len(system.nullspace):
        weights = _weights(system)
        pins = fixing_functions(basis, system.nullspace, weights)
        rows = add_diagonal(rows, numbering.bounds[system.skeleton.team.rank], weights * pins)
    solver = coarse_solver(system.skeleton, numbering, rows, system.options, None)
    if solver.is_singular:
        raise ValueError(SINGULAR)
    return solver


def _weights(system: System) -> Reals:
    """Return the size of each owned function by the diagonal of K."""
    basis = system.basis
    weights = np.zeros((basis.numbering.size, 1))
    weights[: basis.trace_numbering.size] = trace_weights(system.operator, basis.traces)
    for i, each in enumerate(system.operator.substructures):
        weights[basis.bubble_rows(i), 0] = each.stiffness @ basis.bubbles[i].functions ** 2
    return basis.numbering.link.add_to_owners(weights)[:, 0]
