"""A rank's piece of the skeleton.

A rank *holds* the parts of the subdomains that it owns. A *trace* holds the dofs of those parts,
part after part and by global fine dof within each, so all holders of a part order it alike.
The trace of a function has the same values on all holders. A load may be *partial*: the true one
is then the sum over the holders. Traces and loads come as the columns of a 2D array.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.indexing import bounds_of, entries, keep_rows, ranges
from dolfinx_acms._base.types import Array, Ints, Mask, Reals
from dolfinx_acms._decomposition.broken import BrokenSpace
from dolfinx_acms._decomposition.ordering import Orderings
from dolfinx_acms._decomposition.parts import Parts, find_parts
from dolfinx_acms._decomposition.subdomains import Subdomains
from dolfinx_acms._kernels.products import add_rows, take_rows
from dolfinx_acms._parallel.exchange import Link, Route, route_to_owners


@dataclass(frozen=True)
class Rim:
    """The rim of an owned subdomain: its edges, then its vertices and Dirichlet dofs."""

    subdomain: int
    span: slice  # of the subdomain in a broken vector
    dofs: Ints  # of the rim within that span, part by part
    parts: Ints
    edges: Ints  # the first of `parts`
    bounds: Ints  # of the edges in `dofs`
    trace_rows: Ints  # of `dofs` in a trace
    rows: slice  # of `dofs` among all rims, end to end


class Skeleton:
    """The parts, the rims of this rank's subdomains, and the ways between traces and them."""

    def __init__(self, broken: BrokenSpace, subdomains: Subdomains, constrained: Ints) -> None:
        self.broken = broken
        self.subdomains = subdomains
        self.team = broken.team
        self.fine_constrained = constrained
        self.orderings = Orderings()
        dofs = self._find_rim_dofs()
        local = np.searchsorted(broken.bounds, dofs, side="right") - 1
        parts, part = find_parts(
            broken, subdomains.owner, constrained, dofs, broken.subdomains[local]
        )
        self.parts: Parts = parts

        self.held = np.zeros(len(parts.sizes), bool)
        self.held[part] = True
        self.heights = parts.sizes * self.held
        self.bounds = bounds_of(self.heights)  # of each part in a trace
        self.size = int(self.bounds[-1])
        self.owned: Mask = self.spread(parts.owner == self.team.rank)
        self.is_constrained: Mask = self.spread(parts.is_dirichlet)

        # All rims end to end: the broken dofs, and the row of each in a trace.
        self.rim_dofs: Ints = dofs[np.lexsort((part, local))]
        self.rim_bounds = np.searchsorted(dofs, broken.bounds)
        in_turn = parts.of_subdomain[broken.subdomains].indices
        self.rim_trace_rows = ranges(self.bounds[in_turn], parts.sizes[in_turn])
        self.components: Ints = self.trace_of(broken.fine_dofs) % broken.block_size
        self.rims = [self._rim(i) for i in range(len(broken.subdomains))]
        self.constrained: Ints = self.rim_dofs[self.is_constrained[self.rim_trace_rows]]

        self._from_fine = Link(self.team, self.trace_of(broken.fine_dofs), broken.fine_size)
        self._from_constrained = self._link_constrained()
        self._common, self._route = self._route_to_holders()

    def _find_rim_dofs(self) -> Ints:
        """Return the broken dofs that are shared or constrained, ascending."""
        transfer = self.broken.transfer
        copies = transfer.representatives[self.fine_constrained]
        is_on_rim = self.broken.shared.copy()
        is_on_rim[route_to_owners(self.team, copies, transfer.ranges)[1]] = True
        return np.flatnonzero(is_on_rim)

    def _link_constrained(self) -> Link:
        """Link the constrained dofs of a trace to the lists that their fine owners have."""
        count = len(self.fine_constrained)
        numbers = np.zeros(self.broken.fine_size, np.int64)
        numbers[self.fine_constrained] = self.team.ranges(count)[self.team.rank] + np.arange(count)
        return Link(self.team, self._from_fine.fetch(numbers)[self.is_constrained], count)

    def _route_to_holders(self) -> tuple[Ints, Route]:
        """Return the rows of a trace that other ranks hold too, and the route to those.

        Two holders list their common parts alike, so what is sent also says where to add.
        """
        rank, common = self.parts.holders.T.tocsr().nonzero()
        others = (rank != self.team.rank) & self.held[common]
        sizes = self.parts.sizes[common[others]]
        rows = ranges(self.bounds[common[others]], sizes)
        return rows, Route(self.team, np.repeat(rank[others], sizes))

    def _rim(self, i: int) -> Rim:
        subdomain = int(self.broken.subdomains[i])
        start, stop = self.broken.bounds[i : i + 2].tolist()
        parts = entries(self.parts.of_subdomain, subdomain).astype(np.int64)
        edges = parts[parts < self.parts.num_edges]
        bounds = bounds_of(self.parts.sizes[edges])
        rows = slice(*self.rim_bounds[i : i + 2].tolist())
        dofs = self.rim_dofs[rows] - start
        trace_rows = self.rim_trace_rows[rows]
        return Rim(subdomain, slice(start, stop), dofs, parts, edges, bounds, trace_rows, rows)

    def owned_subdomains(self, subdomains: Mask) -> list[int]:
        """Return the indices in `rims` of the marked subdomains that this rank owns."""
        return np.flatnonzero(subdomains[self.broken.subdomains]).tolist()

    def mark_subdomains(self, indices: list[int]) -> Mask:
        """Return a mask of all subdomains, from each rank's indices in its `rims`."""
        return self.team.union(self.broken.subdomains[indices], len(self.subdomains.owner))

    def held_parts(self, parts: Mask) -> list[int]:
        """Return the marked parts that this rank holds."""
        return np.flatnonzero(parts & self.held).tolist()

    def owned_parts(self, parts: Mask) -> list[int]:
        """Return the marked parts that this rank owns."""
        return np.flatnonzero(parts & (self.parts.owner == self.team.rank)).tolist()

    def rows_of(self, part: int) -> slice:
        """Return the rows of a part in a trace."""
        return slice(self.bounds[part], self.bounds[part + 1])

    def spread(self, per_part: Mask) -> Mask:
        """Return for each dof of a trace the mark of its part."""
        return np.repeat(per_part, self.heights)

    def trace_of(self, function: Array) -> Array:
        """Return the trace of a broken vector whose copies agree, or of the columns of many."""
        trace = np.empty((self.size, *function.shape[1:]), function.dtype)
        trace[self.rim_trace_rows] = function[self.rim_dofs]
        return trace

    def boundary_trace(self, values: Reals) -> Reals:
        """Return the trace with these values at the owned constrained fine dofs, and else 0."""
        trace = np.zeros(self.size)
        trace[self.is_constrained] = self._from_constrained.fetch(values)
        return trace

    def fine_trace(self, values: Reals) -> Reals:
        """Return the trace of a fine vector."""
        return self._from_fine.fetch(values)

    def on_rims(self, traces: Reals) -> Reals:
        """Return the values of traces on all rims, end to end."""
        return take_rows(np.ascontiguousarray(traces), self.rim_trace_rows)

    def add_rims(self, on_rims: Reals) -> Reals:
        """Return the partial loads that are the sums of loads on all rims, given end to end."""
        partial = np.zeros((self.size, on_rims.shape[1]))
        add_rows(partial, self.rim_trace_rows, np.ascontiguousarray(on_rims))
        return partial

    def complete(self, partial: Reals) -> Reals:
        """Add partial loads over the holders, in place, and return them."""
        add_rows(partial, self._common, self._route.send(partial[self._common]))
        return partial

    def maximum(self, values: Ints) -> Ints:
        """Give each entry of a trace the largest value that a holder has, in place."""
        np.maximum.at(values, self._common, self._route.send(values[self._common]))
        return values

    def complete_edges(self, blocks: Blocks, edges: Mask, into: Blocks | None = None) -> None:
        """Add every rank's block of each marked edge to those of the edge's other holders."""
        parts, ranks = keep_rows(self.parts.holders, edges).nonzero()
        blocks.send(self.team, parts, ranks, into)

    def share_edges(self, blocks: Blocks, edges: Mask) -> None:
        """Give the owner's block of each marked edge to the other holders, whose own are zero."""
        self.complete_edges(blocks, edges & (self.parts.owner == self.team.rank))

    def edge_squares(self, edges: Mask | None = None) -> Blocks:
        """Return a square matrix of zeros for each held edge, or for the marked ones."""
        sizes = self.heights * (self.parts.is_edge if edges is None else edges)
        return Blocks(sizes, sizes)

    def local_dots(self, a: Reals, b: Reals) -> Reals:
        """Return this rank's terms of the inner products of the columns of complete traces."""
        return np.einsum("ij,ij->j", self.as_partial(a), b)

    def dots(self, a: Reals, b: Reals) -> Reals:
        """Return the inner products of the columns of complete traces."""
        return self.team.sum(self.local_dots(a, b))

    def as_partial(self, complete: Reals) -> Reals:
        """Return partial loads whose sums are these."""
        return complete if self.team.size == 1 else complete * self.owned[:, None]
