"""DOLFINx's index maps: owned items first, then ghosts of those that other ranks own."""

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_acms._base.indexing import unroll
from dolfinx_acms._base.types import Array, Ints
from dolfinx_acms._parallel.exchange import Link
from dolfinx_acms._parallel.team import Team


def global_indices(index_map: IndexMap, block_size: int = 1) -> Ints:
    """Return the global index of each local item, ghosts too."""
    nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return unroll(nodes, block_size)


def with_ghosts(team: Team, index_map: IndexMap, owned: Array) -> Array:
    """Return the values of owned items, followed by the owners' values for the ghosts."""
    ghosts = Link(team, index_map.ghosts, len(owned)).fetch(owned)
    return np.concatenate([owned, ghosts])
