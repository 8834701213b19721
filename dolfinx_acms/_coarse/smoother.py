"""J, which inverts the block S_ee of each edge: the smoother of CG, and the error estimate."""

import numpy as np

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._basis.edge_energies import zero_extension_energies
from dolfinx_acms._kernels import dense, edge_blocks
from dolfinx_acms._operator.operator import Operator


class EdgeSolver:
    """J = R' R, with a square root R for each held edge. Making it is collective."""

    def __init__(self, basis: Basis, operator: Operator) -> None:
        self._skeleton = skeleton = basis.skeleton
        # Without a mass term the modes are S_ee-orthonormal, and so are a root themselves.
        fitted = basis.operator if basis.options.target is None else None
        edges = skeleton.parts.edges_of(operator.differs_from(fitted))
        self._roots: Blocks = basis.modes.vectors
        if not edges.any():
            return
        blocks = zero_extension_energies(operator, edges)
        self._roots = skeleton.edge_squares()
        self._roots.copy_from(basis.modes.vectors, ~edges)
        for edge in skeleton.held_parts(edges):
            block = blocks[edge]
            # A shift far below any true stiffness keeps a singular block's rounding from growing.
            block.flat[:: len(block) + 1] *= 1 + 100 * EPS
            dense.eliminate(block, block.diagonal().copy())
            np.fill_diagonal(self._roots[edge], 1.0)
            dense.forward(block, self._roots[edge])

    def apply(self, residuals: Reals) -> Reals:
        """Return J r, for complete loads."""
        roots = self._roots
        result = np.zeros_like(residuals)
        edge_blocks.multiply_gram(roots.heights, roots.starts, roots.values, residuals, result)
        return result

    def white_noise(self) -> Reals:
        """Return a random complete load that weighs all of J's directions alike."""
        skeleton = self._skeleton
        random = np.random.default_rng(skeleton.team.rank)
        load = np.zeros((skeleton.size, 1))
        for edge in skeleton.owned_parts(skeleton.parts.is_edge):
            root = self._roots[edge]
            is_regular = root.any(axis=1)
            noise = random.standard_normal(len(root)) * is_regular
            load[skeleton.rows_of(edge), 0] = np.linalg.solve(root + np.diag(~is_regular), noise)
        return skeleton.complete(load)
