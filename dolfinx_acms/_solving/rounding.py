"""How large a solution is, and how much of it may be rounding."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._solving.system import System

_SAMPLES = 4
_MARGIN = 10.0


@dataclass(frozen=True)
class Size:
    """The energy norm of a function, and two levels of rounding, in the same units."""

    norm: float
    floor: float  # the error that rounding in the matrix causes, in a direct solver too
    resolution: float  # the least norm that can be told from zero

    def relative(self, error: float) -> float:
        """Return error / norm, but 0 where both are rounding, as for a constant solution."""
        if max(self.norm, error) <= _MARGIN * max(self.floor, self.resolution):
            return 0.0
        return error / max(self.norm, self.resolution, EPS * error)


def measure(system: System, function: Reals) -> Size:
    """Return the size of a broken function."""
    skeleton, substructures = system.skeleton, system.substructures
    team, diagonal = skeleton.team, np.abs(substructures.diagonal)
    varying = substructures.without_constants(function)
    energy = team.sum(float(varying @ substructures.apply(varying)))
    resolution = math.sqrt(EPS * _norm(system, diagonal * varying**2))

    # Each row of K u is off by about a rounding of its diagonal term. The answer to such a load is
    # small, except in stiff regions that float, and those the coarse space sees.
    defects = EPS / 2 * diagonal * function
    local = _norm(system, EPS / 2 * np.sqrt(diagonal) * function)
    spread = np.sqrt(np.abs(substructures.condense(defects**2)))
    random, coarse = np.random.default_rng(team.rank), 0.0
    for _ in range(_SAMPLES):
        load = spread * random.standard_normal(skeleton.size)
        coarse += abs(team.sum(float(load @ system.project(load)))) / _SAMPLES
    # Rows that round alike add up to more than chance. Two ways to one load show how much.
    gap = substructures.condense(substructures.apply(function))
    gap -= substructures.apply_schur(skeleton.trace_of(function))
    coarse += abs(team.sum(float(gap @ system.project(gap))))
    return Size(math.sqrt(max(energy, 0.0)), math.sqrt(local**2 + coarse), resolution)


def _norm(system: System, values: Reals) -> float:
    return math.sqrt(system.skeleton.team.sum(float(values @ values)))
