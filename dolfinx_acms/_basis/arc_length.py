"""Vertex functions that fall linearly, in arc length, along each edge."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import entries
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._decomposition.interfaces import edge_of_facets
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._mesh.geometry import facets_of_cells
from dolfinx_acms._parallel.exchange import Route
from dolfinx_acms._parallel.numbering import global_indices


class _Segments(NamedTuple):
    """Steps from one node of an edge to the next. Nodes have their global numbers."""

    tails: Ints
    heads: Ints
    lengths: Reals

    def take(self, chosen: slice | Ints | Mask) -> "_Segments":
        return _Segments(self.tails[chosen], self.heads[chosen], self.lengths[chosen])


def fill_linear(skeleton: Skeleton, first: Ints, start: BlockRows, marked: Mask) -> None:
    """Fill in the vertex functions on the marked edges. `first` numbers each part's functions."""
    block_size = skeleton.broken.block_size
    edges, segments = _owned_segments(skeleton)
    dofs = skeleton.trace_of(skeleton.broken.fine_dofs)
    function_at = _vertex_functions(skeleton, first, dofs)

    for edge in skeleton.owned_parts(marked):
        own = segments.take(slice(*np.searchsorted(edges, [edge, edge + 1])))
        nodes, components = np.divmod(dofs[skeleton.rows_of(edge)], block_size)
        for component in np.unique(components).tolist():
            rows = np.flatnonzero(components == component)
            ramps = _ramps(nodes[rows], own)
            if not ramps:
                raise ValueError(
                    f'vertex_functions="linear" needs each edge to be one open chain, and edge '
                    f'{edge} is closed, branched or in pieces. Use "minimal".'
                )
            for end, values in ramps.items():
                function = function_at.get(end * block_size + component)
                if function is not None:  # else the edge ends at a Dirichlet dof
                    column = np.searchsorted(entries(start.pattern, edge), function)
                    start[edge][rows, column] = values
    skeleton.share_edges(start, marked)


def _vertex_functions(skeleton: Skeleton, first: Ints, dofs: Ints) -> dict[int, int]:
    """Return the function of each vertex dof, by its global number. `dofs` has those of a trace."""
    parts = skeleton.parts
    part = np.repeat(np.arange(len(parts.sizes)), skeleton.heights)
    functions = first[part] + np.arange(skeleton.size) - skeleton.bounds[part]
    at_vertex = parts.is_vertex[part]
    return dict(zip(dofs[at_vertex].tolist(), functions[at_vertex].tolist(), strict=True))


def _edge_facets(skeleton: Skeleton) -> tuple[Ints, Ints]:
    """Return the edge and the local nodes of each facet on an edge, seen from one side only."""
    space = skeleton.broken.fine
    edges = edge_of_facets(skeleton)[facets_of_cells(space.mesh)]
    cell, side = np.nonzero(edges >= 0)
    edge = edges[cell, side]
    sharers = skeleton.parts.subdomains
    first_sharer = sharers.indices[sharers.indptr[edge]]
    once = skeleton.subdomains.of_cell[cell] == first_sharer

    layout = space.dofmap.dof_layout
    on_side = np.array([layout.entity_closure_dofs(1, i) for i in range(edges.shape[1])])
    return edge[once], space.dofmap.list[cell[once, None], on_side[side[once]]]


def _owned_segments(skeleton: Skeleton) -> tuple[Ints, _Segments]:
    """Return the segments of the owned edges, after the edge of each, which ascends."""
    space = skeleton.broken.fine
    edge, nodes = _edge_facets(skeleton)
    points = space.tabulate_dof_coordinates()
    from_first_end = np.linalg.norm(points[nodes] - points[nodes[:, :1]], axis=2)
    nodes = np.take_along_axis(nodes, from_first_end.argsort(axis=1), axis=1)
    lengths = np.linalg.norm(np.diff(points[nodes], axis=1), axis=2)
    nodes = global_indices(space.dofmap.index_map)[nodes]

    edge = np.repeat(edge, lengths.shape[1])
    route = Route(skeleton.team, skeleton.parts.owner[edge])
    edge = route.send(edge)
    segments = _Segments(
        tails=route.send(nodes[:, :-1].ravel()),
        heads=route.send(nodes[:, 1:].ravel()),
        lengths=route.send(lengths.ravel()),
    )
    order = np.argsort(edge)
    return edge[order], segments.take(order)


def _ramps(inner: Ints, segments: _Segments) -> dict[int, Reals]:
    """Return for both ends of an open chain the values on its inner nodes; else nothing."""
    chain = segments.take(np.isin(segments.tails, inner) | np.isin(segments.heads, inner))
    tips = np.concatenate([chain.tails, chain.heads])
    nodes, indices, degrees = np.unique(tips, return_inverse=True, return_counts=True)
    is_inner = np.isin(nodes, inner)
    ends = np.flatnonzero(~is_inner)
    has_all_nodes = is_inner.sum() == len(inner)
    is_unbranched = (degrees == np.where(is_inner, 2, 1)).all()
    if len(ends) != 2 or not has_all_nodes or not is_unbranched:
        return {}

    tails, heads = indices.reshape(2, -1)
    graph = csr_array((chain.lengths, (tails, heads)), shape=(len(nodes), len(nodes)))
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    distances = dijkstra(graph, directed=False, indices=ends[0])
    if np.isinf(distances).any():
        return {}
    rising = distances[is_inner] / distances[ends[1]]
    return {int(nodes[ends[0]]): 1 - rising, int(nodes[ends[1]]): rising}
