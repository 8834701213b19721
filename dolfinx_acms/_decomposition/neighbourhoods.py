"""Which parts and subdomains a basis function reaches.

Every function belongs to an *entity*, as a dof does in a mesh: a mode to its edge, and a vertex
function to its class of vertices.
Patterns whose columns are entities hold however many modes an edge keeps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import incidence, keep_rows, row_sizes
from dolfinx_acms._base.types import Mask
from dolfinx_acms._decomposition.parts import Parts
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._parallel.limits import require_memory

FEWER_LAYERS = "fewer layers, or smaller subdomains"


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The patches of all subdomains, and the supports of the functions near this rank.

    With `layers=None` there are no patches, and every function reaches every edge.
    """

    layers: int | None
    start: csr_array  # parts by entities, before the correction
    corrected: csr_array  # the same, after it
    members: csr_array  # centres by subdomains
    edges: csr_array  # centres by parts
    distant: Mask  # the edges that this rank does not hold, but its patches reach


def find_neighbourhoods(
    skeleton: Skeleton, layers: int | None, *, is_nodal: bool
) -> Neighbourhoods:
    """Grow the patches, and find where the functions live."""
    parts = skeleton.parts
    count = len(parts.sizes)
    free = np.arange(parts.num_free)
    start = incidence(free, free, (count, count))
    if not is_nodal:
        start = with_nearby_edges(parts, start)
    members = _grow(skeleton, layers or 0)
    edges = _inner_edges(parts, members)
    distant = (edges[skeleton.broken.subdomains].sum(axis=0) > 0) & ~skeleton.held

    if layers is None:
        rows = np.flatnonzero(skeleton.held & parts.is_edge)
        reached = incidence(rows.repeat(len(free)), np.tile(free, len(rows)), (count, count))
    else:
        centres = keep_rows(edges.T.tocsr(), skeleton.held | distant)
        reached = centres @ parts.of_subdomain @ start
    start = keep_rows(start, skeleton.held)
    return Neighbourhoods(
        layers, start, (start + reached).sorted_indices(), members, edges, distant
    )


def with_nearby_edges(parts: Parts, pattern: csr_array) -> csr_array:
    """Let functions that are not zero on a subdomain's vertices or boundary be so on its edges."""
    by_subdomain = parts.of_subdomain @ keep_rows(pattern, ~parts.is_edge)
    return (pattern + keep_rows(parts.subdomains, parts.is_edge) @ by_subdomain).sorted_indices()


def _grow(skeleton: Skeleton, layers: int) -> csr_array:
    """Return the subdomains of each centre's patch."""
    parts = skeleton.parts
    count = len(parts.subdomain_owner)
    members = incidence(np.arange(count), np.arange(count), (count, count))
    # Each member adds about its vertex functions to the rows of the centre's edges.
    functions = parts.sizes[parts.is_vertex].sum() / count
    rows = parts.sizes[parts.is_edge].sum() / count
    for _ in range(layers):
        before = members.nnz
        members = members + members @ parts.of_subdomain @ parts.subdomains
        entries = members.nnz * (functions * rows / skeleton.team.size + 1)
        require_memory(skeleton.team, entries, "The basis", FEWER_LAYERS)
        if members.nnz == before:
            break
    return members.sorted_indices()


def _inner_edges(parts: Parts, members: csr_array) -> csr_array:
    """Return for each patch the edges all of whose subdomains lie in it."""
    sharers = keep_rows(parts.subdomains, parts.is_edge)
    inside = (members.astype(np.int32) @ sharers.T).tocoo()
    is_whole = inside.data == row_sizes(sharers)[inside.col]
    return incidence(inside.row[is_whole], inside.col[is_whole], inside.shape)
