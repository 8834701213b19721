"""Stage 7: take from each start function mu its projection P mu onto the fine scales."""

from collections.abc import Iterator

import numpy as np

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import entries, keep_rows
from dolfinx_acms._base.progress import SILENT, Progress
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._stages.edge_modes import EdgeModes
from dolfinx_acms._stages.fine_scales import modal_loads
from dolfinx_acms._stages.patches import Patches
from dolfinx_acms._stages.skeleton import Rim
from dolfinx_acms._stages.substructures import Substructures
from dolfinx_acms._stages.whole_skeleton import WholeSkeleton


class Correctors:
    """Corrects functions that vanish outside the subdomains `centres`.

    Up to `budget` numbers of patch factors are kept for later calls.
    """

    def __init__(
        self,
        substructures: Substructures,
        modes: EdgeModes,
        layers: int | None,
        centres: Mask,
        budget: int = 0,
    ) -> None:
        self._substructures, self._modes = substructures, modes
        self._projection: Patches | WholeSkeleton | None = None
        if layers is None:
            self._projection = WholeSkeleton(substructures, modes)
        elif layers > 0:
            self._projection = Patches(substructures, modes, layers, centres, budget)

    def correct(self, start: BlockRows, progress: Progress = SILENT) -> BlockRows:
        """Return mu - P mu for each column mu of `start`."""
        if self._projection is None:
            return start
        skeleton = self._substructures.skeleton
        touching = skeleton.parts.of_subdomain @ start.pattern
        modal = self._projection.project(touching, self._loads(start, progress))

        pattern = keep_rows(modal.pattern + start.pattern, skeleton.held).sorted_indices()
        corrected = BlockRows(skeleton.heights, pattern)
        corrected.add_matrix(start)
        for edge in skeleton.edges:
            columns = entries(modal.pattern, edge).astype(np.int64)
            if len(columns):
                corrector = self._modes.fine_scales(edge).T @ modal[edge]
                corrected.add(np.array([edge]), columns, -corrector)
        return corrected

    def _loads(self, start: BlockRows, progress: Progress) -> Iterator[tuple[Rim, Ints, Reals]]:
        """Yield for each owned subdomain K the functions that touch it, and Phi' S^K mu."""
        for i, rim in enumerate(progress.track(self._substructures.skeleton.rims)):
            columns, functions = start.gather(rim.parts)
            if len(columns):
                loads = self._substructures.schur[i][: rim.bounds[-1]] @ functions
                yield rim, columns, modal_loads(self._modes, rim, loads)
