"""P' A P and P itself, from the values of the basis on each subdomain."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import Element, couplings_of, sum_elements, sum_over_ranks
from dolfinx_acms._base.indexing import incidence
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._coarse.space import entities_by_subdomain, require_matrix_memory
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._parallel.exchange import route_to_owners
from dolfinx_acms._parallel.limits import require_memory


def _entities(basis: Basis) -> csr_array:
    """Return for each owned subdomain the entities of the functions that live on it."""
    skeleton = basis.skeleton
    entities = entities_by_subdomain(basis, basis.near.corrected)
    if basis.numbering is basis.trace_numbering:
        return entities
    mine = skeleton.broken.subdomains
    entities.resize(len(mine), len(basis.numbering.counts))
    own = incidence(np.arange(len(mine)), len(skeleton.parts.sizes) + mine, entities.shape)
    return entities + own


def _sum(basis: Basis, elements: Iterable[Element], bounds: Ints) -> csr_array:
    team = basis.skeleton.team
    numbering = basis.numbering
    couplings = couplings_of(_entities(basis))
    require_matrix_memory(team, numbering, couplings)
    local = sum_elements(numbering.couplings(couplings), elements)
    return sum_over_ranks(team, local, numbering.numbers, bounds)


def reduce_matrices(basis: Basis, matrices: list[csr_array], bounds: Ints) -> csr_array:
    """Return the rows of P' A P that `bounds` gives this rank, from the subdomains' blocks of A."""

    def elements() -> Iterator[Element]:
        for i, matrix in enumerate(matrices):
            coarse_rows, functions = basis.on_subdomain(i)
            yield coarse_rows, functions.T @ (matrix @ functions)

    return _sum(basis, elements(), bounds)


def reduce_fitted(basis: Basis, operator: Operator, bounds: Ints) -> csr_array:
    """Do the same for the matrices of the basis: B' S B, and the bubbles' energies."""

    def elements() -> Iterator[Element]:
        for i, each in enumerate(operator.substructures):
            coarse_rows, traces = basis.traces.gather(each.rim.parts)
            yield coarse_rows, traces.T @ each.apply_schur(traces)
            if len(basis.bubbles[i].energies):
                yield basis.bubble_rows(i), np.diag(basis.bubbles[i].energies)

    return _sum(basis, elements(), bounds)


def prolongation_rows(basis: Basis) -> csr_array:
    """Return the rows of P for the fine dofs that this rank owns."""
    team = basis.skeleton.team
    broken = basis.skeleton.broken
    count = np.diff(broken.bounds) @ (_entities(basis) @ basis.numbering.counts)
    require_memory(team, 6 * int(count), "The prolongation matrix", "reduce and expand instead")
    is_wanted = np.ones(broken.size, bool)
    is_wanted[broken.duplicates] = False
    nothing = np.empty(0, np.int64)
    triples: list[tuple[Ints, Ints, Reals]] = [(nothing, nothing, np.empty(0))]
    for i, rim in enumerate(basis.skeleton.rims):
        coarse_rows, functions = basis.on_subdomain(i)
        row, column = np.nonzero(functions * is_wanted[rim.span, None])
        numbers = basis.numbering.numbers[coarse_rows]
        triples.append((broken.fine_dofs[rim.span][row], numbers[column], functions[row, column]))
    dofs, columns, values = map(np.concatenate, zip(*triples, strict=True))
    route, rows = route_to_owners(team, dofs, team.ranges(broken.fine_size))
    entries = (route.send(values), (rows, route.send(columns)))
    return csr_array(entries, shape=(broken.fine_size, basis.numbering.dim))
