"""Reduced models: between the user's forms and PETSc's coarse matrices and vectors."""

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._algebra.assembly import petsc_matrix
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._inputs import checks, forms
from dolfinx_acms._solving.loads import assemble_load
from dolfinx_acms._solving.tracking import Original
from dolfinx_acms._stages.basis import Basis

_NOT_FINITE = "form holds NaN or inf{}. Check its coefficients."


def prolongation(basis: Basis) -> PETSc.Mat:
    """Return P."""
    return petsc_matrix(basis.skeleton.team, basis.prolongation(), _owned_size(basis))


def reduce(original: Original, form: ufl.Form) -> PETSc.Mat | PETSc.Vec:
    """Return P' A P or P' b."""
    basis, compiler = original.basis, original.compiler
    team, broken = basis.skeleton.team, basis.skeleton.broken
    rank = len(forms.argument_spaces("form", form, 1, 2))
    forms.check_form("form", form, broken.fine)
    if rank == 1:
        load = assemble_load(basis.skeleton, "form", compiler(form, broken.fine))
        reduced = team.sum(basis.restrict(load))
        PETSc.garbage_cleanup(team.comm)
        vector = PETSc.Vec().create(team.comm)
        vector.setSizes((_owned_size(basis), basis.dim))
        vector.setUp()
        vector.array[:] = reduced[basis.owned]
        return vector
    if not forms.is_local(form):
        return _reduce_assembled(basis, compiler(form, broken.fine))
    if original.snapshot.matches(form, compiler):
        return petsc_matrix(team, basis.reduce_schur(basis.substructures), _owned_size(basis))
    matrices = broken.assemble(compiler(form, broken.space))
    sums = np.concatenate([np.empty(0), *(abs(matrix).sum(axis=1) for matrix in matrices)])
    broken.refuse(~np.isfinite(sums), _NOT_FINITE.format(" at {where}"))
    return petsc_matrix(team, basis.reduce(matrices), _owned_size(basis))


def _reduce_assembled(basis: Basis, form: fem.Form) -> PETSc.Mat:
    """Return P' A P for a form that couples subdomains, for which P is needed."""
    with (
        temporary(prolongation(basis)) as columns,
        temporary(dolfinx.fem.petsc.assemble_matrix(form)) as matrix,
    ):
        basis.skeleton.team.agree()
        matrix.assemble()
        if not np.isfinite(matrix.norm()):
            raise ValueError(_NOT_FINITE.format(""))
        return matrix.ptap(columns)


def expand(basis: Basis, x: PETSc.Vec) -> fem.Function:
    """Return P x, for a vector that is distributed in any way, or whole on each rank."""
    checks.instance("x", x, PETSc.Vec, "a PETSc.Vec")
    if not x or x.getSize() != basis.dim:
        raise ValueError(f"x must have the length dim, which is {basis.dim}.")
    values = np.array(x.array_r)
    if basis.skeleton.team.any(len(values) < basis.dim):
        values = basis.skeleton.team.concatenate(values)
    if not np.isfinite(values).all():
        raise ValueError("x holds NaN or inf. Check the solver that made it.")
    return basis.skeleton.broken.function(basis.expand(values))


def _owned_size(basis: Basis) -> int:
    return basis.owned.stop - basis.owned.start
