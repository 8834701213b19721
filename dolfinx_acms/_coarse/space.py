"""The Galerkin problem for S in a space of traces B, with its matrix formed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import Element, couplings_of, sum_elements, sum_over_ranks
from dolfinx_acms._base.indexing import entries, row_sizes
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._basis.numbering import Numbering
from dolfinx_acms._kernels import products
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel.limits import require_memory
from dolfinx_acms._parallel.team import Team
from dolfinx_acms._parallel.threads import in_threads

# With layers in 3D a subdomain meets thousands of functions, and B' S B is nearly dense.
_CROWDED = 500  # functions on a subdomain, on average
_MANY_ENTRIES = 5e7  # in all subdomains' terms of B' S B
_WORDS_PER_ENTRY = 5  # of the coarse matrix, in its copies on the way to PETSc
_CALL_ENTRIES = 8000  # numbers that could be read while a product by S^t makes its calls
COARSER = "larger subdomains, a larger alpha_stab, fewer layers, or more machines"


@dataclass
class _Share:
    """What one subdomain adds, as far as it is kept, and what it was computed from."""

    substructure: Substructure
    revision: object
    images: Reals | None = None  # S^t B
    square: Reals | None = None  # B' S^t B


def entities_by_subdomain(basis: Basis, entities: csr_array) -> csr_array:
    """Return for each owned subdomain the entities of the functions on its rim."""
    skeleton = basis.skeleton
    return (skeleton.parts.of_subdomain[skeleton.broken.subdomains] @ entities).sorted_indices()


def require_matrix_memory(
    team: Team, numbering: Numbering, couplings: csr_array, besides: int = 0
) -> None:
    """Refuse a coarse matrix with these couplings of entities, if it would not fit."""
    size = _WORDS_PER_ENTRY * numbering.counts @ (couplings @ numbering.counts)
    require_memory(team, size + besides, "The coarse matrix", COARSER)


def is_matrix_free(basis: Basis) -> bool:
    """Tell whether B' S B is better applied than formed. Collective."""
    options = basis.options
    if not options.layers or not options.spans_constants:
        return False
    widths = entities_by_subdomain(basis, basis.near.corrected) @ basis.trace_numbering.counts
    total, squares = basis.skeleton.team.sum(np.array([widths.sum(), widths @ widths]))
    return bool(total > _CROWDED * len(basis.skeleton.subdomains.owner) and squares > _MANY_ENTRIES)


class CoarseSpace:
    """The traces of a basis, or else its start functions, with S B and B' S B by subdomain.

    Subdomains that an `earlier` one had alike are not computed again.
    """

    def __init__(
        self, basis: Basis, operator: Operator, earlier: "CoarseSpace | None", *, corrected: bool
    ) -> None:
        self.skeleton = skeleton = basis.skeleton
        self.numbering = numbering = basis.trace_numbering
        self.is_corrected = corrected
        self.functions = basis.traces if corrected else basis.start
        entities = entities_by_subdomain(
            basis, basis.near.corrected if corrected else basis.near.start
        )
        supports = numbering.functions(entities)
        self._columns: list[Ints] = [
            entries(supports, i).astype(np.int64) for i in range(len(skeleton.rims))
        ]
        self._couplings = couplings_of(entities)
        widths = row_sizes(supports)
        size = int(widths @ widths)
        require_matrix_memory(skeleton.team, numbering, self._couplings, size)

        known = earlier._shares if earlier and earlier.is_corrected == corrected else None
        self._shares: list[_Share] = [
            _Share(*pair) for pair in zip(operator.substructures, basis.revisions, strict=True)
        ]
        for i, old in enumerate(known or []):
            new = self._shares[i]
            if old.substructure is new.substructure and old.revision is new.revision:
                self._shares[i] = old
        # Memory is spent on what will be used again: a form that changed once will change again,
        # and a basis without correctors is there to iterate with.
        self._keeps_squares = earlier is not None
        self._keeps_images = self.functions is basis.start

    def _multiply(self, share: _Share) -> tuple[Reals, Reals]:
        """Return B and S^t B on the rim of a subdomain."""
        traces = self.functions.gather(share.substructure.rim.parts)[1]
        images = share.substructure.apply_schur(traces) if share.images is None else share.images
        if self._keeps_images and _is_worth_keeping(images.shape[1], share.substructure):
            share.images = images
        return traces, images

    def elements(self) -> Iterator[Element]:
        """Yield each subdomain's term of B' S B, with its rows in a coarse vector."""
        squares = in_threads(self.skeleton.team, self._square, self._shares)
        yield from zip(self._columns, squares, strict=True)

    def _square(self, share: _Share) -> Reals:
        square = share.square
        if square is None:
            traces, images = self._multiply(share)
            square = products.product(traces.T, images)
        if self._keeps_squares:
            share.square = square
        return square

    def matrix(self) -> csr_array:
        """Return the owned rows of B' S B. Collective."""
        numbering = self.numbering
        local = sum_elements(numbering.couplings(self._couplings), self.elements())
        return sum_over_ranks(self.skeleton.team, local, numbering.numbers, numbering.bounds)

    def restrict_image(self, traces: Reals) -> Reals:
        """Return this rank's term of B' S times traces."""
        loads = np.zeros((self.numbering.size, traces.shape[1]))
        others = []
        for columns, share in zip(self._columns, self._shares, strict=True):
            if share.images is None and not _is_worth_keeping(len(columns), share.substructure):
                others.append(share.substructure)
                continue
            if share.images is None:
                share.images = self._multiply(share)[1]
            rows = share.substructure.rim.trace_rows
            products.add_transposed_rows(loads, columns, share.images, traces, rows)
        if others:
            images = Operator(self.skeleton, others).apply_schur(traces)
            loads += self.functions.multiply_transposed(images)
        return loads


def _is_worth_keeping(functions: int, substructure: Substructure) -> bool:
    """Tell whether S^t B is much quicker to read than a product by S^t is to compute."""
    return functions * len(substructure.rim.dofs) <= substructure.schur_entries + _CALL_ENTRIES
