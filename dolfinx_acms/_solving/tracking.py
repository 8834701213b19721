"""Keep the assembled system of a form up to date, with no more work than a change requires."""

from functools import cached_property

import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._algebra.ksp import SolverOptions
from dolfinx_acms._inputs.forms import Compiler, Snapshot
from dolfinx_acms._solving.nullspace import Nullspace
from dolfinx_acms._solving.system import System
from dolfinx_acms._stages.basis import Basis
from dolfinx_acms._stages.substructures import Substructures


class Original:
    """The form that built a basis, as it was then. All problems on it share one system."""

    def __init__(self, basis: Basis, form: ufl.Form, compiler: Compiler) -> None:
        self.basis, self.form, self.compiler = basis, form, compiler
        self.snapshot = Snapshot(form, compiler)

    @cached_property
    def system(self) -> System:
        """The system with the default coarse solver and no null space."""
        basis = self.basis
        return System(basis, basis.substructures, Nullspace(basis.skeleton, None), SolverOptions())


class Tracker:
    """Follows the coefficients of a form."""

    def __init__(
        self,
        original: Original,
        form: ufl.Form,
        compiler: Compiler,
        nullspace: PETSc.NullSpace | None,
        options: SolverOptions,
    ) -> None:
        self._original, self._form, self._compiler = original, form, compiler
        self._nullspace, self._options = Nullspace(original.basis.skeleton, nullspace), options
        self._latest: tuple[Snapshot, System] | None = None

    def current(self) -> System:
        """Return the system for the values that the form has now."""
        if self._latest is None or not self._latest[0].matches(self._form, self._compiler):
            self._latest = self._update()
        return self._latest[1]

    @cached_property
    def _compiled(self) -> fem.Form:
        return self._compiler(self._form, self._original.basis.skeleton.broken.space)

    def _update(self) -> tuple[Snapshot, System]:
        original, basis = self._original, self._original.basis
        if original.snapshot.matches(self._form, self._compiler):
            snapshot, substructures = original.snapshot, basis.substructures
            if not len(self._nullspace) and self._options == SolverOptions():
                return snapshot, original.system
        else:
            snapshot = Snapshot(self._form, self._compiler)
            matrices = basis.skeleton.broken.assemble(self._compiled)
            substructures = Substructures(basis.skeleton, matrices)
        return snapshot, System(basis, substructures, self._nullspace, self._options)
