"""One subdomain's interior factor and Schur block S^t. It never changes, so operators share it."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._decomposition.ordering import Ordering
from dolfinx_acms._decomposition.skeleton import Rim
from dolfinx_acms._kernels import dense, lanes, packed
from dolfinx_acms._kernels.measures import measure_energy, measure_level, subtract_means
from dolfinx_acms._kernels.products import product
from dolfinx_acms._operator.interior import BareFactor, Workspace, factor_interior, schur_block
from dolfinx_acms._operator.subdomain_matrix import SubdomainMatrix
from dolfinx_acms._parallel.limits import SMALLER, require_dense

NEAR = 1.5  # a Schur block is near another if no energy differs by more than this factor
_NEGATIVE = 1e-10  # as a share of the diagonal: well above what rounding gives
_NOISE = np.random.default_rng(0).choice([-1.0, 1.0], 1021)


class RoundingLoads(NamedTuple):
    """The loads that rounding puts on a rim, when the solution is 1 all over the subdomain."""

    random: Reals  # their size, where each row is off by chance
    systematic: Reals  # what the rows of K^t fail to add up to
    stiffness: Reals  # the diagonal of K^t, condensed
    energy: float  # of the errors that stay inside
    peak: float  # the largest of those errors


class Substructure:
    """The matrix of a subdomain, factored up to its rim G.

    A Schur block that is not kept is applied through the factor, and made anew when it is read.
    """

    springs: Reals | None = None  # on the rim, which are added to the diagonal of S^t
    _bare: "Substructure | None" = None

    def __init__(
        self, rim: Rim, matrix: SubdomainMatrix, ordering: Ordering, workspace: Workspace
    ) -> None:
        self.rim = rim
        self.matrix = matrix
        self.ordering = ordering
        self._components = rim.dofs % matrix.block_size
        factored = factor_interior(matrix.rows, rim.dofs, ordering, workspace)
        self.interior, self._packed_schur, lowest_null_pivot = factored
        self._negligible = _NEGATIVE * matrix.diagonal.max()
        self.has_negative_interior = lowest_null_pivot < -self._negligible

        self.condensed_constants = None  # K^t 1 after the forward sweep
        if matrix.constant_loads is not None:
            self.condensed_constants = matrix.constant_loads.copy()
            self.interior.forward(self.condensed_constants)
        self.rounding_loads = self._condense_rounding(self._restore_row_sums())

        self.stiffness = matrix.cells.stiffness
        self.total_stiffness = float(self.stiffness.sum())
        self.least_stiffness = float(self.stiffness.min(where=self.stiffness > 0, initial=np.inf))

    def _row_sum_errors(self, apply_schur: Callable[[Reals], Reals]) -> Reals:
        """Return by how much S^t 1 exceeds what it is in exact arithmetic.

        In a uniform stiff region every row rounds alike. The sum acts as a reaction term, which
        would be most of the rounding error at high contrast. So it is taken off the diagonal.
        """
        constants = np.eye(self.matrix.block_size)[self._components]
        excess = apply_schur(constants)
        if self.condensed_constants is not None:
            excess -= self.condensed_constants[self.rim.dofs]
        return excess[constants == 1]

    def _restore_row_sums(self) -> Reals:
        """Take those errors off the diagonal, and return them."""
        excess = self._row_sum_errors(self.apply_schur)
        if isinstance(self.interior, BareFactor):
            self.interior.subtract_from_diagonal(excess)
        else:
            self._packed_schur[packed.diagonal_positions(len(excess))] -= excess
        return excess

    def _condense_rounding(self, excess: Reals) -> RoundingLoads:
        cells = self.matrix.cells
        stiffness = cells.stiffness
        row_errors = cells.rows @ np.ones(len(stiffness))
        if cells.constant_loads is not None:
            row_errors -= cells.constant_loads.sum(axis=1)
        roundings = EPS / 2 * stiffness
        chance = roundings * np.resize(_NOISE, len(stiffness))
        loads = lanes.padded([roundings**2, row_errors, stiffness, chance])
        _, from_row_errors, _, from_chance = self.interior.forward(loads)[:4]
        variance, systematic, condensed = loads[self.rim.dofs, :3].T
        if cells is self.matrix:  # else the excess is mostly that of a boundary term, and harmless
            systematic = excess
        inside = from_row_errors + from_chance + (EPS / 2) ** 2 * stiffness.sum()
        loads[self.rim.dofs] = 0.0
        peak = float(max(np.abs(loads[:, 1]).max(), np.abs(loads[:, 3]).max()))
        return RoundingLoads(np.sqrt(np.abs(variance)), systematic, np.abs(condensed), inside, peak)

    @property
    def bare(self) -> "Substructure":
        """This substructure without springs."""
        return self._bare or self

    def with_springs(self, springs: Reals) -> "Substructure":
        """Return one that shares all else with this one."""
        held = copy.copy(self)
        held._bare = self.bare
        held.springs = springs
        return held

    def rim_diagonal(self) -> Reals:
        """Return the diagonal of K^t on the rim, with the springs."""
        diagonal = self.matrix.diagonal[self.rim.dofs]
        return diagonal if self.springs is None else diagonal + self.springs

    @cached_property
    def constant_weights(self) -> Reals:
        """The `bubble_weights` of K^t 1, where that is not zero."""
        assert self.condensed_constants is not None
        return self.interior.bubble_weights(self.condensed_constants)

    def schur(self) -> Reals:
        """Return S^t = K_GG - K_GI K_II^-1 K_IG, as a new array."""
        if self.springs is not None:
            schur = self.bare.schur()
            schur.flat[:: len(schur) + 1] += self.springs
            return schur
        if not isinstance(self.interior, BareFactor):
            return packed.unpack(self._packed_schur, len(self.rim.dofs))
        schur = schur_block(self.matrix.rows, self.rim.dofs, self.ordering)
        schur.flat[:: len(schur) + 1] -= self._row_sum_errors(partial(product, schur))
        return schur

    @property
    def schur_entries(self) -> int:
        """About how many numbers a product by S^t reads."""
        return len(self._packed_schur) or self.interior.num_entries

    def edge_blocks(self) -> Reals:
        """Return S^t_ee for each edge of the rim, packed and end to end."""
        return packed.pack(self.schur(), self.rim.bounds)

    def apply_schur(self, on_rim: Reals) -> Reals:
        """Return S^t times columns of values on the rim."""
        if self.springs is not None:
            return self.bare.apply_schur(on_rim) + self.springs[:, None] * on_rim
        if isinstance(self.interior, BareFactor):
            return self.interior.apply_schur(on_rim)
        return packed.multiply(self._packed_schur, on_rim)

    def measure(self, on_rim: Reals, measures: Reals) -> Reals:
        """Do the same, and fill the rows of `measures` as in `RimMeasures`. It uses up `on_rim`."""
        weights = self.rounding_loads.stiffness
        forces = None if self.springs is None else self.springs[:, None] * on_rim
        measure_level(on_rim, weights, measures[2:3], measures[3:4])
        if self.condensed_constants is None:  # constants have no energy, and would cost digits
            subtract_means(on_rim, weights, self._components, self.matrix.block_size)
        images = self.bare.apply_schur(on_rim)
        measure_energy(on_rim, images, weights, measures)
        return images if forces is None else images + forces

    def extend(self, on_rim: Reals) -> Reals:
        """Return the harmonic extensions of columns of values on the rim."""
        size = len(self.matrix.diagonal)
        count = on_rim.shape[1]
        require_dense(size * count, f"Extending {count} functions to {size} dofs", SMALLER)
        functions = np.zeros((size, count))
        functions[self.rim.dofs] = on_rim
        self.interior.backward(functions)
        return functions

    def is_positive(self) -> bool:
        """Tell whether no trace has a negative energy here."""
        return self.matrix.is_dominant or self._is_semidefinite(self.schur(), self._negligible)

    def is_near(self, other: "Substructure") -> bool:
        """Tell whether the other gives every trace the same energy, within the factor NEAR."""
        if other is self:
            return True
        own, theirs = self.schur(), other.schur()
        rounding = (
            100 * EPS * np.minimum(self.rounding_loads.stiffness, other.rounding_loads.stiffness)
        )
        gaps = (NEAR * a - b for a, b in ((own, theirs), (theirs, own)))
        return all(self._is_semidefinite(gap, rounding) for gap in gaps)

    def _is_semidefinite(self, block: Reals, shift: Reals | float) -> bool:
        block.flat[:: len(block) + 1] += shift
        return dense.eliminate(block, self.matrix.diagonal[self.rim.dofs]) >= 0
