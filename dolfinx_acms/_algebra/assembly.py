"""Distributed sparse matrices that are sums of dense ones, such as the coarse matrix."""

from collections.abc import Iterable, Sequence

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import bounds_of, join
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.block_rows import add_square
from dolfinx_acms._parallel.team import Team

Element = tuple[Ints, Reals]  # a dense square, with the numbers of its rows and columns


def assemble(team: Team, elements: Sequence[Element], owned: int) -> PETSc.Mat:
    """Return the symmetric sum of all ranks' elements, whose numbers are global and ascend.

    This rank owns `owned` rows of it. Collective.
    """
    touched, supports = supports_of([numbers for numbers, _ in elements])
    renumbered = ((np.searchsorted(touched, numbers), square) for numbers, square in elements)
    local = sum_elements(couplings_of(supports), renumbered)
    rows = sum_over_ranks(team, local, touched, team.ranges(owned))
    rows.eliminate_zeros()  # an element that is itself a sum need not couple all of its rows
    matrix = petsc_matrix(team, rows, owned)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def supports_of(row_sets: Sequence[Ints]) -> tuple[Ints, csr_array]:
    """Return the rows that some elements touch, and the pattern of elements by those rows."""
    touched, columns = np.unique(join(row_sets, np.int64), return_inverse=True)
    bounds = bounds_of(np.array([len(rows) for rows in row_sets], np.int64))
    arrays = (np.ones(len(columns), bool), columns, bounds)
    return touched, csr_array(arrays, shape=(len(row_sets), len(touched)))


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
    coordinates = (np.repeat(arrived.astype(PETSc.IntType), lengths), columns)
    shape = (bounds[team.rank + 1] - bounds[team.rank], bounds[-1])
    return csr_array((data, coordinates), shape=shape)


def petsc_matrix(team: Team, rows: csr_array, owned_columns: int) -> PETSc.Mat:
    """Return the matrix of which each rank has some rows."""
    csr = petsc_csr(rows)
    sizes = ((rows.shape[0], None), (owned_columns, rows.shape[1]))
    team.agree()
    PETSc.garbage_cleanup(team.comm)  # destroys what Python's collector has dropped on all ranks
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=team.comm)


def petsc_csr(matrix: csr_array) -> tuple[Ints, Ints, Reals]:
    """Return the arrays of a matrix as PETSc takes them."""
    return matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
