"""Dense elements of a distributed matrix, and their sum."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._kernels.block_rows import add_square
from dolfinx_acms._parallel.exchange import Route
from dolfinx_acms._parallel.team import Team

Element = tuple[Ints, Reals]  # global rows, and the dense square that is added to them


def diagonal_shares(elements: Sequence[Element]) -> tuple[Ints, csr_array]:
    """Return the rows that the elements touch, and each element's diagonal on them, as a row."""
    rows: list[Ints] = [np.empty(0, np.int64)]
    diagonals: list[Reals] = [np.empty(0)]
    for numbers, square in elements:
        rows.append(np.asarray(numbers, np.int64))
        diagonals.append(square.diagonal().copy())
    touched, columns = np.unique(np.concatenate(rows), return_inverse=True)
    bounds = np.cumsum([len(numbers) for numbers in rows])
    entries = (np.concatenate(diagonals), columns, bounds)
    return touched, csr_array(entries, shape=(len(elements), len(touched)))


def sum_elements(team: Team, elements: Sequence[Element], owned: int) -> PETSc.Mat:
    """Return the symmetric sum over all ranks, of which this one owns `owned` rows. Collective.

    The rows of each element must ascend, and a rank's elements must touch all the rows it owns.
    """
    bounds = team.ranges(owned)
    first = bounds[team.rank]
    shape = (owned, bounds[-1])
    rows, local = _local_sum(elements)
    local = csr_array((local.data, rows[local.indices], local.indptr), (len(rows), shape[1]))
    is_owned = (rows >= first) & (rows < first + owned)

    leaving = local[~is_owned].tocoo()
    leaving_rows = rows[~is_owned][leaving.row]
    route = Route(team, np.searchsorted(bounds, leaving_rows, side="right") - 1)
    places = (route.send(leaving_rows) - first, route.send(leaving.col.astype(np.int64)))
    arrived = csr_array((route.send(leaving.data), places), shape)
    total = local[is_owned] + arrived

    csr = (total.indptr.astype(PETSc.IntType), total.indices.astype(PETSc.IntType), total.data)
    team.agree()
    matrix = PETSc.Mat().createAIJ((shape, shape), csr=csr, comm=team.comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def _local_sum(elements: Sequence[Element]) -> tuple[Ints, csr_array]:
    """Return the rows that the elements touch, and their sum on those rows and columns."""
    touched, shares = diagonal_shares(elements)
    pattern = csr_array((np.ones(shares.nnz, bool), shares.indices, shares.indptr), shares.shape)
    couplings = (pattern.T.tocsr() @ pattern).tocsc()  # symmetric, and now sorted
    values = np.zeros(couplings.nnz)
    for rows, square in elements:
        places = np.searchsorted(touched, rows)
        add_square(couplings.indptr, couplings.indices, values, places, square)
    return touched, csr_array((values, couplings.indices, couplings.indptr), couplings.shape)
