"""The multiscale space as a preconditioner for PETSc's solvers."""

import numpy as np
from petsc4py import PETSc

from dolfinx_acms._algebra.ksp import SolverOptions
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._inputs import checks
from dolfinx_acms._solving.conjugate_gradients import smooth, with_coarse_correction
from dolfinx_acms._solving.loads import split_load
from dolfinx_acms._solving.tracking import Tracker
from dolfinx_acms._space import ACMSSpace


class Preconditioner:
    """A symmetric preconditioner, for CG, of the fine matrix of the form that built a space.

    The matrix must be as DOLFINx assembles it with the `bcs` of the space, and carry its null space
    if it is singular. Install it by `pc.setType("python")` and `pc.setPythonContext(...)`. Changed
    coefficients are taken up whenever PETSc sets it up again.

    Args:
        W: The multiscale space.
    """

    def __init__(self, W: ACMSSpace) -> None:
        checks.instance("W", W, ACMSSpace, "an ACMSSpace")
        self._original, self._constrained = W._original, W._dirichlet.dofs
        self._skeleton = W._basis.skeleton
        self._tracker: Tracker | None = None
        self._nullspace_handle = 0

    def setUp(self, pc: PETSc.PC) -> None:
        """Prepare for the matrix of `pc`. PETSc calls this."""
        original, matrix = self._original, pc.getOperators()[1]
        with self._skeleton.team.guard():
            if matrix.getLocalSize() != (self._skeleton.broken.fine_size,) * 2:
                raise ValueError("The matrix to precondition must be on the fine space of W.")
            nullspace = pc.getOperators()[0].getNullSpace()
            if self._tracker is None or nullspace.handle != self._nullspace_handle:
                self._tracker = Tracker(
                    original, original.form, original.compiler, nullspace or None, SolverOptions()
                )
                self._nullspace_handle = nullspace.handle
            self._system = self._tracker.current()
            with temporary(matrix.getDiagonal()) as diagonal:
                self._diagonal = diagonal.array_r[self._constrained]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute y from the residual x. PETSc calls this.

        The interiors are solved exactly, and the skeleton gets Q + (I - Q S) J (I - S Q).
        """
        skeleton, system = self._skeleton, self._system
        with skeleton.team.guard():
            load = split_load(skeleton, "The residual", x.array_r)
            system.nullspace.balance(load)
            residual = skeleton.complete(system.substructures.condense(load))
            coarse = system.project(residual * skeleton.owned)
            rest = residual - skeleton.complete(system.substructures.apply_schur(coarse))
            trace = with_coarse_correction(system, residual, smooth(system, rest))
            function = system.nullspace.remove(system.substructures.extend(trace, load))
            result = skeleton.broken.to_fine.fetch(function)
            diagonal = np.where(self._diagonal == 0, 1.0, self._diagonal)
            result[self._constrained] = x.array_r[self._constrained] / diagonal
            y.array[:] = result

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Do as `apply` does, since the preconditioner is symmetric. PETSc calls this."""
        self.apply(pc, x, y)
