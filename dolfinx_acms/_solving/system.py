"""One assembled form, and its Galerkin problem in the multiscale space."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._algebra.ksp import Solver, SolverOptions
from dolfinx_acms._base.indexing import incidence
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._kernels import dense
from dolfinx_acms._solving.nullspace import Nullspace
from dolfinx_acms._stages.basis import Basis
from dolfinx_acms._stages.substructures import NOT_POSITIVE, Substructures

_SINGULAR = (
    "The problem is singular: some function has no energy, or too little for double precision at "
    "this contrast. Add a Dirichlet condition, or pass all such functions as nullspace."
)
# Rayleigh quotients against the diagonal of K. Rounding gives a null vector less than EPS.
_NULL_QUOTIENT = EPS
_ROUNDING_QUOTIENT = 1e-10


class System:
    """The substructures of a form, which need not be the one that built the basis, with solvers."""

    def __init__(
        self,
        basis: Basis,
        substructures: Substructures,
        nullspace: Nullspace,
        options: SolverOptions,
    ) -> None:
        self.basis, self.substructures, self.nullspace = basis, substructures, nullspace
        self.skeleton, self._options = basis.skeleton, options
        self.built_the_basis = substructures is basis.substructures
        self.least_eigenvalue: float | None = None  # of the preconditioned S, once it is known
        self.condition = 1.0  # of K, scaled to a unit diagonal; estimated from below
        self._lift_load = (np.empty(0), np.empty(0))
        nullspace.check(substructures)
        self._check_constants()
        self.coarse = self._solver(basis.reduce_schur(substructures), traces_only=True)
        self._check_definite()

    def _solver(self, rows: csr_array, traces_only: bool) -> Solver:
        """Return a solver for a coarse matrix, with springs on the dofs that pin the null space."""
        basis = self.basis
        if len(self.nullspace) or basis.dim > basis.num_traces:
            weights = _weights(basis, self.substructures)
            is_held = np.zeros(basis.dim, bool)
            if traces_only:  # a bubble has no energy in a piece of mesh that touches no rim
                energies = self.skeleton.team.concatenate(rows.diagonal(basis.owned.start))
                is_held[basis.num_traces :] = (energies < 10 * EPS * weights)[basis.num_traces :]
            is_held[self.nullspace.pins(basis, weights, traces_only)] = True
            rows = _add_diagonal(basis, rows, weights * is_held)
        solver = Solver(self.skeleton.team, rows, self._options)
        if solver.is_singular:
            raise ValueError(_SINGULAR)
        return solver

    def _check_constants(self) -> None:
        """Refuse the singular problems that can be seen without a solve."""
        skeleton, team = self.skeleton, self.skeleton.team
        count = skeleton.broken.block_size
        fixed = np.bincount(skeleton.constrained % count, minlength=count)
        held = team.sum(fixed + np.count_nonzero(~self.substructures.floats, axis=0))
        null = max(np.count_nonzero(held == 0), team.sum(self.substructures.interiors.null_pivots))
        if null > len(self.nullspace):
            raise ValueError(_SINGULAR)

    def _check_definite(self) -> None:
        """Take a step of inverse iteration from a random load: a null vector would dominate it."""
        if not self.coarse.is_direct:
            return
        team, diagonal = self.skeleton.team, np.abs(self.substructures.diagonal)
        load = np.sqrt(diagonal) * (np.random.default_rng(team.rank).random(len(diagonal)) - 0.5)
        load[self.skeleton.constrained] = 0.0
        self.nullspace.balance(load)
        condensed = load.copy()
        trace = self.project(self.substructures.condense(condensed))
        function = self.nullspace.remove(self.substructures.extend(trace, condensed))
        energy, size = team.sum(np.array([function @ load, function @ (diagonal * function)]))
        if (
            abs(energy)
            < (_ROUNDING_QUOTIENT if self.coarse.is_indefinite else _NULL_QUOTIENT) * size
        ):
            raise ValueError(_SINGULAR)
        if self.coarse.is_indefinite or energy < 0:
            raise ValueError(NOT_POSITIVE.format(""))
        self.condition = size / energy if energy else 1.0

    def project(self, partial: Reals) -> Reals:
        """Return Q r = B (B' S B)^-1 B' r, for a partial load."""
        return self.basis.traces.multiply(self.coarse.solve(self.basis.restrict_trace(partial)))

    def balanced(self, residual: Reals) -> Reals:
        """Return a complete load without what rounding has left of it along the null space.

        J would blow that part up on an edge that carries a whole null vector.
        """
        if not len(self.nullspace):
            return residual
        traces, loads = self._null_traces
        return residual - self.skeleton.team.sum(traces @ residual) @ loads

    @cached_property
    def _null_traces(self) -> tuple[Reals, Reals]:
        """The null vectors Z at the owned trace dofs, and (Z' D Z)^+ Z' D, with D = diag(K)."""
        skeleton = self.skeleton
        traces = np.array([skeleton.trace_of(vector) for vector in self.nullspace.vectors])
        owned, loads = traces * skeleton.owned, traces * self.substructures.skeleton_diagonal()
        return owned, np.linalg.pinv(skeleton.team.sum(owned @ loads.T), hermitian=True) @ loads

    def best_trace(self, condensed: Reals, lift: Reals) -> Reals:
        """Return the multiscale trace for a partial load T' f."""
        if self._lift_load[0] is not lift:
            self._lift_load = (lift, self.substructures.apply_schur(lift))
        return lift + self.project(condensed - self._lift_load[1])

    def solve(self, load: Reals, lift: Reals) -> Reals:
        """Return the Galerkin solution for a broken load, with the bubbles that the basis has."""
        basis, substructures = self.basis, self.substructures
        if basis.options.bubbles == "exact":
            condensed = load.copy()
            trace = self.best_trace(substructures.condense(condensed), lift)
            return self.nullspace.remove(substructures.extend(trace, condensed))
        function = basis.substructures.extend(lift)
        x = self._galerkin.solve(basis.restrict(load - substructures.apply(function)))
        return self.nullspace.remove(function + basis.expand(x))

    @cached_property
    def _galerkin(self) -> Solver:
        """The solver for P' A P."""
        if self.built_the_basis:
            return self.coarse
        return self._solver(self.basis.reduce(self.substructures.matrices), traces_only=False)

    @cached_property
    def edge_roots(self) -> BlockRows:
        """The matrix R, from traces to edge dofs, for which J = R' R inverts each S_ee."""
        skeleton, blocks = self.skeleton, self.skeleton.edge_squares()
        for i, rim in enumerate(skeleton.rims):
            blocks.add_diagonal_blocks(rim.edges, self.substructures.schur[i])
        skeleton.complete_edges(blocks)
        edge_of = np.repeat(np.arange(len(blocks.heights)), blocks.heights)
        pattern = incidence(edge_of, np.arange(len(edge_of)), (len(blocks.heights), skeleton.size))
        roots = BlockRows(blocks.heights, pattern)
        for edge in skeleton.edges:
            block, root = blocks[edge], roots[edge]
            # A spring far below any true stiffness keeps a singular block's rounding from growing.
            block.flat[:: len(block) + 1] *= 1 + 100 * EPS
            dense.eliminate(block, block.diagonal().copy())
            np.fill_diagonal(root, 1.0)
            dense.forward(block, root)
        return roots


def check_positive(basis: Basis) -> None:
    """Refuse the form of a basis if it gives a coarse function a negative energy."""
    shift = _ROUNDING_QUOTIENT * _weights(basis, basis.substructures)
    rows = _add_diagonal(basis, basis.reduce_schur(basis.substructures), shift)
    if Solver(basis.skeleton.team, rows, SolverOptions()).is_indefinite:
        raise ValueError(NOT_POSITIVE.format(""))


def _weights(basis: Basis, substructures: Substructures) -> Reals:
    """Return the size of each basis function by the diagonal of K, which is never zero."""
    skeleton, diagonal = basis.skeleton, np.abs(substructures.diagonal)
    squares = BlockRows(basis.traces.heights, basis.traces.pattern)
    np.square(basis.traces.values, out=squares.values)
    weights = np.zeros(basis.dim)
    weights[: basis.num_traces] = squares.multiply_transposed(
        skeleton.add_rims(diagonal[skeleton.rim_dofs])
    )
    for span, numbers, bubbles in basis.each_bubble_set():
        weights[numbers] = diagonal[span] @ bubbles**2
    return skeleton.team.sum(weights)


def _add_diagonal(basis: Basis, rows: csr_array, diagonal: Reals) -> csr_array:
    local = np.arange(rows.shape[0])
    entries = (diagonal[basis.owned], (local, basis.owned.start + local))
    return rows + csr_array(entries, shape=rows.shape)
