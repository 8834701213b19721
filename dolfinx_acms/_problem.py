"""The user's variational problem, solved in a multiscale space or with its help."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Reals
from dolfinx_acms._basis.lift import warn_of_constants
from dolfinx_acms._dolfinx import compat, forms
from dolfinx_acms._dolfinx.dirichlet import Dirichlet
from dolfinx_acms._dolfinx.loads import LoadReader
from dolfinx_acms._dolfinx_members import DolfinxMembers, FineSystem
from dolfinx_acms._iteration.solutions import Request, Solutions
from dolfinx_acms._model import Model, Systems
from dolfinx_acms._outputs import outputs as reading
from dolfinx_acms._outputs.batches import Batches
from dolfinx_acms._outputs.estimate import ErrorEstimate, estimate
from dolfinx_acms._space import ACMSSpace, model_of, space_for_solving

_OWN_RTOL = 1e-6


class LinearProblem(DolfinxMembers):
    """The problem a(u, v) = L(v): in an `ACMSSpace`, or in place of DOLFINx's `LinearProblem`.

    If neither the forms nor `space` name an `ACMSSpace`, the problem builds its own, keeps it fit
    for the current coefficients, and gives the fine solution to a relative error of 1e-6.

    Each solve uses the current values of all coefficients, constants and Dirichlet data, and
    repeats only the work that a change requires. A new load costs no assembly of a matrix and no
    factorization, and a local change of `a` costs them only where it lies.

    Args:
        a: A symmetric, definite form. It need not be the one that built the space. With exact
            bubbles, the solution is the best one for `a` among all with a multiscale trace.
        L: A linear form.
        space: The multiscale space, for forms that are written on the fine space.
        bcs: The Dirichlet conditions. With a space they default to its own, and others must
            constrain the same dofs.
        u: A function on the fine space to hold the solution.
        rtol: The tolerance of solves that give none. `None` means 1e-6 with a space of its own,
            and otherwise the multiscale solution.
        warn_above: A solve with no tolerance warns if its estimated relative error is above this.
            `None` skips the check.
        nullspace: The null space of the fine operator. The solution is orthogonal to it.
        petsc_options: Options for the coarse solver. By default a small coarse matrix is factored,
            `{"pc_type": "cholesky"}`, and a large one gets a multilevel solver, `{"pc_type":
            "mg"}`. With a space of its own they are taken as meant for DOLFINx's, and ignored.
        petsc_options_prefix: The prefix under which PETSc's database may hold more options.
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.
        entity_maps: As for `dolfinx.fem.form`. The default is those of the space.
        P: Accepted as in DOLFINx's class, and ignored: there is no fine matrix to precondition.
        kind: Likewise.

    Example:
        >>> problem = LinearProblem(a, L, bcs=[inlet, outlet])
        >>> uh = problem.solve()
        >>> flow_rate = problem.reaction(inlet)
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        space: ACMSSpace | None = None,
        bcs: Iterable[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        rtol: float | None = None,
        warn_above: float | None = 0.05,
        nullspace: PETSc.NullSpace | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Any = None,
        P: Any = None,
        kind: Any = None,
    ) -> None:
        self._team = team = forms.team_of_form("a", a)
        with team.guard():
            spaces = forms.argument_spaces("a", a, 2)
            if not forms.is_zero(L):
                spaces += forms.argument_spaces("L", L, 1)
            space = _multiscale_space(spaces, space)
            self._has_own_space = space is None
            fine = spaces[0] if space is None else space.fine_space
            forms.check_space(fine)
            forms.check_energy(a, fine)
            if u is not None:
                _check_function("u", u, fine)
            if nullspace is not None:
                checks.instance("nullspace", nullspace, PETSc.NullSpace, "a PETSc.NullSpace")
            if petsc_options_prefix is not None:
                checks.instance("petsc_options_prefix", petsc_options_prefix, str, "a string")
            values = checks.dictionary("petsc_options", petsc_options)
            options = SolverOptions(values, petsc_options_prefix)
            self._rtol = _positive_or_none("rtol", rtol)
            self._warn_above = _positive_or_none("warn_above", warn_above)
            team.require_same(rtol=self._rtol, warn_above=self._warn_above)
            if entity_maps is None and space is not None:
                entity_maps = model_of(space).compiler.entity_maps
            compiler = forms.Compiler.checked(team, form_compiler_options, jit_options, entity_maps)
            self._reader = LoadReader(fine, compiler)
            self._load = self._reader.one("L", L)

            self._form = a
            self._fine = fine
            self._compiler = compiler
            self._nullspace = nullspace
            self._space = space
            self._systems: Systems | None = None
            if space is None:
                self._rtol = self._rtol or _OWN_RTOL
                self._options = SolverOptions()
                self._dirichlet = Dirichlet(team, fine, () if bcs is None else bcs)
            else:
                self._options = options
                self._dirichlet = _conditions_in(model_of(space), bcs)
                if nullspace is not None:
                    warn_of_constants(model_of(space).options, "a nullspace")
            self._fine_system = FineSystem(a, L, self._dirichlet.bcs, fine, compiler)
            if space is not None:
                self._current_systems()
            team.agree()
            self._u = fem.Function(fine) if u is None else u
        self._iterations = 0
        self._has_converged = False
        self._latest: Solutions | None = None

    @property
    def u(self) -> fem.Function:
        """The function that `solve` fills and returns."""
        return self._u

    @property
    def space(self) -> ACMSSpace:
        """The multiscale space: the one that was given, or the problem's own. Collective.

        Its own is built when it is first needed, so coefficients may get their values until then.
        """
        if self._space is None:
            with self._team.guard():
                self._space = space_for_solving(
                    self._form, self._fine, self._dirichlet.bcs, self._compiler
                )
        return self._space

    @property
    def _model(self) -> Model:
        return model_of(self.space)

    @property
    def iterations(self) -> int:
        """The iterations of the last solve, or the most of one of many; 0 without a tolerance."""
        return self._iterations

    def solve(
        self,
        *,
        rtol: float | None = None,
        max_it: int = 200,
        load: Any = None,
        guess: fem.Function | None = None,
    ) -> fem.Function:
        """Solve, and return `u`, on the fine space and with its ghosts updated.

        Args:
            rtol: If given, iterate until the estimated relative error against the fine solution,
                in the energy norm, is below it. The default is the problem's.
            max_it: The most iterations to take.
            load: Replaces `L` in this solve: a linear form; or a `PETSc.Vec`, a
                `dolfinx.la.Vector` or an array of the owned entries, with ghost contributions
                added, and not lifted. Its Dirichlet entries are ignored, and it is not changed.
            guess: With a tolerance, start from this function, unless the multiscale solution is
                better. With a space of its own, the default is the last solution.

        Raises:
            ConvergenceError: If `rtol` is not reached, or the coarse solver fails.
            ValueError: If the data hold NaN or inf, `a` is not symmetric or not positive, the
                problem is singular, or the load is not orthogonal to the null space.
        """
        self._has_converged = False
        with self._team.guard():
            request = self._request(rtol, max_it, load=load, guess=guess)
            name = "L" if load is None else "load"
            read = self._load if load is None else self._reader.one(name, load)
            start = self._start(guess)
            solutions, values = self._batches(request).solve_one(name, read, start)
            self._latest = solutions
            self._has_converged = True
            self._iterations = int(solutions.iterations[0])
            self._u.x.array[: len(values)] = values
            self._model.skeleton.broken.update_ghosts(self._u)
            return self._u

    def solve_many(
        self, loads: Any, *, rtol: float | None = None, max_it: int = 200
    ) -> list[fem.Function]:
        """Return a new function for each load: what `solve(load=...)` gives, but quicker.

        It leaves `u`, `estimate_error` and `reaction` as they were.

        Args:
            loads: A list of anything that `load` takes, or a `PETSc.Mat`, dense or sparse, with a
                load in each column.
            rtol: As for `solve`.
            max_it: As for `solve`.

        Example:
            >>> pressures = problem.solve_many(point_loads(V, wells), rtol=1e-2)
        """
        with self._team.guard():
            request = self._request(rtol, max_it)
            read = self._reader.many("loads", loads)
            broken = self._model.skeleton.broken
            functions = [broken.new_function() for _ in read]
            vectors = [function.x.array[: broken.fine_size] for function in functions]
            self._iterations = self._batches(request).solve_into(read, vectors)
            for function in functions:
                broken.update_ghosts(function)
            return functions

    def responses(
        self, loads: Any, outputs: Any = None, *, rtol: float | None = None, max_it: int = 200
    ) -> NDArray[np.float64]:
        """Return each output applied to the solution for each load, as `[output, load]`.

        Where loads and outputs are the columns of sparse matrices, the work is on the skeleton
        and in the subdomains that they touch. If both are among the `sources` of the space, the
        error is the product of two small ones. The boundary values enter every solution.

        Args:
            loads: As for `solve_many`.
            outputs: Linear functionals, given as loads are. The default is `loads`.
            rtol: As for `solve`.
            max_it: As for `solve`.

        Example:
            >>> wells = point_loads(V, points)
            >>> pressures = problem.responses(wells)
        """
        with self._team.guard():
            request = self._request(rtol, max_it, outputs=outputs)
            read = self._reader.many("loads", loads)
            functionals = read if outputs is None else self._reader.many("outputs", outputs)
            values, self._iterations = self._batches(request).responses(read, functionals)
            return values

    def estimate_error(self) -> ErrorEstimate:
        """Estimate the error of the last `solve` against the fine solution.

        Warns where the estimate cannot be trusted: when modes of large eigenvalues were dropped,
        when `a` is far from the form that the space was fitted to, or at the rounding floor.
        """
        with self._team.guard():
            return estimate(self._last_solution("to estimate"))

    def reaction(self, bc: fem.DirichletBC) -> float | NDArray[np.float64]:
        """Return the total flux or force through a Dirichlet condition, in the last `solve`.

        For the fine solution it is the sum of K u - b over the dofs of the condition: positive
        for a flow into the domain, or for the force that a support exerts on the body.

        Args:
            bc: One of the problem's conditions.

        Returns:
            A float for a scalar space, and else an array by component.
        """
        with self._team.guard():
            solutions = self._last_solution("to take a reaction of")
            totals = reading.reaction(solutions, self._dirichlet, self._dirichlet.indicator(bc))
            if not np.isfinite(totals).all():
                raise ValueError("The load holds NaN or inf on bc, where a reaction reads it.")
            return totals if self._model.fine.value_shape else float(totals[0])

    def _last_solution(self, purpose: str) -> Solutions:
        if self._latest is None:
            raise RuntimeError(f"There is no solution {purpose} yet. Call solve first.")
        return self._latest

    def _request(self, rtol: float | None, max_it: int, **optional: Any) -> Request:
        rtol = _positive_or_none("rtol", rtol)
        max_it = checks.integer("max_it", max_it, 0)
        presence = {name: "None" if value is None else "given" for name, value in optional.items()}
        self._team.require_same(rtol=rtol, max_it=max_it, **presence)
        return Request(rtol or self._rtol, max_it, self._warn_above)

    def _current_systems(self) -> Systems:
        nullspace = self._fine_system.nullspace if self._nullspace is None else self._nullspace
        if self._systems is None or not self._systems.has_nullspace(nullspace):
            self._systems = self._model.systems(
                self._form, self._compiler, nullspace, self._options, refits=self._has_own_space
            )
        return self._systems

    def _batches(self, request: Request) -> Batches:
        system = self._current_systems().current()
        return Batches(system, self._model.boundary_values(self._dirichlet), request)

    def _start(self, guess: fem.Function | None) -> Reals | None:
        """Return the trace of the function to iterate from, if any."""
        skeleton = self._model.skeleton
        if guess is None:
            if self._latest is None or not self._has_own_space:
                return None
            return self._latest.traces[:, 0] + self._latest.loads.offsets[skeleton.components, 0]
        _check_function("guess", guess, self._model.fine)
        trace = skeleton.fine_trace(guess.x.array[: skeleton.broken.fine_size])
        if not np.isfinite(trace).all():
            raise ValueError("guess holds NaN or inf. Give finite values, or leave it out.")
        return trace


def _positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else checks.above(name, value, 0)


def _check_function(name: str, function: Any, fine: fem.FunctionSpace) -> None:
    checks.instance(name, function, fem.Function, "a fem.Function")
    if not compat.is_same_space(function.function_space, fine):
        raise ValueError(f"{name} must be a function on the fine space.")


def _multiscale_space(spaces: list[fem.FunctionSpace], given: ACMSSpace | None) -> ACMSSpace | None:
    """Return the one multiscale space among those of the arguments and the one given, if any."""
    if given is not None:
        checks.instance("space", given, ACMSSpace, "an ACMSSpace")
    found = {space for space in (*spaces, given) if isinstance(space, ACMSSpace)}
    if len(found) > 1:
        raise ValueError("a, L and space name more than one ACMSSpace. Use the same one in all.")
    return found.pop() if found else None


def _conditions_in(model: Model, bcs: Iterable[fem.DirichletBC] | None) -> Dirichlet:
    """Return the conditions of a problem in a given space."""
    dirichlet = model.dirichlet if bcs is None else Dirichlet(model.team, model.fine, bcs)
    if not np.array_equal(dirichlet.dofs, model.dirichlet.dofs):
        raise ValueError(
            "bcs must constrain the same dofs as those of the space. Build a new ACMSSpace for "
            "other dofs."
        )
    return dirichlet
