"""The multiscale space as a preconditioner for PETSc's solvers."""

import numpy as np
from petsc4py import PETSc

from dolfinx_acms._base import checks
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._decomposition.loads import broken_loads
from dolfinx_acms._model import Systems
from dolfinx_acms._space import ACMSSpace, model_of


class Preconditioner:
    """A symmetric preconditioner, for CG, of the fine matrix of the form that built a space.

    The matrix must be as DOLFINx assembles it with the `bcs` of the space, and carry its null space
    if it is singular. Changed coefficients are taken up whenever PETSc sets it up again.

    Args:
        W: The multiscale space.
        update: Whether to call `W.update()` each time, so that the iterations stay few.

    Example:
        >>> ksp.setType("cg")
        >>> ksp.pc.setType("python")
        >>> ksp.pc.setPythonContext(Preconditioner(W))
    """

    def __init__(self, W: ACMSSpace, update: bool = False) -> None:
        checks.instance("W", W, ACMSSpace, "an ACMSSpace")
        checks.instance("update", update, bool, "True or False")
        self._model = model_of(W)
        self._updates = update
        self._systems: Systems | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Prepare for the matrix of `pc`. PETSc calls this."""
        model = self._model
        operator, matrix = pc.getOperators()
        with model.team.guard():
            if matrix.getLocalSize() != (model.skeleton.broken.fine_size,) * 2:
                raise ValueError("The matrix to precondition must be on the fine space of W.")
            if self._updates:
                model.update()
            nullspace = operator.getNullSpace() or None
            if self._systems is None or not self._systems.has_nullspace(nullspace):
                self._systems = model.systems(nullspace=nullspace)
            self._system = self._systems.current()
            model.team.agree()
            with temporary(matrix.getDiagonal()) as diagonal:
                fixed = diagonal.array_r[model.dirichlet.dofs]
            self._fixed_diagonal = np.where(fixed == 0, 1.0, fixed)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute y from the residual x. PETSc calls this.

        The interiors are solved exactly, and the skeleton gets Q + (I - Q S) J (I - S Q).
        """
        model = self._model
        skeleton = model.skeleton
        with model.team.guard():
            if self._systems is not None and self._system.basis is not model.basis:
                self._system = self._systems.current()
            system = self._system
            residual = system.nullspace.balanced(x.array_r, check=False)
            load = broken_loads(skeleton, "The residual", [residual])[0][:, 0]
            partial = system.operator.condense(load)
            rest = skeleton.complete(partial - system.operator.apply_schur(system.project(partial)))
            trace = system.with_coarse_correction(
                skeleton.complete(partial), system.edges.apply(rest)
            )
            result = skeleton.broken.transfer.function_of(system.operator.extend(trace, load))
            system.nullspace.remove(result)
            constrained = model.dirichlet.dofs
            result[constrained] = x.array_r[constrained] / self._fixed_diagonal
            y.array[:] = result

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Do as `apply` does, since the preconditioner is symmetric. PETSc calls this."""
        self.apply(pc, x, y)
