"""The trace that carries Dirichlet values: treated as vertex values are, and then corrected."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.indexing import incidence, row_sizes
from dolfinx_acms._base.types import Reals
from dolfinx_acms._basis.correctors import correct
from dolfinx_acms._basis.fine_scales import EdgeModes
from dolfinx_acms._basis.patches import Patches
from dolfinx_acms._basis.start_functions import LeastEnergy
from dolfinx_acms._basis.whole_skeleton import WholeSkeleton
from dolfinx_acms._decomposition.neighbourhoods import Neighbourhoods, with_nearby_edges
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._inputs.options import Options


def warn_of_constants(options: Options, occasion: str) -> None:
    """Warn that the basis misses the constants, on an occasion where that matters."""
    if not options.spans_constants:
        warn(
            f'vertex_functions="{options.vertex_functions}" on patches do not span the constants, '
            f'so with {occasion} the solution can be far off. Use "minimal", or layers=None.'
        )


class Lift:
    """Makes lifts, from the values at the constrained dofs that a rank owns in the fine space.

    `projection` is called when the first one is needed. With `layers=0` there is none.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        near: Neighbourhoods,
        modes: EdgeModes,
        least_energy: LeastEnergy,
        projection: Callable[[], Patches | WholeSkeleton] | None,
    ) -> None:
        self._skeleton = skeleton
        self._near = near
        self._modes = modes
        self._least_energy = least_energy
        self._make_projection = projection
        self._latest: tuple[Reals, Reals] | None = None

    @cached_property
    def _projection(self) -> Patches | WholeSkeleton | None:
        return self._make_projection() if self._make_projection else None

    def trace(self, values: Reals) -> Reals:
        """Do as `make` does, but return the same array for as long as the values stay."""
        is_known = self._latest is not None and np.array_equal(values, self._latest[0])
        if self._skeleton.team.any(not is_known) or self._latest is None:
            self._latest = (values, self.make(values))
        return self._latest[1]

    def make(self, values: Reals) -> Reals:
        """Return the lift, as a column."""
        skeleton = self._skeleton
        parts = skeleton.parts
        if not skeleton.team.any(values.any()):
            return np.zeros((skeleton.size, 1))
        constrained = np.flatnonzero(parts.is_dirichlet)
        on_boundary = incidence(constrained, 0 * constrained, (len(parts.sizes), 1))
        pattern = with_nearby_edges(parts, on_boundary)
        has_entries = row_sizes(pattern) > 0
        start = BlockRows(skeleton.heights, pattern)
        start.values[:] = skeleton.boundary_trace(values)[skeleton.spread(has_entries)]
        self._least_energy.fill(start, has_entries & parts.is_edge)
        if self._projection is None:
            return start.multiply(np.ones((1, 1)))

        edges = parts.is_edge
        if isinstance(self._projection, Patches):
            edges = self._near.edges.T @ parts.subdomains_at(has_entries)
        rows = np.flatnonzero(edges | has_entries)
        pattern = incidence(rows, 0 * rows, pattern.shape)
        edges = edges | (has_entries & parts.is_edge)
        lift = correct(skeleton, self._modes, self._projection, start, pattern, edges)
        return lift.multiply(np.ones((1, 1)))
