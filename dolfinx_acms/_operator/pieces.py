"""The pieces of a body: the sets of dofs that are connected through stiffness."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from dolfinx_acms._base.indexing import bounds_of, incidence, join
from dolfinx_acms._base.types import Ints
from dolfinx_acms._kernels.sparse import UNSEEN, label_pieces
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.subdomain_matrix import SubdomainMatrix

NO_PIECE = -1  # of a dof without stiffness


class Pieces(NamedTuple):
    """The number of pieces on all ranks, and the piece of each broken dof."""

    total: int
    of_dof: Ints


def local_pieces(matrix: SubdomainMatrix) -> Ints:
    """Return the piece of each dof, as one subdomain sees it. They count from 0."""
    rows = matrix.rows
    labels = np.where(matrix.diagonal != 0, np.int32(UNSEEN), np.int32(NO_PIECE))
    label_pieces(rows.indptr, rows.indices, rows.data, labels, np.empty_like(labels))
    return labels


def find_pieces(operator: Operator) -> Pieces:
    """Join the pieces of the subdomains wherever they share a dof of the skeleton. Collective."""
    skeleton = operator.skeleton
    team = skeleton.team
    local = [local_pieces(each.matrix) for each in operator.substructures]
    firsts = bounds_of(np.array([labels.max() + 1 for labels in local], np.int64))
    ranges = team.ranges(int(firsts[-1]))
    for labels, first in zip(local, ranges[team.rank] + firsts, strict=False):
        labels[labels != NO_PIECE] += first
    labels = join(local, np.int32)

    # Of the labels that the copies of a rim dof have, the highest stands for all.
    on_rims = labels[skeleton.rim_dofs]
    highest = np.full(skeleton.size, NO_PIECE, np.int32)
    np.maximum.at(highest, skeleton.rim_trace_rows, on_rims)
    standing_for = skeleton.maximum(highest)[skeleton.rim_trace_rows]
    labels[skeleton.rim_dofs] = standing_for

    count = max(int(ranges[-1]), 1)
    links = on_rims.astype(np.int64) * count + standing_for
    links = team.concatenate(np.unique(links[(on_rims != NO_PIECE) & (on_rims != standing_for)]))
    graph = incidence(*np.divmod(links, count), (count, count))
    total, pieces = connected_components(graph, directed=False)
    return Pieces(total if ranges[-1] else 0, np.append(pieces, np.int32(NO_PIECE))[labels])
