"""The fine-scale space D, in *modal* coordinates: a number for each mode that was not kept."""

from dataclasses import dataclass

import numpy as np

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._decomposition.skeleton import Rim
from dolfinx_acms._kernels import edge_blocks
from dolfinx_acms._operator.substructure import Substructure


@dataclass(frozen=True)
class EdgeModes:
    """An Sh-orthonormal basis of each held edge: kept eigenmodes, source modes, then those of D.

    The counts are by part, and on all ranks.
    """

    vectors: Blocks  # as rows
    kept: Ints  # eigenmodes and source modes
    dropped: Ints

    def fine_scales(self, edge: int) -> Reals:
        """Return the modes of an edge that were not kept, as rows."""
        return self.vectors[edge][self.kept[edge] :]

    def modal_loads(self, rim: Rim, loads: Reals) -> Reals:
        """Return Phi' f for columns of loads on a rim, where Phi holds its edges' dropped modes."""
        vectors = self.vectors
        modal = np.zeros((self.dropped[rim.edges].sum(), loads.shape[1]))
        layout = (vectors.heights, vectors.starts, vectors.values)
        edge_blocks.multiply(*layout, self.kept, rim.edges, np.ascontiguousarray(loads), modal)
        return modal

    def modal_block(self, substructure: Substructure) -> Reals:
        """Return Phi' S^t Phi."""
        rim = substructure.rim
        return self.modal_loads(rim, self.modal_loads(rim, substructure.schur()).T)
