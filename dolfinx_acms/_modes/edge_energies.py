"""What each subdomain adds to the eigenproblems of its edges."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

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
from dolfinx_acms._operator.mass import Masses
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel.threads import in_threads

_MOSTLY = 0.75  # a share of the rows, above which a copy of them costs more than it saves


@dataclass(frozen=True)
class RimEnergies:
    """The terms of one subdomain. Those of its edges are packed, and lie end to end."""

    stiff: Reals  # S_ee: the energy of the extension by zero along the rim
    least: Reals  # St_ee: the least energy, with the other edges free
    masses: Reals  # M_ee, if there is a target
    coupling: Reals  # Sigma_eV, for all edges e


def find_rim_energies(
    operator: Operator, masses: Masses | None, renewal: Renewal
) -> list[RimEnergies]:
    """Return the terms of each owned subdomain."""

    def terms(i: int) -> RimEnergies:
        return _rim_energies(operator.substructures[i], masses.matrices[i] if masses else None)

    return renewal.by_subdomain("energies", terms, threaded=True)


def _rim_energies(substructure: Substructure, mass: csr_array | None) -> RimEnergies:
    """Return the terms of a subdomain."""
    rim = substructure.rim
    size = rim.bounds[-1]
    sigma = substructure.schur()[:size]
    stiff = packed.pack(sigma, rim.bounds)
    _complement(sigma, rim.bounds, substructure.matrix.diagonal[rim.dofs])
    masses = []
    if mass is not None:
        for start, stop in pairwise(rim.bounds):
            extensions = substructure.extend(np.eye(len(rim.dofs), stop - start, -start))
            masses.append(packed.pack(product(extensions.T, mass @ extensions)))
    return RimEnergies(stiff, packed.pack(sigma, rim.bounds), join(masses), sigma[:, size:].copy())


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


class EdgeSums:
    """For each marked edge that a rank holds, the sum of its subdomains' terms. Collective."""

    def __init__(self, skeleton: Skeleton, edges: Mask, terms: Callable[[int], Reals]) -> None:
        self._sizes = skeleton.heights
        lengths = packed.lengths(skeleton.heights)
        self._sums = sums = Blocks(edges.astype(np.int64), lengths)
        touched = skeleton.owned_subdomains(skeleton.parts.subdomains_at(edges))
        for i, own in zip(touched, in_threads(skeleton.team, terms, touched), strict=True):
            add_packed(skeleton.rims[i].edges, lengths, own, sums.starts, sums.values)
        skeleton.complete_edges(sums, edges)

    def __getitem__(self, edge: int) -> Reals:
        return packed.unpack(self._sums[edge][0], self._sizes[edge])


def zero_extension_energies(operator: Operator, edges: Mask) -> EdgeSums:
    """Return S_ee for the marked edges."""
    return EdgeSums(operator.skeleton, edges, lambda i: operator.substructures[i].edge_blocks())


def rounding_scales(operator: Operator) -> Reals:
    """Return, as a trace, the sizes against which an energy on an edge counts as zero."""
    skeleton = operator.skeleton
    on_rims = operator.rim_diagonal.copy()
    for each in operator.substructures:
        # An edge that is a whole rim moves all of the subdomain, and collects all its rounding.
        if len(each.rim.parts) == 1:
            on_rims[each.rim.rows] += each.matrix.diagonal.sum() / len(each.rim.dofs)
    return skeleton.complete(skeleton.add_rims(on_rims))[:, 0]
