"""Take from each start function mu its projection Pi mu onto the fine scales.

These are the correctors of Madureira and Sarkis: on the whole skeleton in their sections 3 and 4,
and on patches in 3.1 and 4.1.
"""

from typing import Any

from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import entries, row_sizes
from dolfinx_acms._base.progress import SILENT, Progress
from dolfinx_acms._base.store import Store
from dolfinx_acms._base.types import Mask
from dolfinx_acms._basis.numbering import Numbering
from dolfinx_acms._basis.patches import Patches
from dolfinx_acms._basis.whole_skeleton import WholeSkeleton
from dolfinx_acms._decomposition.neighbourhoods import FEWER_LAYERS, Neighbourhoods
from dolfinx_acms._decomposition.renewal import Renewal
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._modes.fine_scales import EdgeModes
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._parallel.limits import require_memory


def correct_basis(
    operator: Operator,
    modes: EdgeModes,
    near: Neighbourhoods,
    numbering: Numbering,
    start: BlockRows,
    renewal: Renewal,
    progress: Progress,
) -> BlockRows:
    """Return the traces of the basis."""
    renewal.spread_to_patches(near.edges)
    if near.layers == 0:
        return start
    if near.layers is None:
        renewal.spread_to_all_edges()
    projection = projection_of(operator, modes, near, solutions=renewal.by_patch("correctors"))
    pattern = numbering.functions(near.corrected)
    traces = correct(operator.skeleton, modes, projection, start, pattern, renewal.edges, progress)
    return renewal.by_edge("traces", traces)


def projection_of(
    operator: Operator, modes: EdgeModes, near: Neighbourhoods, **stores: Store[Any]
) -> Patches | WholeSkeleton:
    """Return Pi. The stores are those that `Patches` takes."""
    if near.layers is None:
        return WholeSkeleton(operator, modes)
    return Patches(operator, modes, near, **stores)


def correct(
    skeleton: Skeleton,
    modes: EdgeModes,
    projection: Patches | WholeSkeleton,
    start: BlockRows,
    pattern: csr_array,
    edges: Mask,
    progress: Progress = SILENT,
) -> BlockRows:
    """Return mu - Pi mu for each column mu of `start`, but zeros on the edges not marked."""
    size = int(skeleton.heights @ row_sizes(pattern))
    require_memory(skeleton.team, size, "The basis", FEWER_LAYERS)
    corrected = BlockRows(skeleton.heights, pattern)
    projection.project(start, corrected, edges, progress)
    for edge in skeleton.held_parts(edges):
        block = corrected[edge]
        block[:] = modes.fine_scales(edge).T @ -block[: modes.dropped[edge]]
    for part in skeleton.held_parts(edges | ~skeleton.parts.is_edge):
        corrected.add(part, entries(start.pattern, part).astype("int64"), start[part])
    return corrected
