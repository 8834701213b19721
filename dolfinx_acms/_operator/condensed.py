"""The two passes over the fine mesh: from loads to the skeleton, and from there to solutions.

The loads are b - c K 1, for a constant c. A solution is u = c + T trace + bubble.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._decomposition.transfer import FineVectors, LocalLoads, SplitLoads, split_loads
from dolfinx_acms._dolfinx.loads import FormLoad, Load, SparseLoad
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.measures import measure_level
from dolfinx_acms._kernels.products import add_rows, product, take_rows
from dolfinx_acms._operator.boundary_values import BoundaryValues
from dolfinx_acms._operator.free_motions import FreeMotions
from dolfinx_acms._operator.operator import Operator, pseudo_inverse
from dolfinx_acms._operator.subdomain_matrix import pairwise_sum, sum_components
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel.threads import for_each, in_threads

_MODERATE = 200  # a binary exponent of an energy norm whose errors' squares stay in range
_OVERFLOW = (
    "The solution overflows in the subdomain at {where}. Choose units that keep the data moderate."
)


class Lifted(NamedTuple):
    """The trace that carries the Dirichlet values of each load, and T' f - S times it."""

    traces: Reals
    partial: Reals


@dataclass(frozen=True, eq=False)
class CondensedLoads:
    """Loads on the skeleton, with what their bubbles need. Each is in a unit of its own."""

    operator: Operator
    first: Load  # as it was given, but assembled
    boundary: BoundaryValues
    units: Reals  # powers of 2, which are 1 but for data near under- or overflow
    offsets: Reals  # c, as [component, load]
    fixed: Reals  # what the loads had at the Dirichlet dofs
    partial: Reals  # T' f
    swept: dict[int, Reals]  # by subdomain, where a load is not zero
    bubble_energies: Reals  # f_I' K_II^-1 f_I, as [subdomain, load]

    @property
    def count(self) -> int:
        """The number of loads."""
        return len(self.units)

    def lifted(self, lift: Reals, image: Reals) -> Lifted:
        """Return what the lift of the Dirichlet values leaves of the loads, given S times it."""
        return Lifted(lift / self.units, self.partial - image / self.units)

    def less_offsets(self, trace: Reals) -> Reals:
        """Return the trace of a whole function in the terms of each load: as that of u - c."""
        return trace[:, None] / self.units - self.offsets[self.operator.skeleton.components]

    def bubble_products(self, i: int, weights: Reals) -> Reals:
        """Return g_I' K_II^-1 f_I in subdomain i, as [g, f], for the `bubble_weights` of some g."""
        constants = self.operator.substructures[i].condensed_constants
        if i in self.swept:
            return weights.T @ self.swept[i]
        if constants is not None:
            return -(weights.T @ constants) @ self.offsets
        return np.zeros((weights.shape[1], self.count))

    def extend(self, i: int, traces: Reals, *, in_place: bool = False) -> Reals:
        """Return T trace plus the bubble in subdomain i, for each load.

        After a call `in_place`, the bubbles of that subdomain are lost.
        """
        each = self.operator.substructures[i]
        if i in self.swept:
            block = self.swept.pop(i) if in_place else self.swept[i].copy()
        elif each.condensed_constants is not None:
            block = product(each.condensed_constants, -self.offsets)
        else:
            block = lanes.zeros(len(each.stiffness), self.count)
        block[each.rim.dofs] = traces[each.rim.trace_rows]
        each.interior.backward(block)
        return block


def condense_loads(
    operator: Operator,
    sign: float,
    free: FreeMotions,
    name: str,
    loads: Sequence[Load],
    boundary: BoundaryValues,
    room: Reals | None,
    *,
    checks_balance: bool,
) -> CondensedLoads:
    """Assemble loads, take out their null space and their offsets, and sweep. Collective.

    They are multiplied by `sign`. Dense ones are swept in `room`, if it is given.
    """
    assembled = [load.assemble() if isinstance(load, FormLoad) else load for load in loads]
    origins = loads if checks_balance else [None] * len(loads)
    balanced = assembled if free.is_empty else list(map(free.balanced, assembled, origins))
    units = _units(operator, balanced, boundary)
    split = split_loads(operator.skeleton, name, list(map(_divided, balanced, sign * units)), room)
    if checks_balance and free.num_hinges:
        free.check_hinges(operator, split)
    offsets = find_offsets(operator, boundary, split, units)
    return CondensedLoads(
        operator,
        assembled[0],
        boundary,
        units,
        offsets,
        split.fixed,
        *_sweep(operator, split, offsets),
    )


def find_offsets(
    operator: Operator, boundary: BoundaryValues, loads: SplitLoads, units: Reals
) -> Reals:
    """Return c as [component, load]: that of the Dirichlet values, or else 1' b / 1' K 1.

    Each load, and so its c, is in one of the `units`.
    """
    offsets = boundary.offsets[:, None] / units
    energies = operator.constant_energies.whole
    is_free = ~boundary.is_fixed & (energies.diagonal() > 0)
    if is_free.any():
        terms = np.zeros((len(loads.local), *offsets.shape))
        for term, (columns, values) in zip(terms, loads.local.values(), strict=True):
            term[:, columns] = sum_components(values, len(offsets))
        totals = operator.skeleton.team.sum(pairwise_sum(terms)) - energies @ offsets
        offsets[is_free] = pseudo_inverse(energies[np.ix_(is_free, is_free)]) @ totals[is_free]
    return offsets


def _units(operator: Operator, loads: Sequence[Load], boundary: BoundaryValues) -> Reals:
    """Return for each load a power of 2 in which the energy of its solution is moderate."""
    team = operator.skeleton.team
    largest = team.max(np.array([_largest(each) for each in (boundary.values, *loads)]))
    stiffness = np.frexp(np.sqrt(operator.total_stiffness))[1]
    exponents = np.where(largest > 0, np.frexp(largest)[1], -np.inf)
    norms = np.maximum(exponents[0] + stiffness, exponents[1:] - stiffness)
    is_extreme = np.isfinite(norms) & (np.abs(norms) > _MODERATE)
    return 2.0 ** np.where(is_extreme, norms, 0).clip(-1000, 1000)


def _largest(load: Load) -> float:
    """Return the largest finite magnitude."""
    values = np.asarray(load.values if isinstance(load, SparseLoad) else load)
    largest = max(values.max(initial=0.0), -values.min(initial=0.0))
    return float(largest) if np.isfinite(largest) else _largest(values[np.isfinite(values)])


def _divided(load: Load, unit: float) -> Load:
    if unit == 1:
        return load
    if isinstance(load, SparseLoad):
        return SparseLoad(load.dofs, load.values / unit)
    return np.asarray(load) / unit


def _sweep(
    operator: Operator, loads: SplitLoads, offsets: Reals
) -> tuple[Reals, dict[int, Reals], Reals]:
    """Return T' f, the swept blocks and the bubbles' energies. It uses up the loads."""
    count = offsets.shape[1]
    is_shifted = offsets.any()
    partial = np.zeros((operator.skeleton.size, count))
    energies = np.zeros((len(operator.substructures), count))

    def forward(i: int) -> Reals:
        each = operator.substructures[i]
        block = _all_columns(each, loads.local[i], count)
        if is_shifted and each.matrix.constant_loads is not None:
            block -= product(each.matrix.constant_loads, offsets)
        energies[i] = each.interior.forward(block)
        return block

    blocks = in_threads(operator.skeleton.team, forward, loads.local)
    swept = dict(zip(loads.local, blocks, strict=True))
    for i, each in enumerate(operator.substructures):
        if i in swept:
            add_rows(partial, each.rim.trace_rows, take_rows(swept[i], each.rim.dofs))
        elif is_shifted and each.condensed_constants is not None:
            products = each.constant_weights.T @ each.condensed_constants
            energies[i] = np.sum(offsets * (products @ offsets), axis=0)
            on_rim = -each.condensed_constants[each.rim.dofs] @ offsets
            add_rows(partial, each.rim.trace_rows, on_rim)
    return partial, swept, energies


def _all_columns(each: Substructure, loads: LocalLoads, count: int) -> Reals:
    if len(loads.columns) == count:
        return loads.values
    block = lanes.zeros(len(each.stiffness), count)
    block[:, loads.columns] = loads.values
    return block


def extend(
    loads: CondensedLoads,
    free: FreeMotions,
    traces: Reals,
    functions: Reals | None,
    vectors: Sequence[Reals],
) -> tuple[Reals, Reals]:
    """Fill a fine vector for each solution, which uses up the bubbles of the loads. Collective.

    `functions` has u - c as broken rows, where the bubbles are not exact. Returns the mean of
    |u - c| as [subdomain, load], and its largest value for each load.
    """
    skeleton = loads.operator.skeleton
    broken = skeleton.broken
    fine = FineVectors(skeleton, vectors)
    levels, peaks = np.zeros((2, len(skeleton.rims), loads.count))
    is_shifted = loads.offsets.any()
    is_scaled = (loads.units != 1).any()

    def backward(i: int) -> None:
        each = loads.operator.substructures[i]
        if functions is None:
            block = loads.extend(i, traces, in_place=True)
        else:
            block = np.ascontiguousarray(functions[:, each.rim.span].T)
        measure_level(block, each.stiffness, levels[i : i + 1], peaks[i : i + 1])
        if is_shifted:
            block.reshape(-1, *loads.offsets.shape)[:] += loads.offsets
        if is_scaled:
            block *= loads.units
        fine.put(i, block)

    with np.errstate(over="ignore", invalid="ignore"):
        for_each(broken.team, backward, range(len(skeleton.rims)))
        fine.complete()
        highest = peaks.max(axis=0, initial=0.0)
        magnitudes = (levels + highest + np.abs(loads.offsets).max(axis=0)) * loads.units
    broken.raise_at(broken.bounds[:-1][~np.isfinite(magnitudes).all(axis=1)], _OVERFLOW)
    if not free.is_empty:
        for vector in vectors:
            free.remove(vector)
    return levels, broken.team.max(highest)
