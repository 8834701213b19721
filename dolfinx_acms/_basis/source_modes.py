"""Source modes: the directions on an edge in which expected loads escape the eigenmodes.

With Psi the modes that an edge did not keep, and r its part of a condensed load, the basis cannot
see c = Psi' r. Keeping the leading left singular vectors of all such c takes them out of D.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import entries, incidence, keep_rows
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._basis.edge_modes import Eigenmodes
from dolfinx_acms._basis.fine_scales import EdgeModes
from dolfinx_acms._basis.sources import RimSources, Sources
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._operator.operator import Operator

_ROUNDING = 1e-12  # of |c| against the gross size of its load


@dataclass(frozen=True)
class SourceModes:
    """The modes of all edges, with what an update needs of the sources."""

    modes: EdgeModes
    on_rims: list[RimSources]
    weights: Reals  # of each source: a weighted c above 1 is kept. They stay as they were built


def find_source_modes(
    operator: Operator,
    sources: Sources | None,
    eigenmodes: Eigenmodes,
    changed: Mask,
    earlier: SourceModes | None,
) -> SourceModes:
    """Add source modes to the eigenmodes, on the edges of the `changed` subdomains."""
    skeleton = operator.skeleton
    parts = skeleton.parts
    edge_sizes = parts.sizes * parts.is_edge
    if sources is None:
        modes = EdgeModes(eigenmodes.vectors, eigenmodes.kept, edge_sizes - eigenmodes.kept)
        return SourceModes(modes, [], np.empty(0))

    by_place = dict(enumerate(earlier.on_rims)) if earlier else {}
    by_place |= sources.condense(operator, changed)
    on_rims = [by_place[i] for i in range(len(skeleton.rims))]
    edges = parts.edges_of(changed)
    loads = _edge_loads(skeleton, on_rims, edges, len(sources.thresholds))
    unseen = {
        edge: eigenmodes.vectors[edge][eigenmodes.kept[edge] :] @ loads[edge]
        for edge in skeleton.owned_among(edges)
    }
    if earlier is None:
        weights = _weights(skeleton, on_rims, loads, unseen) / sources.thresholds
    else:
        weights = earlier.weights

    vectors = skeleton.edge_squares()
    kept = np.zeros_like(eigenmodes.kept)
    for edge, c in unseen.items():
        first = eigenmodes.kept[edge]
        directions, count = _leading_directions(c * weights[entries(loads.pattern, edge)])
        vectors[edge][:first] = eigenmodes.vectors[edge][:first]
        vectors[edge][first:] = directions.T @ eigenmodes.vectors[edge][first:]
        kept[edge] = first + count
    skeleton.share_edges(vectors, edges)
    kept = skeleton.team.sum(kept)
    if earlier is not None:
        vectors.copy_from(earlier.modes.vectors, ~edges)
        kept[~edges] = earlier.modes.kept[~edges]
    return SourceModes(EdgeModes(vectors, kept, edge_sizes - kept), on_rims, weights)


def _edge_loads(
    skeleton: Skeleton, on_rims: list[RimSources], edges: Mask, count: int
) -> BlockRows:
    """Return r on each marked edge, with a column for each source that touches its subdomains."""
    parts = skeleton.parts
    places = skeleton.among_owned(parts.subdomains_at(edges))
    pairs = [(skeleton.rims[i].subdomain, k) for i in places for k in on_rims[i].columns.tolist()]
    subdomain, source = skeleton.team.concatenate(np.array(pairs, np.int64).reshape(-1, 2)).T
    touching = incidence(subdomain, source, (len(parts.subdomain_owner), count))
    pattern = (keep_rows(parts.subdomains, edges & skeleton.held) @ touching).sorted_indices()
    loads = BlockRows(skeleton.heights * edges, pattern)
    for i in places:
        rim = skeleton.rims[i]
        for edge, start in zip(rim.edges.tolist(), rim.bounds.tolist(), strict=False):
            if edges[edge]:
                loads.add(edge, on_rims[i].columns, on_rims[i].values[start:])
    skeleton.complete_edges(loads, edges)
    return loads


def _weights(
    skeleton: Skeleton, on_rims: list[RimSources], loads: BlockRows, unseen: dict[int, Reals]
) -> Reals:
    """Return for each source 1 over the root mean square of |c|, or 0 if c is only rounding."""
    squares, gross = sums = np.zeros((2, loads.shape[1]))
    for edge, c in unseen.items():
        squares[entries(loads.pattern, edge)] += np.sum(c**2, axis=0)
    for sources in on_rims:
        gross[sources.columns] += sources.gross
    squares, gross = skeleton.team.sum(sums)
    is_seen = squares > _ROUNDING**2 * gross
    return is_seen * np.sqrt(skeleton.parts.num_edges / np.where(is_seen, squares, 1.0))


def _leading_directions(weighted: Reals) -> tuple[Reals, int]:
    """Return all left singular vectors, and how many have a singular value above 1."""
    rows, columns = weighted.shape
    if not weighted.size:
        return np.eye(rows), 0
    directions, sizes, _ = np.linalg.svd(weighted, full_matrices=columns < rows)
    return directions, int(np.count_nonzero(sizes > 1))
