"""One subdomain's interior factor and Schur block S^t. It never changes, so operators share it."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._decomposition.ordering import Ordering
from dolfinx_acms._decomposition.skeleton import Rim
from dolfinx_acms._kernels import dense, lanes, packed
from dolfinx_acms._kernels.measures import measure_rim
from dolfinx_acms._operator.interior import Workspace, factor_interior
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


class Substructure:
    """The matrix of a subdomain, factored up to its rim G."""

    def __init__(
        self, rim: Rim, matrix: SubdomainMatrix, ordering: Ordering, workspace: Workspace
    ) -> None:
        self.rim = rim
        self.matrix = matrix
        self.ordering = ordering
        self._components = rim.dofs % matrix.block_size
        self.interior, schur, lowest_null_pivot = factor_interior(matrix.rows, ordering, workspace)
        self._negligible = _NEGATIVE * matrix.diagonal.max()
        self.has_negative_interior = lowest_null_pivot < -self._negligible

        self.condensed_constants = None  # K^t 1 after the forward sweep
        if matrix.constant_loads is not None:
            self.condensed_constants = matrix.constant_loads.copy()
            self.interior.forward(self.condensed_constants)
        self.packed_schur = packed.pack(schur)
        self.rounding_loads = self._condense_rounding(self._restore_row_sums())

        self.stiffness = matrix.cells.stiffness
        self.total_stiffness = float(self.stiffness.sum())
        self.least_stiffness = float(self.stiffness.min(where=self.stiffness > 0, initial=np.inf))

    def _restore_row_sums(self) -> Reals:
        """Make S^t 1 what it is in exact arithmetic, by way of the diagonal. Return the change.

        In a uniform stiff region every row rounds alike. The sum acts as a reaction term, which
        would be most of the rounding error at high contrast.
        """
        constants = np.eye(self.matrix.block_size)[self._components]
        excess = self.apply_schur(constants)
        if self.condensed_constants is not None:
            excess -= self.condensed_constants[self.rim.dofs]
        own_component = excess[constants == 1]
        self.packed_schur[packed.diagonal_places(len(excess))] -= own_component
        return own_component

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
        return RoundingLoads(np.sqrt(np.abs(variance)), systematic, np.abs(condensed), inside)

    @cached_property
    def constant_weights(self) -> Reals:
        """The `bubble_weights` of K^t 1, where that is not zero."""
        assert self.condensed_constants is not None
        return self.interior.bubble_weights(self.condensed_constants)

    def schur(self) -> Reals:
        """Return S^t = K_GG - K_GI K_II^-1 K_IG, as a new array."""
        return packed.unpack(self.packed_schur, len(self.rim.dofs))

    def edge_blocks(self) -> list[Reals]:
        """Return S^t_ee for each edge of the rim."""
        size = len(self.rim.dofs)
        ranges = pairwise(self.rim.bounds.tolist())
        return [packed.diagonal_block(self.packed_schur, size, *rows) for rows in ranges]

    def apply_schur(self, on_rim: Reals) -> Reals:
        """Return S^t times columns of values on the rim."""
        return packed.multiply(self.packed_schur, on_rim)

    def measure(self, traces: Reals, images: Reals, measures: Reals) -> None:
        """Add S^t times traces to `images`, and fill the rows of `measures` as in `RimMeasures`."""
        floating = self.matrix.block_size if self.condensed_constants is None else 0
        rim = (self.rim.trace_rows, self.rounding_loads.stiffness, self._components, floating)
        measure_rim(self.packed_schur, *rim, traces, images, measures)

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
