"""Reduced models: between the user's forms and PETSc's coarse matrices and vectors.

Their rows are split over the ranks as PETSc splits them by default.
"""

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._algebra.assembly import petsc_matrix
from dolfinx_acms._base import checks
from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._base.types import Ints
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._coarse import matrices as coarse_matrices
from dolfinx_acms._decomposition.assembler import Assembler
from dolfinx_acms._decomposition.transfer import broken_loads
from dolfinx_acms._dolfinx import forms
from dolfinx_acms._dolfinx.compiled import CompiledForm
from dolfinx_acms._dolfinx.loads import Load, LoadReader
from dolfinx_acms._operator.assembly import Assembled, changed_subdomains
from dolfinx_acms._parallel.exchange import Link

_NOT_FINITE = "form holds NaN or inf{}. Check its coefficients."


def _even_bounds(basis: Basis) -> Ints:
    ranks = np.arange(basis.skeleton.team.size + 1)
    share, rest = divmod(basis.numbering.dim, basis.skeleton.team.size)
    return ranks * share + np.minimum(ranks, rest)


def _own_size(basis: Basis) -> int:
    return int(np.diff(_even_bounds(basis))[basis.skeleton.team.rank])


def prolongation(basis: Basis) -> PETSc.Mat:
    """Return P."""
    rows = coarse_matrices.prolongation_rows(basis)
    return petsc_matrix(basis.skeleton.team, rows, _own_size(basis))


def reduce(
    basis: Basis, assembler: Assembler, latest: Assembled, form: ufl.Form, compiler: forms.Compiler
) -> PETSc.Mat | PETSc.Vec:
    """Return P' A P or P' b. `latest` is the last assembly of the form of the basis."""
    skeleton = basis.skeleton
    fine = skeleton.broken.fine
    is_zero_load = forms.is_zero(form) and len(form.arguments()) < 2
    if is_zero_load or len(forms.argument_spaces("form", form, 1, 2)) == 1:
        return _reduce_load(basis, LoadReader(fine, compiler).one("form", form))
    forms.check_form("form", form, fine)
    if not forms.is_local(form):
        return _reduce_assembled(basis, compiler(form, fine))
    compiled = CompiledForm(form, skeleton.broken.space, compiler)
    is_latest = not changed_subdomains(skeleton, compiled, latest.snapshot).any()
    if is_latest and latest.sign > 0 and not latest.operator.differs_from(basis.operator).any():
        rows = coarse_matrices.reduce_fitted(basis, basis.operator, _even_bounds(basis))
        return petsc_matrix(skeleton.team, rows, _own_size(basis))
    return _reduce_local(basis, assembler, compiled)


def _reduce_load(basis: Basis, load: Load) -> PETSc.Vec:
    """Return P' b."""
    team = basis.skeleton.team
    values = broken_loads(basis.skeleton, "form", [load])[0][:, 0]
    link = Link(team, basis.numbering.numbers, _own_size(basis))
    reduced = link.add_to_owners(basis.restrict(values))
    team.agree()
    PETSc.garbage_cleanup(team.comm)
    vector = PETSc.Vec().create(team.comm)
    vector.setSizes((_own_size(basis), basis.numbering.dim))
    vector.setUp()
    vector.array[:] = reduced[:, 0]
    return vector


def _reduce_local(basis: Basis, assembler: Assembler, form: CompiledForm) -> PETSc.Mat:
    """Return P' A P for a form on the broken space."""
    skeleton = basis.skeleton
    everywhere = np.ones(len(skeleton.subdomains.owner), bool)
    matrices = list(assembler.matrices(form, everywhere).values())
    sums = join([abs(matrix).sum(axis=1) for matrix in matrices])
    skeleton.broken.raise_at(np.flatnonzero(~np.isfinite(sums)), _NOT_FINITE.format(" at {where}"))
    rows = coarse_matrices.reduce_matrices(basis, matrices, _even_bounds(basis))
    return petsc_matrix(skeleton.team, rows, _own_size(basis))


def _reduce_assembled(basis: Basis, form: fem.Form) -> PETSc.Mat:
    """Return P' A P for a form that couples subdomains, for which P is needed."""
    with (
        temporary(prolongation(basis)) as columns,
        temporary(dolfinx.fem.petsc.create_matrix(form, "aij")) as matrix,
    ):
        dolfinx.fem.petsc.assemble_matrix(matrix, form)
        basis.skeleton.team.agree()
        matrix.assemble()
        if not np.isfinite(matrix.norm()):
            raise ValueError(_NOT_FINITE.format(""))
        return matrix.ptap(columns)


def expand(basis: Basis, x: PETSc.Vec) -> fem.Function:
    """Return P x, for a vector that is distributed in any way, or whole on each rank."""
    team = basis.skeleton.team
    numbering = basis.numbering
    checks.instance("x", x, PETSc.Vec, "a PETSc.Vec")
    if not x or x.getSize() != numbering.dim:
        raise ValueError(f"x must have the length dim, which is {numbering.dim}.")
    values = x.array_r
    if not np.isfinite(values).all():
        raise ValueError("x holds NaN or inf. Check the solver that made it.")
    if team.any(len(values) < numbering.dim):
        near = Link(team, numbering.numbers, len(values)).fetch(values)
    else:
        near = values[numbering.numbers]
    return basis.skeleton.broken.function(basis.expand(near[:, None]))
