"""The members of DOLFINx's `LinearProblem` that scripts written for it read."""

from functools import cached_property
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._dolfinx import forms
from dolfinx_acms._parallel.team import Team


class FineSystem:
    """The fine matrix and load as DOLFINx assembles them. No solve needs them."""

    def __init__(
        self,
        a: ufl.Form,
        L: Any,
        bcs: list[fem.DirichletBC],
        fine: fem.FunctionSpace,
        compiler: forms.Compiler,
    ) -> None:
        self._compiler = compiler
        self._fine = fine
        self._team = compiler.team
        self._bcs = bcs
        self._a = a
        self._L = L
        self._matrix: PETSc.Mat | None = None

    @cached_property
    def a(self) -> fem.Form:
        """The compiled bilinear form."""
        return self._compile(self._a)

    @cached_property
    def L(self) -> fem.Form:
        """The compiled linear form."""
        if not forms.is_zero(self._L):
            return self._compile(self._L)
        zero = fem.Constant(self._fine.mesh, np.zeros(self._fine.value_shape))
        return self._compile(ufl.inner(zero, ufl.TestFunction(self._fine)) * ufl.dx)

    def _compile(self, form: ufl.Form) -> fem.Form:
        return self._compiler(form, self._fine)

    @property
    def nullspace(self) -> PETSc.NullSpace | None:
        """The null space that a script has set on the matrix, if any."""
        return (self._matrix.getNullSpace() or None) if self._matrix is not None else None

    def matrix(self) -> PETSc.Mat:
        """Assemble the matrix, into the same object each time."""
        form = self.a
        self._team.agree()
        if self._matrix is None:
            self._matrix = dolfinx.fem.petsc.create_matrix(form)
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, form, bcs=self._bcs)
        self._matrix.assemble()
        return self._matrix

    def load(self) -> PETSc.Vec:
        """Assemble the lifted right-hand side."""
        a, L = self.a, self.L
        self._team.agree()
        vector = dolfinx.fem.petsc.assemble_vector(L)
        dolfinx.fem.petsc.apply_lifting(vector, [a], bcs=[self._bcs])
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        dolfinx.fem.petsc.set_bc(vector, self._bcs)
        return vector


class DolfinxMembers:
    """Lets a script for DOLFINx's class run unchanged. Reading a member is collective."""

    _team: Team
    _fine_system: FineSystem
    _u: fem.Function
    _iterations: int
    _has_converged: bool

    @property
    def a(self) -> fem.Form:
        """The compiled bilinear form, as in DOLFINx."""
        with self._team.guard():
            return self._fine_system.a

    @property
    def L(self) -> fem.Form:
        """The compiled linear form, as in DOLFINx."""
        with self._team.guard():
            return self._fine_system.L

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix, assembled on each access. Solves read only a null space set on it."""
        with self._team.guard():
            return self._fine_system.matrix()

    @property
    def b(self) -> PETSc.Vec:
        """The lifted fine right-hand side, assembled on each access. Solves do not read it."""
        with self._team.guard():
            return self._fine_system.load()

    @property
    def x(self) -> PETSc.Vec:
        """The vector of `u`."""
        return self._u.x.petsc_vec

    @property
    def solver(self) -> PETSc.KSP:
        """A `KSP` that only reports the converged reason and iterations of the last solve."""
        self._report.setIterationNumber(self._iterations)
        reasons = PETSc.KSP.ConvergedReason
        reason = reasons.CONVERGED_RTOL if self._has_converged else reasons.CONVERGED_ITERATING
        self._report.setConvergedReason(reason)
        return self._report

    @cached_property
    def _report(self) -> PETSc.KSP:
        return PETSc.KSP().create(self._team.comm)
