"""One step of spectral aggregation: the idea of the edge modes, for groups of elements.

For an aggregate, let D be its block of the matrix, and St the least energy, in the elements of its
group, of a vector with given values on its rows. The modes of St x = lambda D x with a small lambda
span the next level. A vector that is D-orthogonal to them has a D-energy of at most 1 / lambda
times its energy, for the least lambda left out. So the inverses of the blocks D deal with it,
whatever the contrast.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import linalg
from scipy.linalg import blas, lapack
from scipy.sparse import csc_array

from dolfinx_acms._algebra.aggregates import Aggregate, find_aggregates
from dolfinx_acms._algebra.assembly import Element
from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.indexing import bounds_of, join, ranges
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._parallel.exchange import Link
from dolfinx_acms._parallel.team import Team

_THRESHOLD = 0.15  # modes below it are kept; a higher one saves iterations, but fills the levels
_SHIFTS = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # for a diagonal of at most 1


@dataclass(frozen=True)
class Coarsening:
    """What leads from a matrix A to the next level.

    Attributes:
        root: A matrix W such that W' W is the inverse of the aggregates' blocks of A.
        restriction: The matrix R whose rows are the modes.
        elements: One for each of this rank's groups. Over all ranks they add up to R A R'.
    """

    root: PETSc.Mat
    restriction: PETSc.Mat
    elements: list[Element]


def coarsen(team: Team, matrix: PETSc.Mat, elements: Sequence[Element]) -> Coarsening:
    """Find the aggregates of a matrix with a unit diagonal, and their modes. Collective."""
    team.agree()
    with temporary(matrix.getDiagonal()) as vector:
        diagonal = vector.array_r.copy()
    aggregates = find_aggregates(team, diagonal, elements)
    roots = _inverse_roots(team, matrix, aggregates)
    modes = [
        _low_modes(aggregate, elements, root)
        for aggregate, root in zip(aggregates, roots, strict=True)
    ]
    restriction = _stack(team, matrix, aggregates, modes, lower=False)
    root = _stack(team, matrix, aggregates, roots, lower=True)
    del roots  # as large as the matrix, and now copied
    return Coarsening(root, restriction, _coarse_elements(team, restriction, aggregates, elements))


def _inverse_roots(team: Team, matrix: PETSc.Mat, aggregates: list[Aggregate]) -> list[Reals]:
    """Return the inverse of the lower Cholesky factor of each aggregate's block."""
    rows = np.sort(join([aggregate.rows for aggregate in aggregates], PETSc.IntType))
    roots = []
    team.agree()
    with (
        temporary(PETSc.IS().createGeneral(rows, comm=PETSc.COMM_SELF)) as wanted,
        temporary(matrix.createSubMatrices([wanted], [wanted])[0]) as local,
    ):
        for aggregate in aggregates:
            positions = np.searchsorted(rows, aggregate.rows).astype(PETSc.IntType)
            if len(positions):
                factor = _cholesky(local.getValues(positions, positions))
                inverse, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
                roots.append(inverse)
            else:
                roots.append(np.empty((0, 0)))
    return roots


def _cholesky(square: Reals) -> Reals:
    """Return the lower factor of a semidefinite matrix, shifted as little as rounding allows."""
    for shift in _SHIFTS:
        shifted = np.array(square, order="F")
        np.fill_diagonal(shifted, square.diagonal() + shift)
        factor, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True)
        if not failed and np.isfinite(factor.diagonal()).all():
            return np.asarray(factor)
    raise ConvergenceError(
        "The multilevel coarse solver needs a form that is positive semidefinite on every "
        'subdomain, and this one is not. Pass petsc_options={"pc_type": "cholesky"}.'
    )


def _group_matrix(aggregate: Aggregate, elements: Sequence[Element]) -> Element:
    """Add up the elements of a group, and its surplus."""
    members = [elements[int(member)] for member in aggregate.members]
    row_sets = [numbers for numbers, _ in members]
    rows = np.unique(join([aggregate.rows, *row_sets], np.int64))
    total = np.zeros((len(rows), len(rows)))
    for numbers, square in members:
        positions = np.searchsorted(rows, numbers)
        total.ravel()[positions[:, None] * len(rows) + positions] += square
    own = np.searchsorted(rows, aggregate.rows)
    total[own, own] += aggregate.surplus
    return rows, total


def _least_energy(aggregate: Aggregate, elements: Sequence[Element]) -> Reals:
    """Return St: the Schur complement of a group's matrix onto the rows of its aggregate."""
    rows, total = _group_matrix(aggregate, elements)
    is_own = np.isin(rows, aggregate.rows)
    least = total[is_own][:, is_own]
    if not is_own.all():
        others = total[~is_own]
        factor = _cholesky(others[:, ~is_own])
        half = linalg.solve_triangular(factor, others[:, is_own], lower=True, check_finite=False)
        least -= half.T @ half
    return least


def _low_modes(aggregate: Aggregate, elements: Sequence[Element], root: Reals) -> Reals:
    """Return the D-orthonormal modes as rows. One is always kept, so that no level is empty."""
    if len(aggregate.rows) == 0:
        return np.empty((0, 0))
    least = _least_energy(aggregate, elements)
    # With W' W the inverse of D, the pencil becomes the standard problem of W St W'.
    least = blas.dtrmm(1.0, root, least, lower=True)
    least = blas.dtrmm(1.0, root, least, side=1, lower=True, trans_a=True)
    _, vectors = linalg.eigh(least, subset_by_value=(-np.inf, _THRESHOLD))
    if vectors.shape[1] == 0:
        _, vectors = linalg.eigh(least, subset_by_index=(0, 0))
    return np.asarray(vectors.T @ root)


def _coarse_elements(
    team: Team, restriction: PETSc.Mat, aggregates: list[Aggregate], elements: Sequence[Element]
) -> list[Element]:
    """Return each group's matrix in terms of the modes, its own and its neighbours'."""
    row_sets = [rows for rows, _ in elements] + [aggregate.rows for aggregate in aggregates]
    touched = np.unique(join(row_sets, np.int64))
    starts, modes, values = _columns(team, restriction, touched)
    coarse_elements: list[Element] = []
    for aggregate in aggregates:
        rows, total = _group_matrix(aggregate, elements)
        positions = np.searchsorted(touched, rows)
        counts = starts[positions + 1] - starts[positions]
        entries = ranges(starts[positions], counts)
        numbers, columns = np.unique(modes[entries], return_inverse=True)
        shape = (len(numbers), len(rows))
        restrict = csc_array((values[entries], columns, bounds_of(counts)), shape=shape).tocsr()
        square = restrict @ (restrict @ total).T
        coarse_elements.append((numbers, square))
    return coarse_elements


def _columns(team: Team, matrix: PETSc.Mat, wanted: Ints) -> tuple[Ints, Ints, Reals]:
    """Return some columns of a matrix, compressed: their bounds, global rows, and values."""
    team.agree()
    with temporary(matrix.transpose(PETSc.Mat())) as transposed:
        bounds, rows, values = transposed.getValuesCSR()
    to_columns = Link(team, wanted, len(bounds) - 1)
    first_entry = team.ranges(len(values))[team.rank]
    starts = to_columns.fetch(first_entry + bounds[:-1].astype(np.int64))
    counts = to_columns.fetch(np.diff(bounds))
    to_entries = Link(team, ranges(starts, counts), len(values))
    return bounds_of(counts), to_entries.fetch(rows), to_entries.fetch(values)


def _stack(
    team: Team, matrix: PETSc.Mat, aggregates: list[Aggregate], blocks: list[Reals], *, lower: bool
) -> PETSc.Mat:
    """Return the blocks, or their lower triangles, one below the other.

    The columns of each are the rows of its aggregate, and are laid out as those of `matrix`.
    """
    counts = []
    columns = []
    values = []
    for aggregate, block in zip(aggregates, blocks, strict=True):
        is_kept = np.tri(len(block), dtype=bool) if lower else np.ones(block.shape, bool)
        counts.append(is_kept.sum(axis=1))
        columns.append(np.broadcast_to(aggregate.rows.astype(PETSc.IntType), block.shape)[is_kept])
        values.append(block[is_kept])
    bounds = bounds_of(join(counts, np.int64)).astype(PETSc.IntType)
    csr = (bounds, join(columns, PETSc.IntType), join(values))
    sizes = ((len(bounds) - 1, None), matrix.getSizes()[1])
    team.agree()
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=team.comm)
