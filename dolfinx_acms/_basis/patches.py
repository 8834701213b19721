"""The localized projection onto the fine scales: one solve on the patch of each subdomain."""

import numpy as np

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import bounds_of, entries
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.store import Store
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._basis.patch_factors import PatchFactors
from dolfinx_acms._decomposition.neighbourhoods import FEWER_LAYERS, Neighbourhoods
from dolfinx_acms._kernels import multifrontal, patch
from dolfinx_acms._kernels.multifrontal import Fronts
from dolfinx_acms._modes.fine_scales import EdgeModes
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._parallel.limits import require_dense, require_memory


class Patches:
    """Projects onto the fine scales of each patch.

    What the stores hold is not computed again. `solutions` serves start functions that stay the
    same from call to call, and `factors` those that do not.
    """

    def __init__(
        self,
        operator: Operator,
        modes: EdgeModes,
        near: Neighbourhoods,
        *,
        solutions: Store[Reals] | None = None,
        factors: Store[Fronts] | None = None,
    ) -> None:
        self._operator = operator
        self._modes = modes
        self._near = near
        self._solutions: Store[Reals] = solutions or Store(0)
        self._factors: Store[Fronts] = factors or Store(0)

    def project(self, start: BlockRows, out: BlockRows, edges: Mask, progress: Progress) -> None:
        """Put the sum over K of Pi_K mu, as modal values, in the first rows of marked edges."""
        skeleton = self._operator.skeleton
        sizes = self._modes.dropped
        is_reached = self._near.edges @ (edges & (sizes > 0))
        is_touched = skeleton.parts.subdomains_at(start.widths > 0)
        owned = skeleton.owned_subdomains(is_reached & is_touched)
        unknown = [i for i in owned if not self._is_stored(skeleton.rims[i].subdomain)]
        factors = PatchFactors(self._operator, self._modes, self._near, unknown)

        heights = sizes * (self._near.distant & edges)
        require_memory(skeleton.team, int(heights @ out.widths), "The basis", FEWER_LAYERS)
        distant = BlockRows(heights, out.pattern)
        for i in progress.track(owned):
            own_edges = entries(self._near.edges, skeleton.rims[i].subdomain).astype(np.int64)
            own_edges = own_edges[sizes[own_edges] > 0]
            columns, solution = self._solve(i, own_edges, start, factors)
            bounds = bounds_of(sizes[own_edges])
            for k in np.flatnonzero(edges[own_edges]).tolist():
                target = out if skeleton.held[own_edges[k]] else distant
                target.add(own_edges[k], columns, solution[bounds[k] : bounds[k + 1]])
        del factors
        skeleton.complete_edges(out, edges)
        skeleton.complete_edges(distant, edges, into=out)

    def _is_stored(self, centre: int) -> bool:
        return centre in self._solutions or centre in self._factors

    def _solve(
        self, i: int, edges: Ints, start: BlockRows, factors: PatchFactors
    ) -> tuple[Ints, Reals]:
        """Return the start functions that touch owned subdomain i, and Pi_K of them."""
        substructure = self._operator.substructures[i]
        rim = substructure.rim
        columns, functions = start.gather(rim.parts)
        if rim.subdomain in self._solutions:
            return columns, self._solutions[rim.subdomain]
        if rim.subdomain in self._factors:
            fronts = self._factors[rim.subdomain]
        else:
            fronts = factors.factor(rim.subdomain, edges)
            self._factors.offer(rim.subdomain, fronts, len(fronts.values))
        sizes = self._modes.dropped
        require_dense(int(sizes[edges].sum()) * len(columns), "A patch", FEWER_LAYERS)
        loads = self._modes.modal_loads(rim, substructure.apply_schur(functions))
        solution = patch.embed(edges, rim.edges, sizes, loads)
        multifrontal.solve(fronts, solution)
        self._solutions.offer(rim.subdomain, solution, solution.size)
        return columns, solution
