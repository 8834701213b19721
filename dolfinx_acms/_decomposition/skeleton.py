"""A rank's piece of the skeleton.

A rank *holds* the parts of the subdomains that it owns. A *trace* holds the dofs of those parts,
part after part and by global fine dof within each, so all holders of a part order it alike.
The trace of a function has the same values on all holders. A load may be *partial*: the true one
is then the sum over the holders. Traces and loads come as the columns of a 2D array.
"""

from dataclasses import dataclass, field
from functools import cached_property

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
from dolfinx_acms._parallel.team import Team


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


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The parts, the rims of this rank's subdomains, and the ways between traces and them."""

    team: Team
    broken: BrokenSpace
    subdomains: Subdomains
    fine_constrained: Ints  # the owned Dirichlet dofs
    parts: Parts
    held: Mask  # by part
    bounds: Ints  # of each part in a trace
    rim_dofs: Ints  # all rims, end to end, as broken dofs
    rim_bounds: Ints  # of each rim in that
    rim_trace_rows: Ints  # the row of each in a trace
    _from_fine: Link
    _from_constrained: Link
    _common: Ints  # the rows of a trace that other ranks hold too
    _route: Route  # to those
    orderings: Orderings = field(default_factory=Orderings)

    @cached_property
    def size(self) -> int:
        """The length of a trace."""
        return int(self.bounds[-1])

    @cached_property
    def heights(self) -> Ints:
        """The rows of each part in a trace."""
        return np.diff(self.bounds)

    @cached_property
    def owned(self) -> Mask:
        """Which rows of a trace this rank owns."""
        return self.spread(self.parts.owner == self.team.rank)

    @cached_property
    def is_constrained(self) -> Mask:
        """Which are Dirichlet dofs."""
        return self.spread(self.parts.is_dirichlet)

    @cached_property
    def components(self) -> Ints:
        """The component of each."""
        return self.trace_of(self.broken.fine_dofs) % self.broken.block_size

    @cached_property
    def constrained(self) -> Ints:
        """The broken dofs that are constrained."""
        return self.rim_dofs[self.is_constrained[self.rim_trace_rows]]

    @cached_property
    def rims(self) -> list[Rim]:
        """The rim of each owned subdomain."""
        return [self._rim(i) for i in range(len(self.broken.subdomains))]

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


def find_skeleton(broken: BrokenSpace, subdomains: Subdomains, constrained: Ints) -> Skeleton:
    """Class the dofs that are shared, or `constrained`, and link their holders. Collective."""
    team, chosen = broken.team, broken.representatives
    is_on_rim = broken.shared.copy()
    is_on_rim[route_to_owners(team, chosen.copies[constrained], chosen.ranges)[1]] = True
    dofs = np.flatnonzero(is_on_rim)
    local = np.searchsorted(broken.bounds, dofs, side="right") - 1
    parts, part = find_parts(broken, subdomains.owner, constrained, dofs, broken.subdomains[local])

    held = np.zeros(len(parts.sizes), bool)
    held[part] = True
    bounds = bounds_of(parts.sizes * held)
    rim_dofs = dofs[np.lexsort((part, local))]
    in_turn = parts.of_subdomain[broken.subdomains].indices
    trace_rows = ranges(bounds[in_turn], parts.sizes[in_turn])

    fine_dofs = np.empty(bounds[-1], np.int64)
    fine_dofs[trace_rows] = broken.fine_dofs[rim_dofs]
    from_fine = Link(team, fine_dofs, broken.fine_size)
    numbers = np.zeros(broken.fine_size, np.int64)  # among the Dirichlet dofs of all ranks
    numbers[constrained] = team.ranges(len(constrained))[team.rank] + np.arange(len(constrained))
    dirichlet_numbers = from_fine.fetch(numbers)[bounds[parts.num_free] :]
    return Skeleton(
        team,
        broken,
        subdomains,
        constrained,
        parts,
        held,
        bounds,
        rim_dofs,
        np.searchsorted(dofs, broken.bounds),
        trace_rows,
        from_fine,
        Link(team, dirichlet_numbers, len(constrained)),
        *_route_to_holders(team, parts, held, bounds),
    )


def _route_to_holders(team: Team, parts: Parts, held: Mask, bounds: Ints) -> tuple[Ints, Route]:
    """Two holders list their common parts alike, so what is sent also says where to add."""
    rank, common = parts.holders.T.tocsr().nonzero()
    others = (rank != team.rank) & held[common]
    sizes = parts.sizes[common[others]]
    return ranges(bounds[common[others]], sizes), Route(team, np.repeat(rank[others], sizes))
