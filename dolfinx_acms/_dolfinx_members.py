"""The members of DOLFINx's `LinearProblem` that scripts written for it use."""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._outputs.fine_system import FineSystem
from dolfinx_acms._parallel.team import Team

_Reasons = PETSc.KSP.ConvergedReason


class FineSolver(PETSc.KSP):  # type: ignore[misc]
    """A `KSP` whose solves are those of a `LinearProblem`. Its settings have no effect."""

    problem: "weakref.ref[DolfinxMembers]"  # a cycle would delay freeing the factors
    solve_with: "weakref.WeakMethod[Callable[[Any, PETSc.Vec, PETSc.Vec], None]]"
    matrix: PETSc.Mat | None = None  # given by `setOperators`

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the fine matrix, identity rows included."""
        solve_with = self.solve_with()
        if solve_with is None:
            raise RuntimeError("The LinearProblem of this solver is gone. Keep it in a variable.")
        solve_with(self.matrix, b, x)

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Do the same, as the matrix is symmetric."""
        self.solve(b, x)

    def setUp(self) -> None:
        """Do nothing: a solve sets up what it needs."""

    def setOperators(self, A: PETSc.Mat | None = None, P: PETSc.Mat | None = None) -> None:
        """Take a matrix, which must be that of the problem's form."""
        self.matrix = A

    def getOperators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the problem's matrices."""
        problem: Any = self.problem()
        matrix = self.matrix or problem.A
        return matrix, problem.P_mat or matrix

    def report(self, iterations: int | None) -> None:
        """Record a solve's iterations, or with None that it has not converged."""
        self.setIterationNumber(iterations or 0)
        is_done = iterations is not None
        self.setConvergedReason(
            _Reasons.CONVERGED_RTOL if is_done else _Reasons.CONVERGED_ITERATING
        )


class DolfinxMembers:
    """Lets a script for DOLFINx's class run unchanged. Reading a member is collective."""

    _team: Team
    _fine_system: FineSystem
    _u: fem.Function
    _petsc_options_prefix: str | None
    _reported: int | None = None  # the iterations of the last solve, if it converged

    def _solve_with(self, matrix: PETSc.Mat | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        raise NotImplementedError

    def _report_solve(self, iterations: int | None) -> None:
        """Tell the members that were handed out of a solve."""
        self._reported = iterations
        if "_ksp" in vars(self):
            self._ksp.report(iterations)
        if "_vector_of_u" in vars(self):
            self._vector_of_u.stateIncrease()  # or PETSc would give the norm that it has cached

    @cached_property
    def _ksp(self) -> FineSolver:
        ksp = FineSolver().create(self._team.comm)
        ksp.problem = weakref.ref(self)
        ksp.solve_with = weakref.WeakMethod(self._solve_with)
        ksp.setOptionsPrefix(self._petsc_options_prefix)
        ksp.report(self._reported)
        return ksp

    @cached_property
    def _vector_of_u(self) -> PETSc.Vec:
        return self._u.x.petsc_vec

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
        """The fine matrix of the last solve, assembled once it is read. It takes a null space."""
        with self._team.guard():
            return self._fine_system.matrix()

    @property
    def b(self) -> PETSc.Vec:
        """The lifted right-hand side of the last solve. An edit lasts until the next one."""
        with self._team.guard():
            return self._fine_system.load()

    @property
    def x(self) -> PETSc.Vec:
        """The vector of `u`."""
        self._vector_of_u.stateIncrease()
        return self._vector_of_u

    @property
    def solver(self) -> PETSc.KSP:
        """A `KSP` that reports the last solve. Its `solve(b, x)` solves with `A`, to `rtol`."""
        return self._ksp

    @property
    def preconditioner(self) -> fem.Form | None:
        """The compiled form `P`, or None. No solve reads it."""
        with self._team.guard():
            return self._fine_system.P

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of `P`, assembled on each access, or None. No solve reads it."""
        with self._team.guard():
            return self._fine_system.preconditioner_matrix()

    _a, _L, _A, _b, _x, _solver = a, L, A, b, x, solver
    _preconditioner, _P_mat = preconditioner, P_mat
