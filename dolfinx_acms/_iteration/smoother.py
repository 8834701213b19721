"""J, which inverts the block S_ee of each edge: the smoother of CG, and the error estimate."""

from dataclasses import dataclass

import numpy as np

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._kernels import dense, edge_blocks
from dolfinx_acms._modes.edge_energies import zero_extension_energies
from dolfinx_acms._operator.operator import Operator


@dataclass(frozen=True)
class Smoother:
    """J = R' R, with a square root R for each held edge."""

    skeleton: Skeleton
    roots: Blocks

    def apply(self, residuals: Reals) -> Reals:
        """Return J r, for complete loads."""
        roots = self.roots
        result = np.zeros_like(residuals)
        edge_blocks.multiply_gram(roots.heights, roots.starts, roots.values, residuals, result)
        return result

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


def invert_edges(basis: Basis, operator: Operator) -> Smoother:
    """Return J for an operator. Collective."""
    skeleton = basis.skeleton
    # Without a mass term the modes are S_ee-orthonormal, and so are a root themselves.
    fitted = basis.operator if basis.options.target is None else None
    edges = skeleton.parts.edges_of(operator.differs_from(fitted))
    if not edges.any():
        return Smoother(skeleton, basis.modes.vectors)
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
    return Smoother(skeleton, roots)
