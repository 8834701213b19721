"""Stage 3: a rank's piece of the skeleton.

A rank *holds* the parts of the subdomains that it owns. A *trace* holds the dofs of those parts,
part after part and by global fine dof within each, so all holders of a part order it alike.
The trace of a function has the same values on all holders. A load may be *partial*: the true one
is then the sum over the holders.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.indexing import bounds_of, entries, ranges
from dolfinx_acms._base.types import Array, Ints, Mask, Reals
from dolfinx_acms._parallel.exchange import Route
from dolfinx_acms._stages.broken import BrokenSpace
from dolfinx_acms._stages.parts import Parts, find_parts


@dataclass(frozen=True)
class Rim:
    """The rim of an owned subdomain: its edges, then its vertices and Dirichlet dofs."""

    subdomain: int
    span: slice  # of the subdomain in a broken vector
    dofs: Ints  # of the rim within that span, part by part
    parts: Ints
    edges: Ints  # the first of `parts`
    bounds: Ints  # of the edges in `dofs`


class Skeleton:
    """The parts, the rims of this rank's subdomains, and the ways between traces and them."""

    def __init__(self, broken: BrokenSpace, subdomain_owner: Ints, constrained: Ints) -> None:
        self.broken, self.team = broken, broken.team
        is_constrained = np.zeros(broken.fine_size, bool)
        is_constrained[constrained] = True
        dofs = np.flatnonzero(broken.shared | broken.from_fine.fetch(is_constrained))
        local = np.searchsorted(broken.bounds, dofs, side="right") - 1
        parts, part = find_parts(
            broken, subdomain_owner, constrained, dofs, broken.subdomains[local]
        )
        self.parts: Parts = parts

        self.held = np.zeros(len(parts.sizes), bool)
        self.held[part] = True
        self.heights = parts.sizes * self.held
        self.bounds = bounds_of(self.heights)  # of each part in a trace
        self.size = int(self.bounds[-1])
        self.edges: list[int] = np.flatnonzero(self.held & parts.is_edge).tolist()
        self.owned: Mask = self.spread(parts.owner == self.team.rank)

        # All rims end to end: the broken dofs, and the place of each in a trace.
        self.rim_dofs: Ints = dofs[np.lexsort((part, local))]
        self.rim_bounds = np.searchsorted(dofs, broken.bounds)
        in_turn = parts.of_subdomain[broken.subdomains].indices
        self.rim_places = ranges(self.bounds[in_turn], parts.sizes[in_turn])
        self.rims = [self._rim(i) for i in range(len(broken.subdomains))]
        self.constrained: Ints = self.rim_dofs[self.spread(parts.is_dirichlet)[self.rim_places]]

        # Two holders list their common parts alike, so what is sent also says where to add.
        rank, common = parts.holders.T.tocsr().nonzero()
        others = (rank != self.team.rank) & self.held[common]
        sizes = parts.sizes[common[others]]
        self._common = ranges(self.bounds[common[others]], sizes)
        self._route = Route(self.team, np.repeat(rank[others], sizes))

    def _rim(self, i: int) -> Rim:
        subdomain = int(self.broken.subdomains[i])
        start, stop = self.broken.bounds[i : i + 2].tolist()
        parts = entries(self.parts.of_subdomain, subdomain).astype(np.int64)
        edges = parts[parts < self.parts.num_edges]
        bounds = bounds_of(self.parts.sizes[edges])
        dofs = self.rim_dofs[self.rim_bounds[i] : self.rim_bounds[i + 1]] - start
        return Rim(subdomain, slice(start, stop), dofs, parts, edges, bounds)

    def spread(self, per_part: Mask) -> Mask:
        """Return for each dof of a trace the mark of its part."""
        return np.repeat(per_part, self.heights)

    def trace_of(self, function: Array) -> Array:
        """Return the trace of a broken vector whose copies agree."""
        trace = np.empty(self.size, function.dtype)
        trace[self.rim_places] = function[self.rim_dofs]
        return trace

    def add_rims(self, on_rims: Reals) -> Reals:
        """Return the partial load that is the sum of loads on all rims, given end to end."""
        return np.bincount(self.rim_places, on_rims, self.size).astype(np.float64, copy=False)

    def complete(self, partial: Reals) -> Reals:
        """Return the sum of a partial load over the holders."""
        return partial + np.bincount(
            self._common, self._route.send(partial[self._common]), self.size
        )

    def complete_edges(self, blocks: Blocks) -> None:
        """Add every rank's block of each edge to those of the edge's holders."""
        edges, ranks = self.parts.holders[: self.parts.num_edges].nonzero()
        blocks.send(self.team, edges, ranks)

    def edge_squares(self) -> Blocks:
        """Return a square matrix of zeros for each held edge."""
        sizes = self.heights * self.parts.is_edge
        return Blocks(sizes, sizes)

    def dot(self, a: Reals, b: Reals) -> float:
        """Return the inner product of two complete traces."""
        return self.team.sum(float(a @ (b * self.owned)))
