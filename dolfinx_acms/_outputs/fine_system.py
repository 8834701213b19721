"""The fine matrix and load as DOLFINx assembles them. No solve needs them, but scripts do."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._base.types import Reals
from dolfinx_acms._dolfinx import forms
from dolfinx_acms._dolfinx.loads import owned_entries
from dolfinx_acms._iteration.accuracy import Solutions
from dolfinx_acms._iteration.system import System

_SAME = 1e-9  # a share of the diagonal, by which two assemblies of a form may differ


@dataclass(eq=False)
class FineSystem:
    """Makes `A` and `b` when they are first read, and from then on fills them at each solve.

    Until the first solve they follow the forms, unless the user edits them. All is collective.
    """

    given: tuple[Any, Any, Any]  # a, L and P
    fine: fem.FunctionSpace
    compiler: forms.Compiler
    bcs: list[fem.DirichletBC]  # those of the last solve
    latest: Solutions | None = None
    _matrix: PETSc.Mat | None = None
    _load: PETSc.Vec | None = None
    _preconditioner: PETSc.Mat | None = None
    _states: dict[int, int] = field(default_factory=dict)  # PETSc's, as each was filled

    @cached_property
    def a(self) -> fem.Form:
        """The compiled bilinear form."""
        return self._compile(self.given[0])

    @cached_property
    def L(self) -> fem.Form:
        """The compiled linear form."""
        if not forms.is_zero(self.given[1]):
            return self._compile(self.given[1])
        zero = fem.Constant(self.fine.mesh, np.zeros(self.fine.value_shape))
        return self._compile(ufl.inner(zero, ufl.TestFunction(self.fine)) * ufl.dx)

    @cached_property
    def P(self) -> fem.Form | None:
        """The compiled form of the preconditioner."""
        return None if self.given[2] is None else self._compile(self.given[2])

    def _compile(self, form: Any) -> fem.Form:
        return form if isinstance(form, fem.Form) else self.compiler(form, self.fine)

    @property
    def nullspace(self) -> PETSc.NullSpace | None:
        """The null space that a script has set on the matrix, if any."""
        return (self._matrix.getNullSpace() or None) if self._matrix is not None else None

    def edited_matrix(self) -> PETSc.Mat | None:
        """Return the matrix if the user has changed it."""
        return self._matrix if self._matrix is not None and self._is_edited(self._matrix) else None

    def _is_edited(self, tensor: Any) -> bool:
        return self.compiler.team.any(tensor.stateGet() != self._states[id(tensor)])

    def record(self, solutions: Solutions, bcs: list[fem.DirichletBC]) -> None:
        """Take a new solve, while the forms still have its values."""
        is_same_system = self.latest is not None and self.latest.system is solutions.system
        self.latest, self.bcs = solutions, bcs
        if self._matrix is not None and (self._is_edited(self._matrix) or not is_same_system):
            self._assemble(self._matrix, self.a)
        if self._load is not None:
            self._fill(self._load)

    def matrix(self) -> PETSc.Mat:
        """Return the matrix of the last solve."""
        if self._matrix is None:
            self._matrix = self._assemble(None, self.a)
            if self.latest is not None:  # the coefficients may have changed since
                _copy_entries(self.latest.system, self._matrix)
                self._states[id(self._matrix)] = self._matrix.stateGet()
        elif self.latest is None and not self._is_edited(self._matrix):
            self._assemble(self._matrix, self.a)
        return self._matrix

    def preconditioner_matrix(self) -> PETSc.Mat | None:
        """Assemble the form of the preconditioner, into the same object each time."""
        if self.P is not None:
            self._preconditioner = self._assemble(self._preconditioner, self.P)
        return self._preconditioner

    def _assemble(self, matrix: PETSc.Mat | None, form: fem.Form) -> PETSc.Mat:
        self.compiler.team.agree()
        matrix = dolfinx.fem.petsc.create_matrix(form) if matrix is None else matrix
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, form, bcs=self.bcs)
        matrix.assemble()
        self._states[id(matrix)] = matrix.stateGet()
        return matrix

    def load(self) -> PETSc.Vec:
        """Return the lifted right-hand side of the last solve."""
        if self._load is None:
            form = self.L
            self.compiler.team.agree()
            self._load = self._fill(dolfinx.fem.petsc.assemble_vector(form))
        elif self.latest is None and not self._is_edited(self._load):
            self._fill(self._load)
        return self._load

    def _fill(self, vector: PETSc.Vec) -> PETSc.Vec:
        if self.latest is None:
            a, L = self.a, self.L
            self.compiler.team.agree()
            with vector.localForm() as local:
                local.set(0.0)
            dolfinx.fem.petsc.assemble_vector(vector, L)
            dolfinx.fem.petsc.apply_lifting(vector, [a], bcs=[self.bcs])
            vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            dolfinx.fem.petsc.set_bc(vector, self.bcs)
        else:
            vector.array[:] = _lifted_load(self.latest)
        self._states[id(vector)] = vector.stateGet()
        return vector


def multiply(system: System, function: Reals) -> Reals:
    """Return K u without any conditions, for a fine vector."""
    link = system.skeleton.broken.from_fine
    return (
        system.sign * link.add_to_owners(system.operator.apply(link.fetch(function))[:, None])[:, 0]
    )


def _lifted_load(solutions: Solutions) -> Reals:
    skeleton = solutions.system.skeleton
    data = np.zeros(skeleton.broken.fine_size)
    data[skeleton.fine_constrained] = solutions.loads.boundary.values
    load = owned_entries(solutions.loads.first, len(data)) - multiply(solutions.system, data)
    load[skeleton.fine_constrained] = solutions.loads.boundary.values
    return load


def _copy_entries(system: System, matrix: PETSc.Mat) -> None:
    """Fill a matrix from the subdomains of a system, with identity rows at the Dirichlet dofs."""
    skeleton = system.skeleton
    is_free = np.ones(skeleton.broken.size)
    is_free[skeleton.constrained] = 0.0
    matrix.zeroEntries()
    for each in system.operator.substructures:
        free = is_free[each.rim.span]
        rows = csr_array(each.matrix.rows * (system.sign * free) * free[:, None])
        rows.eliminate_zeros()
        dofs = skeleton.broken.fine_dofs[each.rim.span].astype(PETSc.IntType)
        indptr = rows.indptr.astype(PETSc.IntType)
        matrix.setValuesIJV(indptr, dofs[rows.indices], rows.data, addv=True, rowmap=dofs)
    fixed = (matrix.getOwnershipRange()[0] + skeleton.fine_constrained[:, None]).astype(
        PETSc.IntType
    )
    matrix.setValuesRCV(fixed, fixed, np.ones(fixed.shape), addv=True)
    skeleton.team.agree()
    matrix.assemble()


def require_matrix_of(system: System, matrix: PETSc.Mat) -> None:
    """Refuse a matrix that does not act on a random vector as the system's does."""
    skeleton = system.skeleton
    constrained = skeleton.fine_constrained
    random = np.random.default_rng(skeleton.team.rank).uniform(-1, 1, skeleton.broken.fine_size)
    free = random.copy()
    free[constrained] = 0.0
    expected = multiply(system, free)
    expected[constrained] = random[constrained]
    differs = skeleton.team.any(matrix.getLocalSize() != (len(random),) * 2)
    if not differs:
        with temporary(matrix.getDiagonal()) as diagonal, temporary(diagonal.duplicate()) as x:
            scale = np.abs(diagonal.array_r)
            x.array[:] = random
            matrix.mult(x, diagonal)
            differs = (np.abs(diagonal.array_r - expected) > _SAME * scale).any()
    if skeleton.team.any(differs):
        raise ValueError(
            "solver solves only with the matrix of a and bcs, and this one differs from that. Put "
            "the change into the form, or use a PETSc.KSP of your own with an acms.Preconditioner."
        )
