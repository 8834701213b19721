"""Distributed sparse matrices that are sums of dense ones, such as the coarse matrix."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.block_rows import add_square
from dolfinx_acms._parallel.team import Team


def sum_squares(
    team: Team, pattern: csr_array, squares: Iterable[tuple[Ints, Reals]], bounds: Ints
) -> csr_array:
    """Add dense matrices over all ranks, and return the rows that `bounds` gives to this one.

    Each comes with the ascending numbers of its rows and columns, which a row of `pattern` holds.
    """
    # The product is symmetric, and transposing sorts its indices faster than sorting does.
    couplings = csr_array((pattern.T.tocsr() @ pattern).T)
    data = np.zeros(couplings.nnz)
    for numbers, square in squares:
        add_square(couplings.indptr, couplings.indices, data, numbers, square)
    local = csr_array((data, couplings.indices, couplings.indptr), shape=couplings.shape)
    if team.size == 1:
        return local
    first, *others = team.scatter([local[slice(*bounds[r : r + 2])] for r in range(team.size)])
    return sum((rows for rows in others if rows.nnz), first)


def petsc_matrix(team: Team, rows: csr_array, owned_columns: int) -> PETSc.Mat:
    """Return the matrix of which each rank has some rows."""
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = ((rows.shape[0], None), (owned_columns, rows.shape[1]))
    team.agree()
    PETSc.garbage_cleanup(team.comm)  # destroys what Python's collector has dropped on all ranks
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=team.comm)
