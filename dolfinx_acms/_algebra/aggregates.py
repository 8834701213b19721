"""Groups of neighbouring elements, and the rows of their matrix that each group stands for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import Element, supports_of
from dolfinx_acms._base.indexing import entries, join
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._parallel.exchange import route_to_owners
from dolfinx_acms._parallel.team import Team

_PAIRINGS = 5  # so a group has at most 32 elements
_MOST_ROWS = 400  # of a group, roughly: its dense work grows with the cube


@dataclass(frozen=True)
class Aggregate:
    """A group of a rank's elements. Each row of the matrix is in the aggregate of one group.

    Attributes:
        members: The indices of the elements in the rank's sequence.
        rows: Global and ascending. Other ranks may own some.
        surplus: What the diagonal of the matrix has on these rows beyond the sum of all elements.
    """

    members: Ints
    rows: Ints
    surplus: Reals


def find_aggregates(team: Team, diagonal: Reals, elements: Sequence[Element]) -> list[Aggregate]:
    """Group the elements, and give each row to the group that adds most to its diagonal entry.

    In any other group the row would look nearly free, and cost a mode. `diagonal` holds the
    entries of the rows that this rank owns. Collective.
    """
    rows, shares = _diagonal_shares(elements)
    membership = _group(shares)
    claims = csr_array(membership @ shares)
    claims.sort_indices()
    claimed = rows[claims.indices]

    bounds = team.ranges(len(diagonal))
    first = bounds[team.rank]
    route, asked = route_to_owners(team, claimed, bounds)
    offered = route.send(claims.data)
    surplus = np.maximum(diagonal - np.bincount(asked, offered, len(diagonal)), 0.0)
    is_won = route.reply(_is_largest(asked, offered)) > 0
    claimed_surplus = route.reply(surplus[asked])

    aggregates = []
    for group in range(membership.shape[0]):
        members = entries(membership, group)
        own = np.arange(claims.indptr[group], claims.indptr[group + 1])
        won = own[is_won[own]]
        aggregates.append(Aggregate(members, claimed[won], claimed_surplus[won]))
    unclaimed = np.setdiff1d(np.arange(len(diagonal)), asked)
    for row in unclaimed[:, None]:
        aggregates.append(Aggregate(np.empty(0, np.int64), first + row, surplus[row]))
    return aggregates


def _diagonal_shares(elements: Sequence[Element]) -> tuple[Ints, csr_array]:
    """Return the rows that the elements touch, and each element's diagonal on them, as a row."""
    row_sets = []
    diagonals = []
    for numbers, square in elements:
        row_sets.append(numbers)
        diagonals.append(square.diagonal().copy())
    touched, supports = supports_of(row_sets)
    arrays = (join(diagonals), supports.indices, supports.indptr)
    return touched, csr_array(arrays, shape=supports.shape)


def _group(shares: csr_array) -> csr_array:
    """Pair the elements, then the pairs, and so on. Return the pattern of each group's members."""
    count = shares.shape[0]
    membership = _members_of(np.arange(count))
    couplings = csr_array(shares @ shares.T)
    # A row counts for the elements that touch it, in equal parts.
    fractions = 1 / np.bincount(shares.indices)[shares.indices]
    sizes = csr_array((fractions, shares.indices, shares.indptr), shape=shares.shape).sum(axis=1)
    for _ in range(_PAIRINGS):
        pairs = _members_of(_pair(couplings, sizes))
        membership = pairs @ membership
        couplings = csr_array(pairs @ couplings @ pairs.T)
        sizes = pairs @ sizes
    return membership


def _pair(couplings: csr_array, sizes: Reals) -> Ints:
    """Label each item alike with the free neighbour to which it is coupled most, if one fits."""
    labels = np.full(len(sizes), -1)
    count = 0
    for item in range(len(sizes)):
        if labels[item] >= 0:
            continue
        labels[item] = count
        row = slice(couplings.indptr[item], couplings.indptr[item + 1])
        neighbours = couplings.indices[row]
        fits = (labels[neighbours] < 0) & (sizes[neighbours] + sizes[item] <= _MOST_ROWS)
        if fits.any():
            strengths = couplings.data[row][fits]
            partner = neighbours[fits][strengths.argmax()]
            labels[partner] = count
        count += 1
    return labels


def _members_of(labels: Ints) -> csr_array:
    """Return the matrix whose row k is 1 at the items with label k."""
    shape = (labels.max(initial=-1) + 1, len(labels))
    return csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))), shape=shape)


def _is_largest(rows: Ints, values: Reals) -> Ints:
    """Mark one largest value for each row, with a 1."""
    order = np.lexsort((-values, rows))
    _, first = np.unique(rows[order], return_index=True)
    marks = np.zeros(len(rows), np.int64)
    marks[order[first]] = 1
    return marks
