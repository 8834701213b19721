"""The fine-scale space D, in *modal* coordinates: a number for each mode that was not kept."""

import numpy as np

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels import edge_blocks
from dolfinx_acms._stages.edge_modes import EdgeModes
from dolfinx_acms._stages.skeleton import Rim


def modal_loads(modes: EdgeModes, rim: Rim, loads: Reals) -> Reals:
    """Return Phi' f for loads f on a rim, as columns, where Phi holds its edges' dropped modes."""
    modal = np.zeros((modes.dropped[rim.edges].sum(), loads.shape[1]))
    edge_blocks.multiply(*_dropped_modes(modes, rim), np.ascontiguousarray(loads), modal)
    return modal


def add_modal_block(modes: EdgeModes, rim: Rim, schur: Reals, block: Reals) -> None:
    """Add Phi' S^t Phi to a block."""
    rows = modal_loads(modes, rim, schur)
    edge_blocks.multiply_from_right(*_dropped_modes(modes, rim), rows, block)


def _dropped_modes(modes: EdgeModes, rim: Rim) -> tuple[Ints, Ints, Reals, Ints, Ints]:
    vectors = modes.vectors
    return vectors.heights, vectors.starts, vectors.values, modes.kept, rim.edges
