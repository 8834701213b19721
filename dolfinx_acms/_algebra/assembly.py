"""Distributed sparse matrices that are sums of dense ones, such as the coarse matrix."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.block_rows import add_square
from dolfinx_acms._parallel.team import Team

Element = tuple[Ints, Reals]  # a dense square, with the numbers of its rows and columns


def sum_elements(couplings: csr_array, elements: Iterable[Element]) -> csr_array:
    """Add elements with ascending numbers, in a sorted pattern that has all their entries."""
    data = np.zeros(couplings.nnz)
    for numbers, square in elements:
        add_square(couplings.indptr, couplings.indices, data, numbers, square)
    return csr_array((data, couplings.indices, couplings.indptr), shape=couplings.shape)


def couplings_of(supports: csr_array) -> csr_array:
    """Return the sorted pattern of a sum of elements, each on the columns of a row of these."""
    # The product is symmetric, and transposing sorts its indices faster than sorting does.
    return csr_array((supports.T.tocsr() @ supports).T)


def sum_over_ranks(team: Team, local: csr_array, numbers: Ints, bounds: Ints) -> csr_array:
    """Add the ranks' matrices, and return the rows that `bounds` gives to this one.

    `numbers` has the global number of each row and column of `local`.
    """
    if team.size == 1 and np.array_equal(numbers, np.arange(bounds[-1])):
        return local
    order = np.argsort(numbers)
    rows = local[order]
    cuts = np.searchsorted(numbers[order], bounds)
    row_counts = np.diff(cuts)
    entry_counts = np.diff(rows.indptr[cuts])
    lengths = team.exchange(np.diff(rows.indptr).astype(np.int64), row_counts)
    arrived = team.exchange(numbers[order].astype(np.int64), row_counts) - bounds[team.rank]
    columns = team.exchange(numbers.astype(PETSc.IntType)[rows.indices], entry_counts)
    data = team.exchange(rows.data, entry_counts)
    places = (np.repeat(arrived.astype(PETSc.IntType), lengths), columns)
    shape = (bounds[team.rank + 1] - bounds[team.rank], bounds[-1])
    return csr_array((data, places), shape=shape)


def petsc_matrix(team: Team, rows: csr_array, owned_columns: int) -> PETSc.Mat:
    """Return the matrix of which each rank has some rows."""
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = ((rows.shape[0], None), (owned_columns, rows.shape[1]))
    team.agree()
    PETSc.garbage_cleanup(team.comm)  # destroys what Python's collector has dropped on all ranks
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=team.comm)
