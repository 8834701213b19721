"""From the current values of a form to its operator, with no more work than a change requires."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.types import EPS, Mask, Reals
from dolfinx_acms._decomposition.assembler import Assembler
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._dolfinx.compiled import CompiledForm, PrecompiledForm
from dolfinx_acms._dolfinx.snapshot import Snapshot, take_snapshot
from dolfinx_acms._operator.factoring import factor_subdomains
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.subdomain_matrix import SubdomainMatrix
from dolfinx_acms._operator.validation import NOT_POSITIVE, check_matrices
from dolfinx_acms._parallel.threads import in_threads

_ZERO_ROW_SUM = 100 * EPS  # as a share of the row's absolute sum


class Assembled(NamedTuple):
    """The operator of a form, and the values that it was assembled from."""

    operator: Operator
    sign: float  # -1 if the form is negative: the operator is then that of -a
    snapshot: Snapshot


def changed_subdomains(skeleton: Skeleton, form: CompiledForm, since: Snapshot | None) -> Mask:
    """Return the subdomains in which a form may have changed: all, if there is no snapshot."""
    subdomains = skeleton.subdomains
    if since is None:
        return np.ones(len(subdomains.owner), bool)
    return skeleton.team.union(subdomains.of_cell[since.changed_cells(form)], len(subdomains.owner))


def assemble_operator(
    skeleton: Skeleton,
    assembler: Assembler,
    form: CompiledForm,
    earlier: Assembled | None,
    known: Sequence[Operator],
    progress: Progress,
) -> Assembled:
    """Return the operator for the values that a form has now. Collective.

    It is the `earlier` one if no matrix has changed. A matrix that one of the `known` operators has
    too is not factored again.
    """
    snapshot = earlier.snapshot if earlier else None
    changed = changed_subdomains(skeleton, form, snapshot)
    if earlier is not None and not changed.any():
        return earlier
    with progress.stage("assembly"):
        snapshot = take_snapshot(form, snapshot)
        sign = earlier.sign if earlier else 1.0
        matrices = _assemble(skeleton, assembler, form, changed)
        if changed.all():
            sign = _sign_of(skeleton, matrices) or sign
        if sign < 0:
            matrices = {i: matrix.negated() for i, matrix in matrices.items()}
    with progress.stage("substructures"):
        known = [earlier.operator, *known] if earlier else known
        operator = _factor(skeleton, matrices, known, progress)
    if earlier is not None and not operator.differs_from(earlier.operator).any():
        operator = earlier.operator
    return Assembled(operator, sign, snapshot)


def _sign_of(skeleton: Skeleton, matrices: dict[int, SubdomainMatrix]) -> float:
    """Return the sign of the diagonal, or 0 if it has both or none."""
    extremes = np.zeros(2)
    for matrix in matrices.values():
        extremes = np.fmax(extremes, [matrix.diagonal.max(), -matrix.diagonal.min()])
    positive, negative = skeleton.team.max(extremes)
    return float(positive > 0) - float(negative > 0)


def _assemble(
    skeleton: Skeleton, assembler: Assembler, form: CompiledForm, subdomains: Mask
) -> dict[int, SubdomainMatrix]:
    """Return K^t of the marked subdomains, each with the share of its cell integrals."""
    size = skeleton.broken.block_size

    def assemble(
        marked: Mask, cell_parts: dict[int, SubdomainMatrix], *, cells_only: bool
    ) -> dict[int, SubdomainMatrix]:
        matrices = assembler.matrices(form, marked, cells_only=cells_only)
        if isinstance(form, PrecompiledForm):
            loads = {i: _row_sums(rows, size) for i, rows in matrices.items()}
        else:
            loads = _constant_loads(assembler, form, marked, cells_only)
        loads = {i: values for i, values in loads.items() if values.any()}

        def inspected(i: int) -> SubdomainMatrix:
            return SubdomainMatrix(matrices[i], size, loads.get(i), cell_parts.get(i))

        return dict(zip(matrices, in_threads(skeleton.team, inspected, matrices), strict=True))

    mixed = subdomains & assembler.subdomains_with_boundary_terms(form)
    cell_parts = assemble(mixed, {}, cells_only=True) if mixed.any() else {}
    return assemble(subdomains, cell_parts, cells_only=False)


def _constant_loads(
    assembler: Assembler, form: CompiledForm, subdomains: Mask, cells_only: bool
) -> dict[int, Reals]:
    """Return K^t 1 for each component, exactly zero for the terms that vanish on constants."""
    if form.on_constants is None:
        return {}
    constant, response = form.on_constants
    block_size = form.space.dofmap.index_map_bs
    columns = []
    for unit in np.eye(block_size):
        constant.x.array.reshape(-1, block_size)[:] = unit
        columns.append(assembler.vectors(response, subdomains, cells_only=cells_only))
    return {i: np.column_stack([column[i] for column in columns]) for i in columns[0]}


def _row_sums(rows: csr_array, block_size: int) -> Reals:
    """Return K^t 1 from the entries alone, with zeros for what is rounding."""
    constants = np.tile(np.eye(block_size), (rows.shape[0] // block_size, 1))
    sums = rows @ constants
    return np.where(np.abs(sums) > _ZERO_ROW_SUM * abs(rows).sum(axis=1)[:, None], sums, 0.0)


def _factor(
    skeleton: Skeleton,
    matrices: dict[int, SubdomainMatrix],
    known: Sequence[Operator],
    progress: Progress,
) -> Operator:
    """Return the first known operator, with these matrices in place of its own."""
    owned = range(len(skeleton.rims))
    result = dict(enumerate(known[0].substructures)) if known else {}
    check_matrices(skeleton, [matrices.get(i) or result[i].matrix for i in owned])
    new = {}
    for i, matrix in matrices.items():
        earlier = (operator.substructures[i] for operator in known)
        if same := next((each for each in earlier if each.matrix.equals(matrix)), None):
            result[i] = same.bare
        else:
            new[i] = matrix
    result |= factor_subdomains(skeleton, new, progress)
    negative = [result[i].rim.span.start for i in new if result[i].has_negative_interior]
    skeleton.broken.raise_at(negative, NOT_POSITIVE.format(" in the subdomain at {where}"))
    return Operator(skeleton, [result[i] for i in owned])
