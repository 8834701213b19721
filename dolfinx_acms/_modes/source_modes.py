"""Source modes: the directions on an edge in which expected loads escape the eigenmodes.

With Psi the modes that an edge did not keep, and r its part of a condensed load, the basis cannot
see c = Psi' r. Keeping the leading left singular vectors of all such c takes them out of D.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import entries, incidence, keep_rows
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._decomposition.renewal import Renewal
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._modes.edge_modes import Eigenmodes
from dolfinx_acms._modes.fine_scales import EdgeModes
from dolfinx_acms._modes.sources import RimSources, Sources
from dolfinx_acms._operator.operator import Operator

_STALE = 3.0  # the factor by which a weight may fall behind
_ROUNDING = 1e-12  # of |c| against the gross size of its load


class Unseen(NamedTuple):
    """What the eigenmodes of one edge miss of the sources that touch it."""

    columns: Ints  # the numbers of those sources
    values: Reals  # c, as [dropped mode, source]


def add_source_modes(
    operator: Operator, sources: Sources | None, eigenmodes: Eigenmodes, renewal: Renewal
) -> EdgeModes:
    """Return the modes of the edges: the kept eigenmodes, the source modes, and those of D."""
    skeleton = operator.skeleton
    parts = skeleton.parts
    if sources is None:
        dropped = parts.sizes * parts.is_edge - eigenmodes.kept
        return EdgeModes(eigenmodes.vectors, eigenmodes.kept, dropped)

    condensed = sources.condense(operator, renewal.subdomains)
    on_rims = renewal.by_subdomain("sources", condensed.__getitem__)
    loads = _edge_loads(skeleton, on_rims, renewal.edges, len(sources.thresholds))
    unseen = {}
    for edge in skeleton.owned_parts(renewal.edges):
        values = eigenmodes.vectors[edge][eigenmodes.kept[edge] :] @ loads[edge]
        unseen[edge] = Unseen(entries(loads.pattern, edge), values)
    unseen = renewal.by_key("unseen", unseen)
    weights = _weights(skeleton, on_rims, unseen, len(sources.thresholds)) / sources.thresholds
    return _with_source_modes(eigenmodes, unseen, _lasting(weights, renewal), renewal)


def _lasting(weights: Reals, renewal: Renewal) -> Reals:
    """Return the weights to use. New ones touch every edge.

    So the earlier ones stay, unless they are so low that a fresh space would be much more accurate.
    """
    earlier = renewal.earlier("weights")
    if not renewal.subdomains.all() and (weights <= _STALE * earlier).all():
        return renewal.keep("weights", earlier)
    renewal.spread_to_all_edges()
    return renewal.keep("weights", weights)


def _with_source_modes(
    eigenmodes: Eigenmodes, unseen: dict[int, Unseen], weights: Reals, renewal: Renewal
) -> EdgeModes:
    """Keep on each edge the directions in which the weighted c are above 1."""
    skeleton, edges = renewal.skeleton, renewal.edges
    vectors = skeleton.edge_squares()
    kept = np.zeros_like(eigenmodes.kept)
    for edge in skeleton.owned_parts(edges):
        first = eigenmodes.kept[edge]
        directions, count = _leading_directions(unseen[edge].values * weights[unseen[edge].columns])
        vectors[edge][:first] = eigenmodes.vectors[edge][:first]
        vectors[edge][first:] = directions.T @ eigenmodes.vectors[edge][first:]
        kept[edge] = first + count
    skeleton.share_edges(vectors, edges)
    kept = renewal.by_edge("kept modes", skeleton.team.sum(kept))
    vectors = renewal.by_edge("modes", vectors)
    return EdgeModes(vectors, kept, skeleton.parts.sizes * skeleton.parts.is_edge - kept)


def _edge_loads(
    skeleton: Skeleton, on_rims: list[RimSources], edges: Mask, count: int
) -> BlockRows:
    """Return r on each marked edge, with a column for each source that touches its subdomains."""
    parts = skeleton.parts
    touched = skeleton.owned_subdomains(parts.subdomains_at(edges))
    pairs = [(skeleton.rims[i].subdomain, k) for i in touched for k in on_rims[i].columns.tolist()]
    subdomain, source = skeleton.team.concatenate(np.array(pairs, np.int64).reshape(-1, 2)).T
    touching = incidence(subdomain, source, (len(parts.subdomain_owner), count))
    pattern = (keep_rows(parts.subdomains, edges & skeleton.held) @ touching).sorted_indices()
    loads = BlockRows(skeleton.heights * edges, pattern)
    for i in touched:
        rim = skeleton.rims[i]
        for edge, start in zip(rim.edges.tolist(), rim.bounds.tolist(), strict=False):
            if edges[edge]:
                loads.add(edge, on_rims[i].columns, on_rims[i].values[start:])
    skeleton.complete_edges(loads, edges)
    return loads


def _weights(
    skeleton: Skeleton, on_rims: list[RimSources], unseen: dict[int, Unseen], count: int
) -> Reals:
    """Return for each source 1 over the root mean square of |c|, or 0 if c is only rounding."""
    squares, gross = sums = np.zeros((2, count))
    for columns, values in unseen.values():
        squares[columns] += np.einsum("ij,ij->j", values, values)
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
