"""One subdomain's interior factor and Schur block S^t. It never changes, so operators share it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._decomposition.ordering import Ordering
from dolfinx_acms._decomposition.skeleton import Rim
from dolfinx_acms._kernels import dense, lanes, packed
from dolfinx_acms._kernels.products import product
from dolfinx_acms._operator.interior import InteriorFactor, Workspace, factor_interior, schur_block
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


@dataclass(frozen=True, eq=False)
class Substructure:
    """The matrix of a subdomain, factored up to its rim G.

    A Schur block that is not kept is applied through the factor, and made anew when it is read.
    """

    rim: Rim
    matrix: SubdomainMatrix
    ordering: Ordering
    interior: InteriorFactor
    has_negative_interior: bool
    condensed_constants: Reals | None  # K^t 1 after the forward sweep
    rounding_loads: RoundingLoads
    springs: Reals | None = None  # on the rim, which are added to the diagonal of S^t
    _bare: "Substructure | None" = None

    @property
    def bare(self) -> "Substructure":
        """This substructure without springs."""
        return self._bare or self

    def with_springs(self, springs: Reals) -> "Substructure":
        """Return one that shares all else with this one."""
        return replace(self, springs=springs, _bare=self.bare)

    @property
    def stiffness(self) -> Reals:
        """The diagonal of K^t, in the cell integrals alone."""
        return self.matrix.cells.stiffness

    @cached_property
    def total_stiffness(self) -> float:
        """Its sum."""
        return float(self.stiffness.sum())

    @cached_property
    def least_stiffness(self) -> float:
        """Its least entry that is not zero, or inf."""
        return float(self.stiffness.min(where=self.stiffness > 0, initial=np.inf))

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
        if self.ordering.keeps_schur:
            schur = packed.unpack(self.interior.packed_schur, len(self.rim.dofs))
        else:
            schur = schur_block(self.matrix.rows, self.rim.dofs, self.ordering)
            schur.flat[:: len(schur) + 1] -= _row_sum_errors(
                self.rim, self.matrix, self.condensed_constants, partial(product, schur)
            )
        if self.springs is not None:
            schur.flat[:: len(schur) + 1] += self.springs
        return schur

    def edge_blocks(self) -> Reals:
        """Return S^t_ee for each edge of the rim, packed and end to end."""
        return packed.pack(self.schur(), self.rim.bounds)

    def apply_schur(self, on_rim: Reals) -> Reals:
        """Return S^t times columns of values on the rim."""
        images = self.interior.apply_schur(on_rim)
        return images if self.springs is None else images + self.springs[:, None] * on_rim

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
        negligible = _NEGATIVE * self.matrix.diagonal.max()
        return self.matrix.is_dominant or self._is_semidefinite(self.schur(), negligible)

    def is_near(self, other: "Substructure") -> bool:
        """Tell whether the other gives every trace the same energy, within the factor NEAR."""
        if other is self:
            return True
        own, theirs = self.schur(), other.schur()
        stiffness = np.minimum(self.rounding_loads.stiffness, other.rounding_loads.stiffness)
        gaps = (NEAR * a - b for a, b in ((own, theirs), (theirs, own)))
        return all(self._is_semidefinite(gap, 100 * EPS * stiffness) for gap in gaps)

    def _is_semidefinite(self, block: Reals, shift: Reals | float) -> bool:
        block.flat[:: len(block) + 1] += shift
        return dense.eliminate(block, self.matrix.diagonal[self.rim.dofs]) >= 0


def substructure(
    rim: Rim, matrix: SubdomainMatrix, ordering: Ordering, workspace: Workspace
) -> Substructure:
    """Factor the matrix of a subdomain up to its rim."""
    interior, lowest_null_pivot = factor_interior(matrix.rows, rim.dofs, ordering, workspace)
    is_negative = lowest_null_pivot < -_NEGATIVE * matrix.diagonal.max()
    constants = None
    if matrix.constant_loads is not None:
        constants = matrix.constant_loads.copy()
        interior.forward(constants)
    excess = _row_sum_errors(rim, matrix, constants, interior.apply_schur)
    interior.subtract_from_diagonal(excess)
    rounding_loads = _condense_rounding(rim, matrix, interior, excess)
    return Substructure(rim, matrix, ordering, interior, is_negative, constants, rounding_loads)


def _row_sum_errors(
    rim: Rim,
    matrix: SubdomainMatrix,
    condensed_constants: Reals | None,
    apply_schur: Callable[[Reals], Reals],
) -> Reals:
    """Return by how much S^t 1 exceeds what it is in exact arithmetic.

    In a uniform stiff region every row rounds alike. The sum acts as a reaction term, which
    would be most of the rounding error at high contrast. So it is taken off the diagonal.
    """
    constants = np.eye(matrix.block_size)[rim.dofs % matrix.block_size]
    excess = apply_schur(constants)
    if condensed_constants is not None:
        excess -= condensed_constants[rim.dofs]
    return excess[constants == 1]


def _condense_rounding(
    rim: Rim, matrix: SubdomainMatrix, interior: InteriorFactor, excess: Reals
) -> RoundingLoads:
    cells = matrix.cells
    stiffness = cells.stiffness
    row_errors = cells.rows @ np.ones(len(stiffness))
    if cells.constant_loads is not None:
        row_errors -= cells.constant_loads.sum(axis=1)
    roundings = EPS / 2 * stiffness
    chance = roundings * np.resize(_NOISE, len(stiffness))
    loads = lanes.padded([roundings**2, row_errors, stiffness, chance])
    _, from_row_errors, _, from_chance = interior.forward(loads)[:4]
    variance, systematic, condensed = loads[rim.dofs, :3].T
    if cells is matrix:  # else the excess is mostly that of a boundary term, and harmless
        systematic = excess
    inside = from_row_errors + from_chance + (EPS / 2) ** 2 * stiffness.sum()
    loads[rim.dofs] = 0.0
    peak = float(max(np.abs(loads[:, 1]).max(), np.abs(loads[:, 3]).max()))
    return RoundingLoads(np.sqrt(np.abs(variance)), systematic, np.abs(condensed), inside, peak)
