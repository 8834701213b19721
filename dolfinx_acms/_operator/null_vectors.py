"""The null vectors of each piece: the constants and rigid motions that nothing resists.

They are decided from K times each candidate, never from a small pivot: a thin plate has those too.
"""

from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import EPS, Ints, Reals
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.pieces import NO_PIECE, Pieces
from dolfinx_acms._parallel.team import Team

_NO_FORCE = 1e-10  # K z against diag(K), for a motion z of size 1
_FREE = 1e-13  # an eigenvalue of the supports' Gram matrix, against its trace
_DEPENDENT = 1e-10  # the same, of the Gram matrix of the motions themselves
_ABSENT = 1e-16  # the share of a given vector's square on a piece


class NullVectors(NamedTuple):
    """Orthonormal null vectors. Pieces do not overlap, so they share the columns of one array."""

    counts: Ints  # of each piece, which has that many of the first columns
    values: Reals  # [broken dof, column]


def find_null_vectors(operator: Operator, pieces: Pieces, given: Reals) -> NullVectors:
    """Return the null vectors of all pieces. `given` has some as broken columns. Collective."""
    team = operator.skeleton.team
    motions = _rigid_motions(operator, pieces)
    resistance = _gram(team, pieces.total, *_at_supports(operator, pieces, motions))
    free = _null_combinations(resistance)
    if free.any() and motions.shape[1] > operator.skeleton.broken.block_size:
        resistance += _gram(team, pieces.total, pieces.of_dof, _forces(operator, motions))
        free = _null_combinations(resistance)
    if not free.any() and not given.shape[1]:
        return NullVectors(np.zeros(pieces.total, np.int64), given)
    vectors = np.hstack([_combined(motions, free, pieces.of_dof), given])
    return _orthonormalized(operator, pieces, vectors)


def _rigid_motions(operator: Operator, pieces: Pieces) -> Reals:
    """Return the translations, and the rotations about each piece's centre, of a size near 1."""
    broken = operator.skeleton.broken
    size = broken.block_size
    translations = np.tile(np.eye(size), (broken.size // size, 1))
    if size not in (2, 3):
        return translations
    x = broken.coordinates()
    x = np.pad(x, ((0, 0), (0, 3 - x.shape[1])))[:, :size]

    def mean(values: Reals) -> Reals:
        sums = broken.team.sum(_sums(pieces.total, pieces.of_dof, values))
        return np.append(sums / counts, 0.0)[pieces.of_dof]

    counts = broken.team.sum(_sums(pieces.total, pieces.of_dof, np.ones(broken.size)))
    x -= np.column_stack([mean(coordinate) for coordinate in x.T])
    radii = np.sqrt(mean(np.einsum("ij,ij->i", x, x)))
    x /= np.where(radii > 0, radii, np.inf)[:, None]
    planes = combinations(range(size), 2)
    rotations = [translations[:, j] * x[:, i] - translations[:, i] * x[:, j] for i, j in planes]
    return np.column_stack([translations, *rotations])


def _at_supports(operator: Operator, pieces: Pieces, motions: Reals) -> tuple[Ints, Reals]:
    """Return the piece of each support, and how far the motions move against it.

    A support is a Dirichlet dof, or a dof at which a mass or Robin term resists a constant.
    """
    skeleton = operator.skeleton
    size = skeleton.broken.block_size
    dofs = [skeleton.constrained]
    moves = [motions[skeleton.constrained]]
    for each in operator.substructures:
        loads = each.matrix.constant_loads
        if loads is not None:
            strengths = np.abs(loads).max(axis=1)
            own = np.flatnonzero(strengths)
            at_nodes = motions[each.rim.span].reshape(-1, size, motions.shape[1])[own // size]
            dofs.append(each.rim.span.start + own)
            moves.append(np.einsum("ic,icm->im", loads[own] / strengths[own, None], at_nodes))
    return pieces.of_dof[np.concatenate(dofs)], np.concatenate(moves)


def _forces(operator: Operator, motions: Reals) -> Reals:
    """Return K^t z over the diagonal, with zeros for what is rounding."""
    noise = _NO_FORCE + 1e3 * EPS * operator.skeleton.broken.remoteness
    forces = np.zeros_like(motions)
    for each in operator.substructures:
        diagonal = each.matrix.diagonal[:, None]
        images = each.matrix.rows @ motions[each.rim.span]
        is_felt = (np.abs(images) > noise * np.abs(diagonal)) & (diagonal != 0)
        np.divide(images, diagonal, out=forces[each.rim.span], where=is_felt)
    return forces


def _null_combinations(gram: Reals) -> Reals:
    """Return as [piece, motion, column] the eigenvectors of no resistance, and else zeros."""
    values, vectors = np.linalg.eigh(gram)
    is_null = values <= _FREE * values.sum(axis=1, keepdims=True)
    return vectors * is_null[:, None]


def _orthonormalized(operator: Operator, pieces: Pieces, vectors: Reals) -> NullVectors:
    """Make the columns orthonormal on each piece, as fine vectors, and drop dependent ones."""
    broken = operator.skeleton.broken
    counted_once = pieces.of_dof.copy()
    counted_once[broken.duplicates] = NO_PIECE
    gram = _gram(broken.team, pieces.total, counted_once, vectors)
    squares = np.einsum("pii->pi", gram)
    scales = (squares > _ABSENT) / np.sqrt(np.maximum(squares, _ABSENT))
    values, mixtures = np.linalg.eigh(gram * scales[:, None] * scales[:, :, None])
    values, mixtures = values[:, ::-1], mixtures[:, :, ::-1] * scales[:, :, None]
    is_kept = values > _DEPENDENT
    mixtures *= (is_kept / np.sqrt(np.maximum(values, _DEPENDENT)))[:, None]
    counts = is_kept.sum(axis=1)
    return NullVectors(counts, _combined(vectors, mixtures[..., : counts.max()], pieces.of_dof))


def _combined(vectors: Reals, mixtures: Reals, piece: Ints) -> Reals:
    """Return each row times the matrix of its piece."""
    mixtures = np.concatenate([mixtures, np.zeros((1, *mixtures.shape[1:]))])
    result = np.zeros((len(vectors), mixtures.shape[2]))
    for column, weights in zip(vectors.T, mixtures.transpose(1, 0, 2), strict=True):
        result += column[:, None] * weights[piece]
    return result


def _gram(team: Team, total: int, piece: Ints, rows: Reals) -> Reals:
    """Return for each piece the sum of the outer products of its rows."""
    size = rows.shape[1]
    gram = np.empty((total, size, size))
    for i, j in combinations_with_replacement(range(size), 2):
        gram[:, i, j] = gram[:, j, i] = _sums(total, piece, rows[:, i] * rows[:, j])
    return team.sum(gram)


def _sums(total: int, piece: Ints, values: Reals) -> Reals:
    return np.bincount(piece - NO_PIECE, values, total + 1)[1:].astype(float)
