"""Stage 6: the functions that the correctors start from: vertex functions and kept edge modes.

Functions on the skeleton are the columns of a `BlockRows` with a group of rows for each part.
They are numbered part by part: the modes of each edge, then one for each vertex dof.
"""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import bounds_of, incidence, keep_rows
from dolfinx_acms._base.types import Ints
from dolfinx_acms._stages.arc_length import fill_linear
from dolfinx_acms._stages.edge_modes import EdgeModes
from dolfinx_acms._stages.skeleton import Skeleton
from dolfinx_acms._stages.subdomains import Subdomains


def number_functions(skeleton: Skeleton, modes: EdgeModes) -> Ints:
    """Return the bounds of each part's own functions."""
    return bounds_of(modes.kept + skeleton.parts.sizes * skeleton.parts.is_vertex)


def start_functions(
    skeleton: Skeleton, subdomains: Subdomains, modes: EdgeModes, kind: str
) -> BlockRows:
    """Return the vertex functions of this kind, and the kept modes."""
    parts, first = skeleton.parts, number_functions(skeleton, modes)
    home = np.repeat(np.arange(len(parts.sizes)), np.diff(first))
    pattern = incidence(home, np.arange(first[-1]), (len(parts.sizes), int(first[-1])))
    if kind != "nodal":
        pattern = with_nearby_edges(skeleton, pattern)
    start = BlockRows(skeleton.heights, pattern)

    for part in np.flatnonzero(skeleton.held & parts.is_vertex).tolist():
        np.fill_diagonal(start[part], 1.0)
    if kind == "minimal":
        fill_minimal(skeleton, modes, start)
    elif kind == "linear":
        fill_linear(skeleton, subdomains, first, start)
    for edge in skeleton.edges:  # the modes of an edge come before all vertex functions
        start[edge][:, : modes.kept[edge]] = modes.vectors[edge][: modes.kept[edge]].T
    return start


def with_nearby_edges(skeleton: Skeleton, pattern: csr_array) -> csr_array:
    """Let functions that are not zero on a subdomain's vertices or boundary be so on its edges."""
    parts = skeleton.parts
    by_subdomain = parts.of_subdomain @ keep_rows(pattern, ~parts.is_edge)
    return (pattern + keep_rows(parts.subdomains, parts.is_edge) @ by_subdomain).sorted_indices()


def fill_minimal(skeleton: Skeleton, modes: EdgeModes, functions: BlockRows) -> None:
    """Give functions that are zero on the edges their least-energy values there.

    theta_e = - sum over the modes not kept of alpha psi psi' (sum_t Sigma^t_eV) v_V.
    """
    for rim, coupling in zip(skeleton.rims, modes.couplings, strict=True):
        columns, fixed = functions.gather(rim.parts[len(rim.edges) :])
        functions.add(rim.edges, columns, coupling @ fixed)
    skeleton.complete_edges(functions)
    for edge in skeleton.edges:
        pull = functions[edge]
        if pull.size:
            reciprocals = modes.reciprocals[edge][0]
            first = max(modes.kept[edge], reciprocals.searchsorted(0.0, "right"))
            shapes = modes.vectors[edge][first:]
            pull[:] = shapes.T @ (shapes @ pull / -reciprocals[first:, None])
