"""The fine-scale space D, in *modal* coordinates: a number for each mode that was not kept."""

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._kernels import edge_blocks
from dolfinx_acms._stages.edge_modes import EdgeModes
from dolfinx_acms._stages.skeleton import Rim


def modal_loads(modes: EdgeModes, rim: Rim, loads: Reals) -> Reals:
    """Return Phi' f for loads f on a rim, as columns, where Phi holds its edges' dropped modes."""
    vectors, loads = modes.vectors, np.ascontiguousarray(loads)
    modal = np.zeros((modes.dropped[rim.edges].sum(), loads.shape[1]))
    edge_blocks.multiply(
        vectors.heights, vectors.starts, vectors.values, modes.kept, rim.edges, loads, modal
    )
    return modal


def modal_block(modes: EdgeModes, rim: Rim, schur: Reals) -> Reals:
    """Return Phi' S^t Phi."""
    return modal_loads(modes, rim, modal_loads(modes, rim, schur).T)
