"""The user's variational problem, solved in a multiscale space."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._algebra.ksp import SolverOptions
from dolfinx_acms._base.types import Reals
from dolfinx_acms._inputs import checks, compat, forms
from dolfinx_acms._inputs.dirichlet import Dirichlet
from dolfinx_acms._solving.estimate import ErrorEstimate, estimate, warn_of_rounding
from dolfinx_acms._solving.loads import assemble_load, read_load
from dolfinx_acms._solving.system import System
from dolfinx_acms._solving.tolerance import solve_to_tolerance
from dolfinx_acms._solving.tracking import Tracker
from dolfinx_acms._space import ACMSSpace
from dolfinx_acms._stages.lift import warn_of_constants


class LinearProblem:
    """The Galerkin problem a(u, v) = L(v) in an `ACMSSpace`.

    Each solve uses the current values of all coefficients, constants and Dirichlet data, and
    repeats only the work that a change requires: a new load costs no assembly of a matrix and no
    factorization.

    Args:
        a: A symmetric, definite form. It need not be the one that built the space. With exact
            bubbles, the solution is the best one for `a` among all with a multiscale trace.
        L: A linear form.
        space: The multiscale space, for forms that are written on the fine space.
        bcs: Conditions on the same dofs as those of the space, which are the default.
        u: A function on the fine space to hold the solution.
        nullspace: The null space of the fine operator. The solution is orthogonal to it.
        petsc_options: Options for the coarse solver, by default a parallel Cholesky factorization.
        petsc_options_prefix: The prefix under which PETSc's database may hold more options.
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        space: ACMSSpace | None = None,
        bcs: Iterable[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        nullspace: PETSc.NullSpace | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        self._team = team = forms.team_of_form("a", a)
        with team.guard():
            spaces = forms.argument_spaces("a", a, 2)
            # UFL simplifies 0 * v * dx to a form without a test function.
            is_zero = isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and _is_zero(L))
            spaces += [] if is_zero else forms.argument_spaces("L", L, 1)
            self._space = space = _multiscale_space(spaces, space)
            fine = space.fine_space
            forms.check_energy(a, fine)
            if not is_zero:
                forms.check_form("L", L, fine)
            if u is not None:
                checks.instance("u", u, fem.Function, "a fem.Function")
                if not compat.is_same_space(u.function_space, fine):
                    raise ValueError("u must be a function on the fine space.")
            if nullspace is not None:
                checks.instance("nullspace", nullspace, PETSc.NullSpace, "a PETSc.NullSpace")
                warn_of_constants(space._basis.options, "a nullspace")
            if petsc_options_prefix is not None:
                checks.instance("petsc_options_prefix", petsc_options_prefix, str, "a string")
            options = checks.dictionary("petsc_options", petsc_options)
            compiler = forms.Compiler.checked(team, form_compiler_options, jit_options)

            self._dirichlet = space._dirichlet if bcs is None else Dirichlet(team, fine, bcs)
            if not np.array_equal(self._dirichlet.dofs, space._dirichlet.dofs):
                raise ValueError(
                    "bcs must constrain the same dofs as those of the space. Build a new "
                    "ACMSSpace for other dofs."
                )
            self._tracker = Tracker(
                space._original,
                a,
                compiler,
                nullspace,
                SolverOptions(options, petsc_options_prefix),
            )
            self._load = None if is_zero else compiler(L, fine)
            team.agree()
            self._u = fem.Function(fine) if u is None else u
        self._iterations = 0
        self._latest: tuple[System, Reals, Reals] | None = None  # with its load and solution

    @property
    def u(self) -> fem.Function:
        """The function that `solve` fills and returns."""
        return self._u

    @property
    def iterations(self) -> int:
        """The iterations of the last solve; 0 without `rtol`."""
        return self._iterations

    def solve(
        self, *, rtol: float | None = None, max_it: int = 200, load: PETSc.Vec | None = None
    ) -> fem.Function:
        """Solve, and return `u`, on the fine space and with its ghosts updated.

        Args:
            rtol: If given, iterate from the multiscale solution until the estimated relative
                error against the fine solution, in the energy norm, is below it.
            max_it: The most iterations to take.
            load: Replaces `L` in this solve: an assembled fine vector, with ghost contributions
                added, and not lifted. Its Dirichlet entries are ignored, and it is not changed.

        Raises:
            ConvergenceError: If `rtol` is not reached, or the coarse solver fails.
            ValueError: If the data hold NaN or inf, `a` is not symmetric or not positive, the
                problem is singular, or the load is not orthogonal to the null space.
        """
        basis = self._space._basis
        with self._team.guard():
            rtol = None if rtol is None else checks.above("rtol", rtol, 0)
            max_it = checks.integer("max_it", max_it, 0)
            given = "None" if load is None else "a vector"
            checks.same_on_all_ranks(self._team, rtol=rtol, max_it=max_it, load=given)
            system = self._tracker.current()
            rhs = self._current_load(load)
            system.nullspace.check_load(rhs)
            system.nullspace.balance(rhs)
            lift = basis.lift.trace(self._dirichlet)
            if rtol is None:
                solution, iterations = system.solve(rhs, lift), 0
                warn_of_rounding(system, solution)
            else:
                solution, iterations = solve_to_tolerance(system, rhs, lift, rtol, max_it)
            message = "The solution overflows at {where}. Choose units that keep the data moderate."
            basis.skeleton.broken.refuse(~np.isfinite(solution), message)
            self._latest, self._iterations = (system, rhs, solution), iterations
            return basis.skeleton.broken.function(solution, self._u)

    def estimate_error(self) -> ErrorEstimate:
        """Estimate the error of the last solve against the fine solution.

        Warns where the estimate cannot be trusted: when modes of large eigenvalues were dropped,
        when `a` is far from the form that built the space, or at the rounding floor.
        """
        if self._latest is None:
            raise RuntimeError("There is no solution to estimate yet. Call solve first.")
        with self._team.guard():
            system, load, solution = self._latest
            return estimate(system, self._space._subdomains, load, solution)

    def _current_load(self, load: PETSc.Vec | None) -> Reals:
        skeleton = self._space._basis.skeleton
        if load is not None:
            return read_load(skeleton, load)
        if self._load is not None:
            return assemble_load(skeleton, "L", self._load)
        return np.zeros(len(skeleton.broken.fine_dofs))


def _is_zero(form: ufl.Form) -> bool:
    return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())


def _multiscale_space(spaces: list[fem.FunctionSpace], given: ACMSSpace | None) -> ACMSSpace:
    """Return the one multiscale space among those of the arguments and the one given."""
    if given is not None:
        checks.instance("space", given, ACMSSpace, "an ACMSSpace")
    found = {space for space in (*spaces, given) if isinstance(space, ACMSSpace)}
    if not found:
        raise ValueError("Write a and L on an ACMSSpace, or pass one as space.")
    if len(found) > 1:
        raise ValueError("a, L and space name more than one ACMSSpace. Use the same one in all.")
    return found.pop()
