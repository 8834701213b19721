"""The multiscale space as a preconditioner for PETSc's solvers."""

import numpy as np
from petsc4py import PETSc

from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base import checks
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._decomposition.transfer import broken_loads
from dolfinx_acms._iteration.system import System
from dolfinx_acms._method.model import Tracker
from dolfinx_acms._outputs.fine_system import multiply
from dolfinx_acms._space import ACMSSpace, model_of

_UNLIKE = 10.0  # the spread of the ratios of two matrices' energies, from which they are unlike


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
        self._tracker: Tracker | None = None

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
            tracker = self._tracker
            if tracker is None or not tracker.has_nullspace(nullspace):
                tracker = model.tracker_for(model.tracker.form, nullspace, SolverOptions())
            system = model.current_system(tracker)
            model.team.agree()
            with temporary(matrix.getDiagonal()) as vector:
                diagonal = vector.array_r.copy()
            fixed = diagonal[model.dirichlet.dofs]
            self._fixed_diagonal = np.where(fixed == 0, 1.0, fixed)
            self._tracker, self._system = tracker, system
            _warn_of_another_form(system, matrix, diagonal)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute y from the residual x. PETSc calls this."""
        model = self._model
        if self._tracker is None:  # PETSc does not set a PC up again for a new context
            self.setUp(pc)
        with model.team.guard():
            if self._tracker is not None and self._system.basis is not model.basis:
                self._system = model.current_system(self._tracker)
            result = _precondition(self._system, x.array_r)
            constrained = model.dirichlet.dofs
            result[constrained] = x.array_r[constrained] / self._fixed_diagonal
            y.array[:] = result

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Do as `apply` does, since the preconditioner is symmetric. PETSc calls this."""
        self.apply(pc, x, y)


def _precondition(system: System, residual: Reals) -> Reals:
    """Solve the interiors exactly, and apply Q + (I - Q S) J (I - S Q) on the skeleton."""
    skeleton = system.skeleton
    operator = system.operator
    load = broken_loads(skeleton, "The residual", [system.free.balanced(residual, None)])[0][:, 0]
    partial = operator.condense(load)
    rest = skeleton.complete(partial - operator.apply_schur(system.coarse.project(partial)))
    smoothed = system.smoother.apply(rest)
    trace = system.coarse.correct(skeleton.complete(partial), smoothed, roughly=False)
    result = system.sign * skeleton.broken.fine_vector(operator.extend(trace, load))
    system.free.remove(result)
    return result


def _warn_of_another_form(system: System, matrix: PETSc.Mat, diagonal: Reals) -> None:
    """Compare the energies that the two matrices give to each dof, and to a smooth function."""
    skeleton = system.skeleton
    team = skeleton.team
    diagonals = join([each.matrix.diagonal for each in system.operator.substructures])
    own = skeleton.broken.from_fine.add_to_owners(diagonals[:, None])[:, 0]
    own[skeleton.fine_constrained] = 0.0
    ratios = np.abs(diagonal[own > 0] / own[own > 0])
    smooth = _precondition(system, np.sqrt(own))
    team.agree()
    with temporary(matrix.createVecRight()) as x, temporary(matrix.createVecLeft()) as image:
        x.array[:] = smooth
        matrix.mult(x, image)
        theirs = smooth @ image.array_r
    theirs, ours, gross = team.sum([theirs, smooth @ multiply(system, smooth), own @ smooth**2])
    if abs(ours) > 1e3 * EPS * gross:
        ratios = np.append(ratios, abs(theirs / ours))
    highest, negated = team.max(np.array([ratios.max(initial=0.0), -ratios.min(initial=np.inf)]))
    if highest > _UNLIKE * -negated:
        warn(
            "The matrix is not that of the form of the Preconditioner's space: their energies have "
            f"ratios from {-negated:.2g} to {highest:.2g}. So PETSc may report convergence while "
            "the error is large. Build the space from the symmetric part of the matrix's form."
        )
