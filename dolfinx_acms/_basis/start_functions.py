"""The functions that the correctors start from: vertex functions and kept edge modes.

Functions on the skeleton are the columns of a `BlockRows` with a group of rows for each part.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.types import Mask
from dolfinx_acms._basis.arc_length import fill_linear
from dolfinx_acms._basis.numbering import Numbering
from dolfinx_acms._decomposition.neighbourhoods import Neighbourhoods
from dolfinx_acms._decomposition.renewal import Renewal
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._kernels.products import product
from dolfinx_acms._modes.edge_energies import Couplings
from dolfinx_acms._modes.edge_modes import Eigenmodes
from dolfinx_acms._modes.fine_scales import EdgeModes


@dataclass(frozen=True)
class LeastEnergy:
    """Gives functions their least-energy values on the edges, from those on vertices and boundary.

    theta_e = - sum over the eigenmodes not kept of alpha psi psi' (sum_t Sigma^t_eV) v_V.
    Source modes stay in that sum: without them the shapes would be poor on small patches.
    """

    skeleton: Skeleton
    couplings: dict[int, Couplings]  # of each owned subdomain
    eigenmodes: Eigenmodes

    def fill(self, functions: BlockRows, edges: Mask) -> None:
        """Fill in the marked edges, on which the functions are zero."""
        skeleton, eigenmodes = self.skeleton, self.eigenmodes
        for i in skeleton.owned_subdomains(skeleton.parts.subdomains_at(edges)):
            rim = skeleton.rims[i]
            columns, fixed = functions.gather(rim.parts[len(rim.edges) :])
            pulls = product(self.couplings[i].to_vertices, fixed)
            is_marked = edges[rim.edges]
            functions.add_each(rim.edges[is_marked], rim.bounds[:-1][is_marked], columns, pulls)
        skeleton.complete_edges(functions, edges)
        for edge in skeleton.held_parts(edges):
            pull = functions[edge]
            reciprocals = eigenmodes.reciprocals[edge][0]
            first = max(eigenmodes.kept[edge], reciprocals.searchsorted(0.0, "right"))
            shapes = eigenmodes.vectors[edge][first:]
            pull[:] = product(shapes.T, product(shapes, pull) / -reciprocals[first:, None])


def start_functions(
    near: Neighbourhoods,
    numbering: Numbering,
    modes: EdgeModes,
    shape: LeastEnergy | str,
    renewal: Renewal,
) -> BlockRows:
    """Return the traces before their correction.

    `shape` is that of the vertex functions: of least energy, "linear" or "nodal".
    """
    skeleton, edges = renewal.skeleton, renewal.edges
    start = BlockRows(skeleton.heights, numbering.functions(near.start))
    for part in skeleton.held_parts(skeleton.parts.is_vertex):
        np.fill_diagonal(start[part], 1.0)
    if isinstance(shape, LeastEnergy):
        shape.fill(start, edges)
    elif shape == "linear":
        fill_linear(skeleton, numbering.first, start, edges)
    for edge in skeleton.held_parts(edges):  # the modes of an edge come before all vertex functions
        count = modes.kept[edge]
        start[edge][:, :count] = modes.vectors[edge][:count].T
    return renewal.by_edge("start functions", start)
