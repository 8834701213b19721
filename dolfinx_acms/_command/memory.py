"""The refusal of a specimen that would not fit, before its mesh is made."""

import math

import numpy as np

from dolfinx_acms._base.types import Mask
from dolfinx_acms._command.flags import Flags
from dolfinx_acms._command.specimen import Specimen
from dolfinx_acms._parallel.machine import memory_share
from dolfinx_acms._parallel.team import Team

# Bytes at the peak of a run, as docs/command.md has measured them.
PER_RANK = 3e8
PER_VOXEL = 30  # of the whole grid, on every rank
PER_NODE = {2: 1200, 3: 2700}  # in conduction, by dimension
PER_ELASTIC_NODE = {2: 4200, 3: 22000}
USABLE = 0.9  # of the memory


def require_room(team: Team, specimen: Specimen, flags: Flags) -> None:
    """Refuse a run that would take more than this rank's share of the memory."""
    cells = specimen.meshed
    per_node = (PER_ELASTIC_NODE if flags.elastic else PER_NODE)[cells.ndim]
    of_mesh = per_node * _nodes(cells, flags.refine)
    growing = PER_VOXEL * cells.size + of_mesh / team.size
    share = USABLE * memory_share(team)
    if PER_RANK + growing <= share:
        return
    shrinking = (max(share - PER_RANK, 0) / growing) ** (1 / cells.ndim)
    smaller = " x ".join(str(max(math.floor(shrinking * count), 1)) for count in specimen.shape)
    remedies = ["use a lower --refine"] * (flags.refine > 1)
    remedies += [f"crop or coarsen it to about {smaller} cells"]
    remedies += ["take one --layer"] * (cells.ndim == 3)
    needed, room = (1e-9 * team.size * size for size in (PER_RANK + growing, share))
    raise ValueError(
        f"{flags.file}: needs about {needed:.3g} GB of memory, but {room:.3g} GB can be had; "
        f"{', '.join(remedies)}, or run it under mpirun on more machines"
    )


def _nodes(cells: Mask, refine: int) -> float:
    """Return about how many nodes the mesh has. The more ragged the cells, the more."""
    is_corner = np.pad(cells, (0, 1))
    for axis in range(cells.ndim):
        is_corner |= np.roll(is_corner, 1, axis)
    count = float(cells.sum())
    on_surface = float(is_corner.sum()) - count
    parts = float(min(refine, 10**9))
    return (count * parts + on_surface) * parts ** (cells.ndim - 1)
