"""Vertex functions that fall linearly, in arc length, along each edge."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import entries
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._decomposition.interfaces import edge_of_facets
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._inputs.meshes import facets_of_cells
from dolfinx_acms._parallel.exchange import Route
from dolfinx_acms._parallel.numbering import global_indices


def fill_linear(skeleton: Skeleton, first: Ints, start: BlockRows, marked: Mask) -> None:
    """Fill in the vertex functions on the marked edges. `first` numbers each part's functions."""
    parts = skeleton.parts
    block_size = skeleton.broken.block_size
    edges, tails, heads, lengths = _segments(skeleton)
    dofs = skeleton.trace_of(skeleton.broken.fine_dofs)
    part = np.repeat(np.arange(len(parts.sizes)), skeleton.heights)
    functions = first[part] + np.arange(skeleton.size) - skeleton.bounds[part]
    at_vertex = parts.is_vertex[part]
    function_at = dict(zip(dofs[at_vertex].tolist(), functions[at_vertex].tolist(), strict=True))

    for edge in skeleton.owned_among(marked):
        own = slice(*np.searchsorted(edges, [edge, edge + 1]))
        nodes, components = np.divmod(dofs[skeleton.rows_of(edge)], block_size)
        for component in np.unique(components).tolist():
            rows = np.flatnonzero(components == component)
            ramps = _ramps(nodes[rows], tails[own], heads[own], lengths[own])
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


def _segments(skeleton: Skeleton) -> tuple[Ints, Ints, Ints, Reals]:
    """Return the edge, the two global nodes and the length of each step along the owned edges."""
    space, parts = skeleton.broken.fine, skeleton.parts
    edges = edge_of_facets(skeleton)[facets_of_cells(space.mesh)]
    cell, side = np.nonzero(edges >= 0)
    edge = edges[cell, side]
    once = (
        skeleton.subdomains.of_cell[cell] == parts.subdomains.indices[parts.subdomains.indptr[edge]]
    )
    cell, side, edge = cell[once], side[once], edge[once]

    layout = space.dofmap.dof_layout
    on_side = np.array([layout.entity_closure_dofs(1, i) for i in range(edges.shape[1])])
    nodes, points = (
        space.dofmap.list[cell[:, None], on_side[side]],
        space.tabulate_dof_coordinates(),
    )
    along = np.linalg.norm(points[nodes] - points[nodes[:, :1]], axis=2).argsort(axis=1)
    nodes = np.take_along_axis(nodes, along, axis=1)
    lengths = np.linalg.norm(np.diff(points[nodes], axis=1), axis=2)
    nodes = global_indices(space.dofmap.index_map)[nodes]

    edge = np.repeat(edge, lengths.shape[1])
    route = Route(skeleton.team, parts.owner[edge])
    edge, tails, heads, lengths = (
        route.send(values.ravel()) for values in (edge, nodes[:, :-1], nodes[:, 1:], lengths)
    )
    order = np.argsort(edge)
    return edge[order], tails[order], heads[order], lengths[order]


def _ramps(inner: Ints, tails: Ints, heads: Ints, lengths: Reals) -> dict[int, Reals]:
    """Return for both ends of an open chain the values on its inner nodes; else nothing."""
    touching = np.isin(tails, inner) | np.isin(heads, inner)
    steps = np.concatenate([tails[touching], heads[touching]])
    nodes, places, degrees = np.unique(steps, return_inverse=True, return_counts=True)
    is_inner = np.isin(nodes, inner)
    ends = np.flatnonzero(~is_inner)
    if len(ends) != 2 or is_inner.sum() != len(inner) or (degrees != 1 + is_inner).any():
        return {}
    graph = csr_array((lengths[touching], tuple(places.reshape(2, -1))), shape=(len(nodes),) * 2)
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    distances = dijkstra(graph, directed=False, indices=ends[0])
    if np.isinf(distances).any():
        return {}
    rising = distances[is_inner] / distances[ends[1]]
    return {int(nodes[ends[0]]): 1 - rising, int(nodes[ends[1]]): rising}
