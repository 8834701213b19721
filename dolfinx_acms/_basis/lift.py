"""The trace that carries Dirichlet values: treated as vertex values are, and then corrected."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.indexing import row_sizes
from dolfinx_acms._base.store import Store
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._basis.correctors import correct, projection_of
from dolfinx_acms._basis.options import Options
from dolfinx_acms._basis.start_functions import LeastEnergy
from dolfinx_acms._basis.whole_skeleton import WholeSkeleton
from dolfinx_acms._decomposition.neighbourhoods import Neighbourhoods, with_nearby_edges
from dolfinx_acms._decomposition.renewal import Renewal
from dolfinx_acms._kernels.multifrontal import Fronts
from dolfinx_acms._modes.fine_scales import EdgeModes
from dolfinx_acms._operator.operator import Operator

_REMEMBERED = 6  # sets of boundary values: the data, and the indicators of a few reactions


def warn_of_constants(options: Options, occasion: str) -> None:
    """Warn that the basis misses the constants, on an occasion where that matters."""
    if not options.spans_constants:
        warn(
            f'vertex_functions="{options.vertex_functions}" on patches do not span the constants, '
            f'so with {occasion} the solution can be far off. Use "minimal", or layers=None.'
        )


@dataclass
class _Known:
    """Boundary values that were lifted before."""

    values: Reals
    corrections: Store[Reals]  # by centre
    trace: Reals | None = None


@dataclass(eq=False)
class Lift:
    """Makes lifts, from the values at the constrained dofs that a rank owns in the fine space."""

    operator: Operator
    modes: EdgeModes
    near: Neighbourhoods
    least_energy: LeastEnergy
    factors: Store[Fronts]  # of the patches at the boundary
    known: list[_Known]  # the latest first
    _whole: WholeSkeleton | None = None

    def trace(self, values: Reals) -> Reals:
        """Return the lift as a column: the same array, if these values were among the last few."""
        known = self.known
        differs = [not np.array_equal(values, each.values) for each in known]
        same = np.flatnonzero(self.operator.skeleton.team.sum(np.array(differs, np.int64)) == 0)
        budget = self.operator.skeleton.broken.size
        entry = known.pop(same[0]) if len(same) else _Known(values, Store(budget))
        known[:] = [entry, *known[: _REMEMBERED - 1]]
        if entry.trace is None:
            trace = self._make(values, entry.corrections)
            self.operator.skeleton.team.agree()  # all ranks keep it, or none
            entry.trace = trace
        return entry.trace

    def _make(self, values: Reals, corrections: Store[Reals]) -> Reals:
        skeleton = self.operator.skeleton
        parts = skeleton.parts
        if not skeleton.team.any(values.any()):
            return np.zeros((skeleton.size, 1))
        has_entries = row_sizes(with_nearby_edges(parts, _one_column(parts.is_dirichlet))) > 0
        start = BlockRows(skeleton.heights, _one_column(has_entries))
        start.values[:] = skeleton.boundary_trace(values)[skeleton.spread(has_entries)]
        self.least_energy.fill(start, has_entries & parts.is_edge)
        if self.near.layers == 0:
            return _as_trace(start)

        projection = self._whole or projection_of(
            self.operator, self.modes, self.near, solutions=corrections, factors=self.factors
        )
        if isinstance(projection, WholeSkeleton):
            self._whole = projection
            reached = parts.is_edge
        else:
            reached = self.near.edges.T @ parts.subdomains_at(has_entries)
        support = reached | has_entries
        edges = support & parts.is_edge
        return _as_trace(
            correct(skeleton, self.modes, projection, start, _one_column(support), edges)
        )


def prepare_lift(
    operator: Operator,
    modes: EdgeModes,
    near: Neighbourhoods,
    least_energy: LeastEnergy,
    renewal: Renewal,
) -> Lift:
    """Return what makes the lifts of a basis, with the correctors that still hold."""
    earlier = renewal.earlier("lifts") or []
    known = [_Known(each.values, each.corrections.without(renewal.patches)) for each in earlier]
    factors = renewal.by_patch("factors at the boundary")
    return Lift(operator, modes, near, least_energy, factors, renewal.keep("lifts", known))


def _one_column(is_present: Mask) -> csr_array:
    """Return the pattern of one function that lives on the marked parts."""
    return csr_array(is_present[:, None])


def _as_trace(function: BlockRows) -> Reals:
    return function.multiply(np.ones((1, 1)))
