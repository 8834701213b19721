"""What each subdomain adds to the eigenproblems of its edges."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._decomposition.renewal import Renewal
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._kernels import packed
from dolfinx_acms._kernels.complements import complement_each
from dolfinx_acms._kernels.edge_blocks import add_packed
from dolfinx_acms._kernels.products import product
from dolfinx_acms._modes.lines import Entries, line_couplings
from dolfinx_acms._operator.mass import Masses
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel.threads import in_threads

_MOSTLY = 0.75  # a share of the rows, above which a copy of them costs more than it saves


@dataclass(frozen=True)
class EdgeSums:
    """For each marked edge that a rank holds, the sum of its subdomains' terms, packed."""

    skeleton: Skeleton
    edges: Mask
    blocks: Blocks

    @classmethod
    def zeros(cls, skeleton: Skeleton, edges: Mask) -> "EdgeSums":
        """Return empty sums."""
        lengths = packed.lengths(skeleton.heights)
        return cls(skeleton, edges, Blocks(edges.astype(np.int64), lengths))

    def add(self, i: int, terms: Reals) -> None:
        """Add the terms of owned subdomain i."""
        sums = self.blocks
        add_packed(self.skeleton.rims[i].edges, sums.widths, terms, sums.starts, sums.values)

    def complete(self) -> "EdgeSums":
        """Add those of the other ranks. Collective."""
        self.skeleton.complete_edges(self.blocks, self.edges)
        return self

    def __getitem__(self, edge: int) -> Reals:
        return packed.unpack(self.blocks[edge][0], self.skeleton.heights[edge])


class EdgeEnergies(NamedTuple):
    """The matrices of the edge eigenproblems."""

    stiff: EdgeSums  # S_ee: the energy of the extension by zero along the rim
    least: EdgeSums  # St_ee: the least energy, with the other edges free
    masses: EdgeSums | None  # M_ee, if there is a target


class Couplings(NamedTuple):
    """What couples the edges of one subdomain to the rest of its rim."""

    to_vertices: Reals  # Sigma_eV, for all edges e
    to_lines: Entries | None


class _RimEnergies(NamedTuple):
    terms: tuple[Reals, ...]  # of the edge energies, packed and end to end
    couplings: Couplings


def find_edge_energies(
    operator: Operator, masses: Masses | None, renewal: Renewal, *, with_lines: bool
) -> tuple[EdgeEnergies, dict[int, Couplings]]:
    """Return the matrices of the marked edges, and the couplings of each owned subdomain."""
    skeleton = operator.skeleton
    touched = skeleton.owned_subdomains(renewal.subdomains_at_edges)
    known = renewal.still_valid("energies")
    is_face = skeleton.parts.is_face if with_lines else None

    def of_subdomain(i: int) -> _RimEnergies:
        mass = masses.matrices[i] if masses else None
        return known.get(i) or _rim_energies(operator.substructures[i], mass, is_face)

    stiff, least, mass = sums = [EdgeSums.zeros(skeleton, renewal.edges) for _ in range(3)]
    couplings, kept = {}, {}
    for i, own in zip(touched, in_threads(skeleton.team, of_subdomain, touched), strict=True):
        for total, terms in zip(sums, own.terms, strict=False):
            total.add(i, terms)
        couplings[i] = own.couplings
        # In 3D the terms are large, and worth their memory only once the form has changed.
        if operator.substructures[i].ordering.keeps_schur or not renewal.is_first:
            kept[i] = own
    renewal.by_key("energies", kept)
    energies = EdgeEnergies(stiff.complete(), least.complete(), mass.complete() if masses else None)
    return energies, renewal.by_key("couplings", couplings)


def _rim_energies(
    substructure: Substructure, mass: csr_array | None, is_face: Mask | None
) -> _RimEnergies:
    rim = substructure.rim
    size = rim.bounds[-1]
    sigma = substructure.schur()[:size]
    stiff = packed.pack(sigma, rim.bounds)
    to_lines = None if is_face is None else line_couplings(substructure, sigma, is_face)
    _complement(sigma, rim.bounds, substructure.matrix.diagonal[rim.dofs])
    terms: tuple[Reals, ...] = (stiff, packed.pack(sigma, rim.bounds))
    if mass is not None:
        masses = []
        for start, stop in pairwise(rim.bounds):
            extensions = substructure.extend(np.eye(len(rim.dofs), stop - start, -start))
            masses.append(packed.pack(product(extensions.T, mass @ extensions)))
        terms += (join(masses),)
    return _RimEnergies(terms, Couplings(sigma[:, size:].copy(), to_lines))


def _complement(sigma: Reals, bounds: Ints, diagonal: Reals) -> None:
    """Call `complement_each`, but leave out rows of zeros if they are many, as in a scan."""
    rows = np.flatnonzero(diagonal[: len(sigma)])
    if len(rows) > _MOSTLY * len(sigma):
        complement_each(sigma, bounds, diagonal)
    elif len(rows):
        coupled = np.ix_(rows, np.append(rows, np.arange(*sigma.shape)))
        block = sigma[coupled]
        complement_each(block, np.unique(rows.searchsorted(bounds)), diagonal[rows])
        sigma[coupled] = block


def zero_extension_energies(operator: Operator, edges: Mask) -> EdgeSums:
    """Return S_ee for the marked edges. Collective."""
    skeleton = operator.skeleton
    touched = skeleton.owned_subdomains(skeleton.parts.subdomains_at(edges))
    blocks = in_threads(skeleton.team, lambda i: operator.substructures[i].edge_blocks(), touched)
    sums = EdgeSums.zeros(skeleton, edges)
    for i, terms in zip(touched, blocks, strict=True):
        sums.add(i, terms)
    return sums.complete()


def rounding_scales(operator: Operator) -> Reals:
    """Return, as a trace, the sizes against which an energy on an edge counts as zero."""
    skeleton = operator.skeleton
    on_rims = operator.rim_diagonal.copy()
    for each in operator.substructures:
        # An edge that is a whole rim moves all of the subdomain, and collects all its rounding.
        if len(each.rim.parts) == 1:
            on_rims[each.rim.rows] += each.matrix.diagonal.sum() / len(each.rim.dofs)
    return skeleton.complete(skeleton.add_rims(on_rims))[:, 0]
