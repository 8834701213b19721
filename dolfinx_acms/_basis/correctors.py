"""Take from each start function mu its projection Pi mu onto the fine scales."""

from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import entries, row_sizes
from dolfinx_acms._base.progress import SILENT, Progress
from dolfinx_acms._base.types import Mask
from dolfinx_acms._basis.fine_scales import EdgeModes
from dolfinx_acms._basis.patches import Patches
from dolfinx_acms._basis.whole_skeleton import WholeSkeleton
from dolfinx_acms._decomposition.neighbourhoods import FEWER_LAYERS
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._parallel.limits import require_memory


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
