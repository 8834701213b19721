"""Stage 4: each subdomain's matrix K^t, its interior factor, and its Schur block S^t."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.progress import SILENT, Progress
from dolfinx_acms._base.types import EPS, Ints, Reals
from dolfinx_acms._kernels import dense, sparse
from dolfinx_acms._parallel.limits import SMALLER, require_dense, require_memory
from dolfinx_acms._stages.interiors import Interiors
from dolfinx_acms._stages.skeleton import Skeleton

# Each is a share of the diagonal, well above what rounding gives.
_ASYMMETRY = 1e-10
_NEGATIVE = 1e-10
_ZERO_ROW_SUM = 100 * EPS
_LOST_ROW_SUM = 4 * EPS  # no true term this small survives the assembly

NOT_POSITIVE = "a is not positive{}. Check the signs of its coefficients and terms."


def check_rims(skeleton: Skeleton) -> None:
    """Refuse subdomains whose Schur blocks would not fit."""
    sizes = np.diff(skeleton.rim_bounds)
    widest = int(sizes.max(initial=0))
    require_dense(widest**2, f"A subdomain with {widest} dofs on its rim", SMALLER)
    require_memory(
        skeleton.team, int(sizes @ sizes), "The Schur blocks", f"{SMALLER}, or more machines"
    )


class Substructures:
    """The matrix of a form, as a sum over the subdomains. Lists go with `skeleton.rims`."""

    def __init__(
        self, skeleton: Skeleton, matrices: list[csr_array], progress: Progress = SILENT
    ) -> None:
        self.skeleton, self.matrices = skeleton, matrices
        self.diagonal = np.empty(skeleton.broken.bounds[-1])  # a broken vector
        row_sums, self._undominated = self._inspect()
        self.floats = row_sums < _ZERO_ROW_SUM  # [subdomain, component]: a constant has no energy

        places, bounds = skeleton.rim_places, skeleton.rim_bounds
        shape = (len(matrices), skeleton.size)
        pattern = csr_array((np.ones(len(places), bool), places, bounds), shape=shape)
        self.schur = BlockRows(np.diff(bounds), pattern)
        self.interiors = Interiors(skeleton, matrices, self.schur, progress)
        spans = skeleton.broken.bounds
        scales = np.maximum.reduceat(self.diagonal, spans[:-1])
        skeleton.broken.refuse(
            np.repeat(self.interiors.lowest_null_pivots < -_NEGATIVE * scales, np.diff(spans)),
            NOT_POSITIVE.format(" in the subdomain at {where}"),
        )
        for i, component in np.argwhere(row_sums < _LOST_ROW_SUM).tolist():
            self._annihilate_constant(i, component)

    def _annihilate_constant(self, i: int, component: int) -> None:
        """Make a Schur block give a constant no energy, as in exact arithmetic.

        In a uniform stiff region every row rounds alike. The sum acts as a reaction term, which
        would be most of the rounding error at high contrast.
        """
        block, dofs = self.schur[i], self.skeleton.rims[i].dofs
        constant = 1.0 * (dofs % self.skeleton.broken.block_size == component)
        block.flat[:: len(block) + 1] -= constant * (block @ constant)

    def _inspect(self) -> tuple[Reals, Ints]:
        """Fill in the diagonal, and refuse a faulty matrix.

        Returns the relative row sums, and the matrices whose diagonal does not dominate.
        """
        skeleton, broken = self.skeleton, self.skeleton.broken
        measures = np.empty((len(self.matrices), broken.block_size + 2))
        for i, (rim, matrix) in enumerate(zip(skeleton.rims, self.matrices, strict=True)):
            arrays = matrix.indptr, matrix.indices, matrix.data
            measures[i] = sparse.inspect(*arrays, broken.block_size, self.diagonal[rim.span])
        broken.refuse(
            np.isnan(self.diagonal),
            "a holds NaN or inf at {where}. Check its coefficients and the cells there.",
        )
        broken.refuse(
            np.repeat(measures[:, -1] > _ASYMMETRY, np.diff(broken.bounds)),
            "a is not symmetric in the subdomain at {where}. Leave out terms such as advection; "
            "`reduce` takes any form.",
        )
        total = self.diagonal.copy()
        total[skeleton.rim_dofs] = self.skeleton_diagonal()[skeleton.rim_places]
        total[skeleton.constrained] = 1.0
        broken.refuse(total < 0, NOT_POSITIVE.format(" at {where}"))
        broken.refuse(
            total == 0,
            "a gives no stiffness to the free dof at {where}. Make the coefficient positive there, "
            "however small, or take those cells out of the mesh.",
        )
        return measures[:, :-2], np.flatnonzero(measures[:, -2])

    def skeleton_diagonal(self) -> Reals:
        """Return the diagonal of the assembled matrix, as a trace."""
        skeleton = self.skeleton
        return skeleton.complete(skeleton.add_rims(self.diagonal[skeleton.rim_dofs]))

    def may_be_indefinite(self) -> bool:
        """Tell whether some subdomain gives a trace a negative energy. The sum may still not."""
        indefinite = False
        for i in self._undominated.tolist():  # the others are positive, by Gershgorin's theorem
            rim = self.skeleton.rims[i]
            diagonal = self.diagonal[rim.span]
            shifted = self.schur[i].copy()
            shifted.flat[:: len(shifted) + 1] += _NEGATIVE * diagonal.max()
            indefinite |= dense.eliminate(shifted, diagonal[rim.dofs]) < 0
        return self.skeleton.team.any(indefinite)

    def condense(self, load: Reals, bubble_energies: Reals | None = None) -> Reals:
        """Return T' f as a partial load, and turn the broken load f into the input of `extend`.

        `bubble_energies` receives f_I' K_II^-1 f_I for each subdomain.
        """
        energies = self.interiors.forward(load)
        if bubble_energies is not None:
            bubble_energies[:] = energies
        return self.skeleton.add_rims(load[self.skeleton.rim_dofs])

    def extend(self, trace: Reals, condensed: Reals | None = None) -> Reals:
        """Return T trace as a broken vector; plus the bubble of a condensed load, in its place."""
        function = np.zeros(len(self.diagonal)) if condensed is None else condensed
        function[self.skeleton.rim_dofs] = trace[self.skeleton.rim_places]
        self.interiors.backward(function)
        return function

    def extend_columns(self, i: int, on_rim: Reals) -> Reals:
        """Return the harmonic extensions into subdomain i of columns of values on its rim."""
        size, count = self.matrices[i].shape[0], on_rim.shape[1]
        require_dense(size * count, f"Extending {count} functions to {size} dofs", SMALLER)
        functions = np.zeros((size, count))
        functions[self.skeleton.rims[i].dofs] = on_rim
        self.interiors.extend_columns(i, functions)
        return functions

    def apply_schur(self, trace: Reals) -> Reals:
        """Return S trace as a partial load."""
        return self.skeleton.add_rims(self.schur.multiply(trace))

    def apply(self, function: Reals) -> Reals:
        """Return K u as a broken load."""
        load = np.empty_like(function)
        for rim, matrix in zip(self.skeleton.rims, self.matrices, strict=True):
            load[rim.span] = matrix @ function[rim.span]
        return load

    def without_constants(self, function: Reals) -> Reals:
        """Take from a function each subdomain's constant of no energy, which would cost digits."""
        broken = self.skeleton.broken
        values = function.reshape(-1, broken.block_size)
        weights = np.abs(self.diagonal).reshape(values.shape) + np.finfo(float).tiny
        nodes = broken.bounds // broken.block_size
        means = np.add.reduceat(weights * values, nodes[:-1]) / np.add.reduceat(weights, nodes[:-1])
        return (values - np.repeat(means * self.floats, np.diff(nodes), axis=0)).ravel()
