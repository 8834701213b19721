"""Loads b - c K 1 after the forward sweep: the first of the two passes over the fine mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._decomposition.loads import LocalLoads, SplitLoads, split_loads
from dolfinx_acms._dolfinx.loads import FormLoad, Load, SparseLoad
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.products import add_rows, product, take_rows
from dolfinx_acms._operator.free_motions import FreeMotions
from dolfinx_acms._operator.offsets import BoundaryValues, find_offsets
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel.threads import in_threads

_MODERATE = 200  # a binary exponent of an energy norm whose errors' squares stay in range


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
    balanced = list(map(free.balanced, assembled, origins))
    units = _units(operator, balanced, boundary)
    split = split_loads(operator.skeleton, name, list(map(_divided, balanced, sign * units)), room)
    if checks_balance:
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
