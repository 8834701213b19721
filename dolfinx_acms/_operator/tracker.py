"""Keep the operator of a form up to date, with no more work than a change requires."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_acms._base.progress import SILENT, Progress
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._decomposition.assembler import Assembler
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._dolfinx.constant_response import constant_response
from dolfinx_acms._dolfinx.forms import Compiler
from dolfinx_acms._dolfinx.snapshot import CompiledForm, Snapshot, has_same_inputs
from dolfinx_acms._operator.factoring import factor_subdomains
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.subdomain_matrix import SubdomainMatrix
from dolfinx_acms._operator.validation import NOT_POSITIVE, check_matrices


def changed_subdomains(skeleton: Skeleton, form: CompiledForm, since: Snapshot | None) -> Mask:
    """Return the subdomains in which a form may have changed: all, if there is no snapshot."""
    subdomains = skeleton.subdomains
    if since is None:
        return np.ones(len(subdomains.owner), bool)
    return skeleton.team.union(subdomains.of_cell[since.changed_cells(form)], len(subdomains.owner))


class Tracker:
    """Follows the values of a bilinear form. A failure leaves it as it was."""

    def __init__(
        self, skeleton: Skeleton, assembler: Assembler, form: ufl.Form, compiler: Compiler
    ) -> None:
        self._skeleton = skeleton
        self._assembler = assembler
        self.form = CompiledForm(form, skeleton.broken.space, compiler)
        self._snapshot: Snapshot | None = None
        self._operator: Operator | None = None

    def for_form(self, form: ufl.Form, compiler: Compiler) -> "Tracker":
        """Return this tracker if it follows that very form; else one that starts from here."""
        own = self.form
        same_options = compiler.form_compiler_options == own.compiler.form_compiler_options
        if not self._skeleton.team.any(not (same_options and has_same_inputs(form, own.form))):
            return self
        tracker = Tracker(self._skeleton, self._assembler, form, compiler)
        tracker._snapshot = self._snapshot
        tracker._operator = self._operator
        return tracker

    def unchanged_operator(self, form: CompiledForm) -> Operator | None:
        """Return the latest operator if it is that of another form as well."""
        is_other = changed_subdomains(self._skeleton, form, self._snapshot).any()
        return None if is_other else self._operator

    def current(self, known: Sequence[Operator] = (), progress: Progress = SILENT) -> Operator:
        """Return the operator for the values that the form has now.

        A matrix that one of the `known` operators has too is not factored again.
        """
        changed = changed_subdomains(self._skeleton, self.form, self._snapshot)
        if self._operator is not None and not changed.any():
            return self._operator
        with progress.stage("assembly"):
            snapshot = Snapshot(self.form, self._snapshot)
            matrices = self._assemble(changed)
        with progress.stage("substructures"):
            operator = self._factor(matrices, known, progress)
        if self._operator is None or operator.differs_from(self._operator).any():
            self._operator = operator
        self._snapshot = snapshot
        return self._operator

    def _assemble(self, subdomains: Mask) -> dict[int, SubdomainMatrix]:
        mixed = subdomains & self._assembler.subdomains_with_boundary_terms(self.form)
        cell_parts = self._assemble_parts(mixed, {}, cells_only=True) if mixed.any() else {}
        return self._assemble_parts(subdomains, cell_parts, cells_only=False)

    def _assemble_parts(
        self, subdomains: Mask, cell_parts: dict[int, SubdomainMatrix], *, cells_only: bool
    ) -> dict[int, SubdomainMatrix]:
        block_size = self._skeleton.broken.block_size
        matrices = self._assembler.matrices(self.form, subdomains, cells_only=cells_only)
        loads = self._constant_loads(subdomains, cells_only)
        return {
            i: SubdomainMatrix(rows, block_size, loads.get(i), cell_parts.get(i))
            for i, rows in matrices.items()
        }

    @cached_property
    def _constant_response(self) -> tuple[fem.Function, CompiledForm] | None:
        broken = self._skeleton.broken
        broken.team.agree()
        constant = fem.Function(broken.fine)
        response = constant_response(self.form.form, constant)
        if response is None:
            return None
        return constant, CompiledForm(response, broken.space, self.form.compiler)

    def _constant_loads(self, subdomains: Mask, cells_only: bool) -> dict[int, Reals]:
        """Return K^t 1 for each component, in the subdomains where it is not zero."""
        if self._constant_response is None:
            return {}
        constant, response = self._constant_response
        block_size = self._skeleton.broken.block_size
        columns = []
        for unit in np.eye(block_size):
            constant.x.array.reshape(-1, block_size)[:] = unit
            columns.append(self._assembler.vectors(response, subdomains, cells_only=cells_only))
        loads = {i: np.column_stack([column[i] for column in columns]) for i in columns[0]}
        return {i: values for i, values in loads.items() if values.any()}

    def _factor(
        self, matrices: dict[int, SubdomainMatrix], known: Sequence[Operator], progress: Progress
    ) -> Operator:
        skeleton = self._skeleton
        known = [*known] if self._operator is None else [self._operator, *known]
        result = dict(enumerate(known[0].substructures)) if known else {}
        latest = {i: each.matrix for i, each in result.items()} | matrices
        check_matrices(skeleton, [latest[i] for i in range(len(skeleton.rims))])

        new = {}
        for i, matrix in matrices.items():
            earlier = [operator.substructures[i] for operator in known]
            if same := [each for each in earlier if each.matrix.equals(matrix)]:
                result[i] = same[0]
            else:
                new[i] = matrix
        result |= factor_subdomains(skeleton, new, progress)
        negative = [result[i].rim.span.start for i in new if result[i].has_negative_interior]
        skeleton.broken.raise_at(negative, NOT_POSITIVE.format(" in the subdomain at {where}"))
        return Operator(skeleton, [result[i] for i in range(len(skeleton.rims))])
