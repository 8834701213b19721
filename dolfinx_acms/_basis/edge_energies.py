"""What each subdomain adds to the eigenproblems of its edges."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._kernels.complements import complement_each
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.substructure import Substructure


@dataclass(frozen=True)
class RimEnergies:
    """The terms of one subdomain. Lists go with the edges of its rim."""

    least: list[Reals]  # St_ee: the least energy, with the other edges free
    masses: list[Reals]  # M_ee, if there is a target
    coupling: Reals  # Sigma_eV, for all edges e


def rim_energies(substructure: Substructure, mass: csr_array | None) -> RimEnergies:
    """Return the terms of a subdomain."""
    rim = substructure.rim
    size = rim.bounds[-1]
    sigma = substructure.schur()[:size]
    if size:
        complement_each(sigma, rim.bounds, substructure.matrix.diagonal[rim.dofs])
    masses = []
    if mass is not None:
        for start, stop in pairwise(rim.bounds):
            extensions = substructure.extend(np.eye(len(rim.dofs), stop - start, -start))
            masses.append(extensions.T @ (mass @ extensions))
    least = [sigma[start:stop, start:stop].copy() for start, stop in pairwise(rim.bounds.tolist())]
    return RimEnergies(least, masses, sigma[:, size:].copy())


def _sum_over_subdomains(
    operator: Operator, edges: Mask, terms: Callable[[int], list[Reals]]
) -> Blocks:
    skeleton = operator.skeleton
    total = skeleton.edge_squares(edges)
    for i in skeleton.owned_subdomains(skeleton.parts.subdomains_at(edges)):
        for edge, block in zip(skeleton.rims[i].edges.tolist(), terms(i), strict=True):
            if edges[edge]:
                total[edge][:] += block
    skeleton.complete_edges(total, edges)
    return total


def zero_extension_energies(operator: Operator, edges: Mask) -> Blocks:
    """Return S_ee for the marked edges: the energy of the extension by zero along the rims."""
    return _sum_over_subdomains(operator, edges, lambda i: operator.substructures[i].edge_blocks())


def least_energies(operator: Operator, energies: list[RimEnergies], edges: Mask) -> Blocks:
    """Return St for the marked edges."""
    return _sum_over_subdomains(operator, edges, lambda i: energies[i].least)


def edge_masses(operator: Operator, energies: list[RimEnergies], edges: Mask) -> Blocks:
    """Return the sum of M_ee for the marked edges."""
    return _sum_over_subdomains(operator, edges, lambda i: energies[i].masses)


def rounding_scales(operator: Operator) -> Reals:
    """Return, as a trace, the sizes against which an energy on an edge counts as zero."""
    skeleton = operator.skeleton
    on_rims = operator.rim_diagonal.copy()
    for each in operator.substructures:
        # An edge that is a whole rim moves all of the subdomain, and collects all its rounding.
        if len(each.rim.parts) == 1:
            on_rims[each.rim.rows] += each.matrix.diagonal.sum() / len(each.rim.dofs)
    return skeleton.complete(skeleton.add_rims(on_rims))[:, 0]
