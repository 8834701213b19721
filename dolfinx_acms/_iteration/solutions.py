"""Solutions u = c + T trace + bubble, and the second pass over the fine mesh, which forms them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._iteration.size import Sizes
from dolfinx_acms._iteration.system import System
from dolfinx_acms._kernels.measures import measure_level
from dolfinx_acms._operator.condensed import CondensedLoads
from dolfinx_acms._parallel.threads import in_threads

_OVERFLOW = (
    "The solution overflows in the subdomain at {where}. Choose units that keep the data moderate."
)


@dataclass(frozen=True)
class Solutions:
    """The solutions for a block of loads, in the units of those loads."""

    loads: CondensedLoads
    traces: Reals  # of u - c
    sizes: Sizes
    errors: Reals  # estimated, in energy
    iterations: Ints
    travelled: Reals  # the energy of all iterations' steps
    functions: Reals | None = None  # u - c as broken rows, where the bubbles are not exact
    missed_bubbles: Reals | None = None  # the energy that those lack, as [subdomain, load]

    @property
    def system(self) -> System:
        """The system that was solved."""
        return self.sizes.system

    def whole_trace(self) -> Reals:
        """Return the trace of the first u itself."""
        offsets = self.loads.offsets[self.system.skeleton.components, 0]
        return (self.traces[:, 0] + offsets) * self.loads.units[0]


def missed_bubbles(loads: CondensedLoads, traces: Reals, functions: Reals) -> Reals:
    """Return by subdomain the energy by which broken rows miss the exact bubbles."""
    energies = np.zeros_like(loads.bubble_energies)
    for i, each in enumerate(loads.operator.substructures):
        missed = loads.extend(i, traces) - functions[:, each.rim.span].T
        energies[i] = np.abs(np.sum(missed * (each.matrix.rows @ missed), axis=0))
    return energies


def extend(solutions: Solutions, vectors: Sequence[Reals]) -> Solutions:
    """Fill a fine vector for each solution, which uses up their bubbles. Collective.

    Returns the solutions with the sizes that the interiors tell.
    """
    system = solutions.system
    broken = system.skeleton.broken
    levels = np.empty((len(system.skeleton.rims), solutions.loads.count))
    peaks = np.zeros((1, solutions.loads.count))
    with np.errstate(over="ignore", invalid="ignore"):
        broken.transfer.to_fine(_blocks(solutions, levels, peaks), vectors)
        magnitudes = (levels + peaks + solutions.sizes.offsets) * solutions.loads.units
    broken.raise_at(broken.bounds[:-1][~np.isfinite(magnitudes).all(axis=1)], _OVERFLOW)
    for vector in vectors:
        system.free.remove(vector)
    sizes = solutions.sizes.with_interiors(levels, broken.team.max(peaks[0]))
    return replace(solutions, sizes=sizes, functions=None)


def _blocks(solutions: Solutions, levels: Reals, peaks: Reals) -> Iterator[Reals]:
    """Yield the solutions on each subdomain, and measure u - c on the way."""
    loads = solutions.loads
    is_shifted = loads.offsets.any()
    is_scaled = (loads.units != 1).any()
    substructures = loads.operator.substructures

    def block_of(i: int) -> Reals:
        if solutions.functions is None:
            return loads.extend(i, solutions.traces, in_place=True)
        return np.ascontiguousarray(solutions.functions[:, substructures[i].rim.span].T)

    blocks = in_threads(loads.operator.skeleton.team, block_of, range(len(substructures)))
    for i, (each, block) in enumerate(zip(substructures, blocks, strict=True)):
        measure_level(block, each.stiffness, levels[i : i + 1], peaks)
        if is_shifted:
            block.reshape(-1, *loads.offsets.shape)[:] += loads.offsets
        if is_scaled:
            block *= loads.units
        yield block
