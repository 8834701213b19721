"""The trace that carries Dirichlet values: treated as vertex values are, and then corrected."""

from functools import cached_property

import numpy as np

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.indexing import incidence, row_sizes
from dolfinx_acms._base.types import Reals
from dolfinx_acms._inputs.dirichlet import Dirichlet
from dolfinx_acms._inputs.options import Options
from dolfinx_acms._stages.correctors import Correctors
from dolfinx_acms._stages.edge_modes import EdgeModes
from dolfinx_acms._stages.start_functions import fill_minimal, with_nearby_edges
from dolfinx_acms._stages.substructures import Substructures

_KEPT_PER_DOF = 32  # numbers of patch factors kept for later values: about as many as in K_II's


def warn_of_constants(options: Options, occasion: str) -> None:
    """Warn that the basis misses the constants, on an occasion where that matters."""
    if not options.spans_constants:
        warn(
            f'vertex_functions="{options.vertex_functions}" on patches do not span the constants, '
            f'so with {occasion} the solution can be far off. Use "minimal", or layers=None.'
        )


class Lift:
    """Makes lifts, and remembers the last."""

    def __init__(self, substructures: Substructures, modes: EdgeModes, options: Options) -> None:
        self._substructures, self._modes, self._options = substructures, modes, options
        skeleton = substructures.skeleton
        constrained = np.flatnonzero(skeleton.parts.is_dirichlet)
        boundary = incidence(constrained, 0 * constrained, (len(skeleton.heights), 1))
        self._pattern = with_nearby_edges(skeleton, boundary)
        self._values: Reals | None = None
        self._trace = np.zeros(skeleton.size)

    @cached_property
    def _correctors(self) -> Correctors:
        parts = self._substructures.skeleton.parts
        centres = row_sizes(parts.of_subdomain @ self._pattern) > 0
        budget = _KEPT_PER_DOF * len(self._substructures.diagonal)
        return Correctors(self._substructures, self._modes, self._options.layers, centres, budget)

    def trace(self, dirichlet: Dirichlet) -> Reals:
        """Return the lift of the current values: the same array for as long as they stay."""
        team, values = self._substructures.skeleton.team, dirichlet.values()
        if team.any(self._values is None or not np.array_equal(values, self._values)):
            self._trace, self._values = self._make(dirichlet, values), values
        return self._trace

    def _make(self, dirichlet: Dirichlet, values: Reals) -> Reals:
        skeleton = self._substructures.skeleton
        if not skeleton.team.any(values.any()):
            return np.zeros(skeleton.size)
        fine = np.zeros(skeleton.broken.fine_size)
        fine[dirichlet.dofs] = values
        data = skeleton.broken.from_fine.fetch(fine)
        message = "bcs hold NaN or inf at {where}. Give finite boundary values."
        skeleton.broken.refuse(~np.isfinite(data), message)
        warn_of_constants(self._options, "non-zero Dirichlet values")

        start = BlockRows(skeleton.heights, self._pattern)
        has_entries = skeleton.spread(row_sizes(self._pattern) > 0)
        start.values[:] = skeleton.trace_of(data)[has_entries]
        fill_minimal(skeleton, self._modes, start)
        return self._correctors.correct(start).multiply(np.ones(1))
