"""The Galerkin problem for S in a space of traces B, with its matrix formed."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import Element, couplings_of, sum_elements, sum_over_ranks
from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import entries, row_sizes
from dolfinx_acms._base.types import Array, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._basis.numbering import Numbering
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._kernels.products import product
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel.limits import require_memory
from dolfinx_acms._parallel.team import Team
from dolfinx_acms._parallel.threads import in_threads

# With layers in 3D a subdomain meets thousands of functions, and B' S B is nearly dense.
_CROWDED = 500  # functions on a subdomain, on average
_MANY_ENTRIES = 5e7  # in all subdomains' terms of B' S B
_WORDS_PER_ENTRY = 5  # of the coarse matrix, in its copies on the way to PETSc
_SINGLE_RANGE = 1e25  # of a stiffness or its inverse, within which single precision has its digits
_CALL_ENTRIES = 8000  # numbers that could be read while a product by S^t makes its calls
COARSER = "larger subdomains, a larger alpha_stab, fewer layers, or more machines"


@dataclass
class _Share:
    """What one subdomain adds, as far as it is kept, and what it was computed from."""

    substructure: Substructure
    revision: object
    images: Array | None = None  # (S^t B)'
    square: Reals | None = None  # B' S^t B

    def keep(self, images: Reals) -> None:
        """Keep S^t B, if that is worth its memory."""
        if self.images is None and (kind := _precision(images.shape[1], self.substructure)):
            self.images = images.T.astype(kind, order="C")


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


def _is_matrix_free(basis: Basis) -> bool:
    """Tell whether B' S B is better applied than formed. Collective."""
    options = basis.options
    if not options.layers or not options.spans_constants:
        return False
    widths = entities_by_subdomain(basis, basis.near.corrected) @ basis.trace_numbering.counts
    total, squares = basis.skeleton.team.sum(np.array([widths.sum(), widths @ widths]))
    return bool(total > _CROWDED * len(basis.skeleton.subdomains.owner) and squares > _MANY_ENTRIES)


@dataclass(frozen=True, eq=False)
class CoarseSpace:
    """The traces of a basis, or else its start functions, with S B and B' S B by subdomain."""

    skeleton: Skeleton
    numbering: Numbering
    functions: BlockRows
    is_corrected: bool
    supports: csr_array  # the functions on each owned subdomain, as rows of a coarse vector
    couplings: csr_array  # of their entities
    shares: list[_Share]
    keeps_squares: bool
    keeps_images: bool  # from the start, rather than from the first iteration
    _images: dict[bool, list[Array | None]] = field(default_factory=dict)

    def _multiply(self, share: _Share) -> tuple[Reals, Reals]:
        """Return B and S^t B on the rim of a subdomain, in double precision."""
        traces = self.functions.gather(share.substructure.rim.parts)[1]
        if share.images is not None and share.images.dtype == np.float64:
            return traces, share.images.T
        return traces, share.substructure.apply_schur(traces)

    def elements(self) -> Iterator[Element]:
        """Yield each subdomain's term of B' S B, with its rows in a coarse vector."""
        squares = in_threads(self.skeleton.team, self._square, self.shares)
        for i, square in enumerate(squares):
            yield entries(self.supports, i).astype(np.int64), square

    def _square(self, share: _Share) -> Reals:
        if share.square is not None:
            return share.square
        traces, images = self._multiply(share)
        if self.keeps_images:
            share.keep(images)
        square = product(traces.T, images)
        if self.keeps_squares:
            share.square = square
        return square

    def matrix(self) -> csr_array:
        """Return the owned rows of B' S B. Collective."""
        numbering = self.numbering
        local = sum_elements(numbering.couplings(self.couplings), self.elements())
        return sum_over_ranks(self.skeleton.team, local, numbering.numbers, numbering.bounds)

    def images(self, *, in_single: bool) -> list[Array | None]:
        """Return (S^t B)' where that is worth keeping. `in_single` allows that precision."""
        if in_single not in self._images:
            sizes = row_sizes(self.supports).tolist()

            def of_subdomain(i: int) -> Array | None:
                share = self.shares[i]
                kind = _precision(sizes[i], share.substructure)
                if kind is None or (kind is np.float32 and not in_single):
                    return None
                if share.images is None:
                    share.keep(self._multiply(share)[1])
                return share.images

            images = in_threads(self.skeleton.team, of_subdomain, range(len(sizes)))
            self._images[in_single] = list(images)
        return self._images[in_single]


def coarse_space(basis: Basis, operator: Operator, earlier: CoarseSpace | None) -> CoarseSpace:
    """Return the traces of a basis, or its start functions if their matrix would be too dense.

    Subdomains that an `earlier` space had alike are not computed again. Collective.
    """
    is_corrected = not _is_matrix_free(basis)
    numbering = basis.trace_numbering
    functions = basis.traces if is_corrected else basis.start
    reach = basis.near.corrected if is_corrected else basis.near.start
    entities = entities_by_subdomain(basis, reach)
    supports = numbering.functions(entities)
    couplings = couplings_of(entities)
    widths = row_sizes(supports)
    require_matrix_memory(basis.skeleton.team, numbering, couplings, int(widths @ widths))

    shares = [_Share(*pair) for pair in zip(operator.substructures, basis.revisions, strict=True)]
    if earlier is not None and earlier.is_corrected == is_corrected:
        for i, (new, old) in enumerate(zip(shares, earlier.shares, strict=True)):
            if old.substructure is new.substructure and old.revision is new.revision:
                shares[i] = old
    # Memory is spent on what will be used again: a form that changed once will change again,
    # and a basis without correctors is there to iterate with.
    return CoarseSpace(
        basis.skeleton,
        numbering,
        functions,
        is_corrected,
        supports,
        couplings,
        shares,
        keeps_squares=earlier is not None,
        keeps_images=functions is basis.start,
    )


def _precision(functions: int, substructure: Substructure) -> type | None:
    """Return the type in which to keep S^t B, or None if a product by S^t is about as quick.

    It is the single one where that product takes the factor, as in 3D.
    """
    size = functions * len(substructure.rim.dofs)
    worth = substructure.interior.schur_entries + _CALL_ENTRIES
    if substructure.ordering.keeps_schur:
        return np.float64 if size <= worth else None
    is_in_range = (
        max(substructure.total_stiffness, 1 / substructure.least_stiffness) < _SINGLE_RANGE
    )
    return np.float32 if is_in_range and size <= 3 * worth else None
