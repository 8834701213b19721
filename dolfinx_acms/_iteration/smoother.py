"""J, which inverts the block S_ee of each edge: the smoother of CG, and the error estimate."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.types import EPS, Mask, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._kernels import dense, edge_blocks
from dolfinx_acms._modes.edge_energies import zero_extension_energies
from dolfinx_acms._modes.lines import add_couplings
from dolfinx_acms._operator.operator import Operator

_POWER_STEPS = 3
_STRONG = 3.0


@dataclass(frozen=True)
class Smoother:
    """J = R' R, with a square root R for each held edge."""

    skeleton: Skeleton
    roots: Blocks
    couplings: csr_array | None  # this rank's term of C, from the lines to the faces

    def apply(self, residuals: Reals) -> Reals:
        """Return J r, for complete loads."""
        return self._add(np.zeros_like(residuals), self.skeleton.parts.is_edge, residuals)

    def sweep(self, residuals: Reals) -> Reals:
        """Do better by symmetric Gauss-Seidel, if there is a C: lines, faces, lines. Collective."""
        if self.couplings is None:
            return self.apply(residuals)
        complete, parts = self.skeleton.complete, self.skeleton.parts
        is_line = parts.is_edge & ~parts.is_face
        z = self._add(np.zeros_like(residuals), is_line, residuals)
        self._add(z, parts.is_face, residuals - complete(self.couplings @ z))
        return self._add(z, is_line, -complete(self.couplings.T @ z))

    def _add(self, z: Reals, edges: Mask, residuals: Reals) -> Reals:
        layout = (self.skeleton.bounds, self.roots.starts, self.roots.values)
        edge_blocks.multiply_gram(*layout, np.flatnonzero(edges), residuals, z)
        return z

    def white_noise(self) -> Reals:
        """Return a random complete load that weighs all of J's directions alike."""
        skeleton = self.skeleton
        random = np.random.default_rng(skeleton.team.rank)
        load = np.zeros((skeleton.size, 1))
        for edge in skeleton.owned_parts(skeleton.parts.is_edge):
            root = self.roots[edge]
            is_regular = root.any(axis=1)
            noise = random.standard_normal(len(root)) * is_regular
            load[skeleton.rows_of(edge), 0] = np.linalg.solve(root + np.diag(~is_regular), noise)
        return skeleton.complete(load)


def make_smoother(basis: Basis, operator: Operator) -> Smoother:
    """Return J for an operator, with C if the basis has one that will do. Collective."""
    jacobi = Smoother(basis.skeleton, _invert_edges(basis, operator), None)
    if not basis.options.sweeps_lines:
        return jacobi
    terms = [each.to_lines for each in basis.couplings.values() if each.to_lines]
    couplings = add_couplings(basis.skeleton, terms)
    is_weak = _are_weak(jacobi, couplings, operator)
    return Smoother(basis.skeleton, jacobi.roots, couplings) if is_weak else jacobi


def _are_weak(jacobi: Smoother, couplings: csr_array, operator: Operator) -> bool:
    """Look for an eigenvalue of J C' J C far above 1, which the whole of S would not have.

    In long, thin cells the entries that C leaves out cancel those that it has.
    """
    skeleton = jacobi.skeleton
    noise = np.random.default_rng(skeleton.team.rank).standard_normal((skeleton.size, 1))
    load = skeleton.complete(noise) * np.sqrt(np.abs(operator.skeleton_diagonal()))
    energies = []
    for factor in (couplings, couplings.T) * _POWER_STEPS:
        z = jacobi.apply(load)
        energies.append(skeleton.dots(load, z)[0])
        load = skeleton.complete(factor @ z)
    return bool(energies[-1] <= _STRONG * energies[-2])


def _invert_edges(basis: Basis, operator: Operator) -> Blocks:
    skeleton = basis.skeleton
    # Without a mass term the modes are S_ee-orthonormal, and so are a root themselves.
    fitted = basis.operator if basis.options.target is None else None
    edges = skeleton.parts.edges_of(operator.differs_from(fitted))
    if not edges.any():
        return basis.modes.vectors
    blocks = zero_extension_energies(operator, edges)
    roots = skeleton.edge_squares()
    roots.copy_from(basis.modes.vectors, ~edges)
    for edge in skeleton.held_parts(edges):
        block = blocks[edge]
        # A shift far below any true stiffness keeps a singular block's rounding from growing.
        block.flat[:: len(block) + 1] *= 1 + 100 * EPS
        dense.eliminate(block, block.diagonal().copy())
        np.fill_diagonal(roots[edge], 1.0)
        dense.forward(block, roots[edge])
    return roots
