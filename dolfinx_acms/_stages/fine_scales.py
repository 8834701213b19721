"""The fine-scale space D, in *modal* coordinates: a number for each mode that was not kept."""

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._stages.edge_modes import EdgeModes
from dolfinx_acms._stages.skeleton import Rim


def modal_loads(modes: EdgeModes, rim: Rim, loads: Reals) -> Reals:
    """Return Phi' f for loads f on a rim, as columns, where Phi holds its edges' dropped modes."""
    pieces = [modes.fine_scales(edge) @ loads[place] for edge, place in rim.slices]
    return np.concatenate(pieces) if pieces else np.empty((0, loads.shape[1]))


def modal_block(modes: EdgeModes, rim: Rim, schur: Reals) -> Reals:
    """Return Phi' S^t Phi."""
    return modal_loads(modes, rim, modal_loads(modes, rim, schur[:, : rim.bounds[-1]]).T)
