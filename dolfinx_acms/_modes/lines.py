"""How the *faces* between subdomains, in 3D, are coupled to the *lines* in which they meet.

Both are edges of the skeleton. With these couplings the smoother takes a quarter fewer iterations.
"""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import join, ranges
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._operator.substructure import Substructure

Entries = tuple[Ints, Ints, Reals]  # their rows and columns in a trace, and their values


def line_couplings(substructure: Substructure, schur: Reals, is_face: Mask) -> Entries:
    """Return the entries of S^t between a dof of a face and one of a line, where K^t has any."""
    rim, matrix = substructure.rim, substructure.matrix.rows
    is_on_face = np.repeat(is_face[rim.edges], np.diff(rim.bounds))
    on_faces, on_lines = np.flatnonzero(is_on_face), np.flatnonzero(~is_on_face)
    place = np.full(matrix.shape[0], -1)
    place[rim.dofs[on_faces]] = on_faces

    starts = matrix.indptr[rim.dofs[on_lines]]
    sizes = matrix.indptr[rim.dofs[on_lines] + 1] - starts
    neighbours = place[matrix.indices[ranges(starts, sizes)]]
    rows, columns = neighbours[neighbours >= 0], on_lines.repeat(sizes)[neighbours >= 0]
    return rim.trace_rows[rows], rim.trace_rows[columns], schur[rows, columns]


def add_couplings(skeleton: Skeleton, terms: list[Entries]) -> csr_array:
    """Return this rank's term of them all, as a matrix from the lines of a trace to its faces."""
    rows, columns = (join([each[k] for each in terms], np.int32) for k in (0, 1))
    values = join([each[2] for each in terms])
    return csr_array((values, (rows, columns)), shape=(skeleton.size, skeleton.size))
