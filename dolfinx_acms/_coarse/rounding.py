"""What rounding in the fine matrix does to the solutions of a system, whatever their load.

Each row of K u is off by about a rounding of its diagonal term. The answer to such a load is small,
except in stiff regions that float, and those the coarse space sees.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._coarse.nullspace import NullTraces
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.validation import NOT_POSITIVE

SINGULAR = (
    "The problem is singular: some function has no energy, or too little for double precision at "
    "this contrast. Add a Dirichlet condition, or pass all such functions as nullspace."
)
# Rayleigh quotients against the diagonal of K. Rounding gives a null vector less than EPS.
_NULL_QUOTIENT = EPS
ROUNDING_QUOTIENT = 1e-10
_SAMPLES = 4
_OFFSET_NOISE = 64 * EPS


class Rounding:
    """The rounding floor of a system. Making it also refuses a singular or indefinite one."""

    def __init__(
        self,
        operator: Operator,
        null_traces: NullTraces,
        solver: Solver,
        project: Callable[[Reals], Reals],
    ) -> None:
        self._skeleton = skeleton = operator.skeleton
        team = skeleton.team
        substructures = operator.substructures
        self.total_stiffness = team.sum(float(sum(each.total_stiffness for each in substructures)))
        softest = min((each.least_stiffness for each in substructures), default=np.inf)
        self.least_stiffness = -team.max(-softest)
        # A function that varies by less than this share of its offset is constant. Loads and K 1
        # come from different quadratures, whose cell volumes agree only as far as coordinates do.
        self.offset_noise = _OFFSET_NOISE
        if operator.constant_energies.whole.any():
            self.offset_noise += 8 * EPS * skeleton.broken.remoteness

        random = np.random.default_rng(team.rank)
        rounding_loads = [each.rounding_loads for each in substructures]
        self._rim_stiffness = join([each.stiffness for each in rounding_loads])[:, None]
        probe = self._probe(random, null_traces)
        samples = random.standard_normal((len(skeleton.rim_dofs), _SAMPLES)) / np.sqrt(_SAMPLES)
        samples *= join([each.random for each in rounding_loads])[:, None]
        on_rims = np.column_stack([samples, join([each.systematic for each in rounding_loads])])
        answer, errors = np.hsplit(project(np.hstack([probe, skeleton.add_rims(on_rims)])), [1])
        if solver.is_direct:
            self._check_definite(probe, answer, null_traces, solver.is_indefinite)
        # Each subdomain's share of the energy of the error, where the solution is 1.
        products = np.sum(on_rims * errors[skeleton.rim_trace_rows], axis=1)
        self._shares = np.array([products[rim.rows].sum() for rim in skeleton.rims])
        self._inside = np.array([each.energy for each in rounding_loads])

    def _probe(self, random: np.random.Generator, null_traces: NullTraces) -> Reals:
        """Return a random partial load that is as strong as the matrix is stiff."""
        skeleton = self._skeleton
        on_rims = np.sqrt(self._rim_stiffness) * random.standard_normal(self._rim_stiffness.shape)
        load = skeleton.complete(skeleton.add_rims(on_rims))
        load[skeleton.is_constrained] = 0.0
        return skeleton.as_partial(null_traces.balanced(load))

    def _check_definite(
        self, load: Reals, answer: Reals, null_traces: NullTraces, is_indefinite: bool
    ) -> None:
        """Judge a step of inverse iteration from a random load: a null vector would dominate it."""
        skeleton = self._skeleton
        rest = null_traces.removed(answer)
        sizes = [
            np.sum(self._rim_stiffness * x[skeleton.rim_trace_rows] ** 2) for x in (rest, answer)
        ]
        energy, size, whole_size = skeleton.team.sum([np.sum(load * rest), *sizes])
        if size < EPS * whole_size:  # the coarse space holds nothing but known null vectors
            return
        if abs(energy) < (ROUNDING_QUOTIENT if is_indefinite else _NULL_QUOTIENT) * size:
            raise ValueError(SINGULAR)
        if is_indefinite or energy < 0:
            raise ValueError(NOT_POSITIVE.format(""))

    def floor(self, levels: Reals) -> Reals:
        """Return the error that rounding causes, given each solution's level by subdomain."""
        squares = levels**2
        spread, inside = self._skeleton.team.sum([self._shares @ squares, self._inside @ squares])
        return np.sqrt(np.abs(spread) + np.abs(inside))
