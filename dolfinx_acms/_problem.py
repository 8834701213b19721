"""The user's variational problem, solved in a multiscale space or with its help."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base import checks
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.types import Reals
from dolfinx_acms._basis.lift import warn_of_constants
from dolfinx_acms._dolfinx import compat, forms
from dolfinx_acms._dolfinx.compiled import on_space
from dolfinx_acms._dolfinx.dirichlet import Dirichlet
from dolfinx_acms._dolfinx.loads import FormLoad, Load, LoadReader, owned_size
from dolfinx_acms._dolfinx_members import DolfinxMembers
from dolfinx_acms._iteration.accuracy import Goal, Solutions
from dolfinx_acms._iteration.history import History, recall
from dolfinx_acms._iteration.system import System
from dolfinx_acms._method.model import Model, Tracker, build_own_model
from dolfinx_acms._method.solve import solve
from dolfinx_acms._operator.free_motions import null_vectors_of
from dolfinx_acms._outputs.estimate import ErrorEstimate, estimate
from dolfinx_acms._outputs.fine_system import FineSystem, require_matrix_of
from dolfinx_acms._outputs.responses import reaction, responses
from dolfinx_acms._space import ACMSSpace, OwnSpace, model_of

_OWN_RTOL = 1e-6
_MAX_IT = 200
_STEPPING_RTOL = 1e-4  # in a user's space, a looser solve does not depend on the one before


class LinearProblem(DolfinxMembers):
    """The problem a(u, v) = L(v): in an `ACMSSpace`, or in place of DOLFINx's `LinearProblem`.

    If neither the forms nor `space` name an `ACMSSpace`, the problem builds its own, keeps it fit
    for the current coefficients, and gives the fine solution to a relative error of 1e-6.

    Each solve uses the current values of all coefficients, constants and Dirichlet data, and
    repeats only the work that a change requires. A new load costs no assembly of a matrix and no
    factorization, and a local change of `a` costs them only where it lies.

    Args:
        a: A symmetric, definite form, compiled or not. It need not be the one that built the
            space. With exact bubbles, the solution is the best for `a` with a multiscale trace.
        L: A linear form, compiled or not. If both are compiled, give `u` or `space`.
        bcs: The Dirichlet conditions. With a space they default to its own, and others must
            constrain the same dofs. Each solve reads this list, or the attribute `bcs`, anew.
        u: A function on the fine space to hold the solution.
        space: The multiscale space, for forms that are written on the fine space.
        rtol: The tolerance of solves that give none. `None` means 1e-6 with a space of its own,
            and otherwise the multiscale solution.
        warn_above: A solve with no tolerance warns if its estimated relative error is above this.
            `None` skips the check.
        nullspace: The null space of the fine operator. The solution is orthogonal to it.
            Without it, free constants and rigid motions are found, with a warning.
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
        a: ufl.Form | fem.Form,
        L: ufl.Form | fem.Form,
        bcs: Iterable[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        *,
        space: ACMSSpace | None = None,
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
            fine, space = _spaces(a, L, u, space)
            if u is not None:
                _check_function("u", u, fine)
            if nullspace is not None:
                checks.instance("nullspace", nullspace, PETSc.NullSpace, "a PETSc.NullSpace")
                null_vectors_of(nullspace, owned_size(fine))
            if petsc_options_prefix is not None:
                checks.instance("petsc_options_prefix", petsc_options_prefix, str, "a string")
            values = checks.dictionary("petsc_options", petsc_options)
            rtol = _positive_or_none("rtol", rtol)
            warn_above = _positive_or_none("warn_above", warn_above)
            team.require_same(rtol=rtol, warn_above=warn_above)
            if entity_maps is None and space is not None:
                entity_maps = model_of(space).tracker.form.compiler.entity_maps
            compiler = forms.Compiler.checked(team, form_compiler_options, jit_options, entity_maps)
            self._reader = LoadReader(fine, compiler)
            is_compiled = isinstance(L, fem.Form)
            self._load = (
                FormLoad(on_space(L, fine, compiler)) if is_compiled else self._reader.one("L", L)
            )

            self._has_own_space = space is None
            self._goal = Goal(rtol or (_OWN_RTOL if space is None else None), _MAX_IT, warn_above)
            given_options = SolverOptions(values, petsc_options_prefix)
            self._options = SolverOptions() if space is None else given_options
            self._petsc_options_prefix = petsc_options_prefix
            self._nullspace = nullspace
            self._space = space
            self._tracker: Tracker | None = None
            self._shows_progress: bool | None = None
            self._has_warned = False
            self._iterations = 0
            self.bcs = bcs
            self._dirichlet = Dirichlet(team, fine, self.bcs)
            self._fine_system = FineSystem((a, L, P), fine, compiler, self._dirichlet.bcs)
            if space is not None:
                _require_same_dofs(self._dirichlet, model_of(space))
                if nullspace is not None:
                    warn_of_constants(model_of(space).options, "a nullspace")
                self._tracked()
            team.agree()
            self._u = fem.Function(fine) if u is None else u

    @property
    def u(self) -> fem.Function:
        """The function that `solve` fills and returns."""
        return self._u

    @property
    def bcs(self) -> Sequence[fem.DirichletBC]:
        """The Dirichlet conditions. Assign others, or edit the list, and the next solve has them.

        If they constrain other dofs, a problem with its own space builds a new one.
        """
        return self._bcs

    @bcs.setter
    def bcs(self, bcs: Iterable[fem.DirichletBC] | None) -> None:
        if bcs is None:
            bcs = [] if self._has_own_space else list(model_of(self.space).dirichlet.bcs)
        checks.instance("bcs", bcs, Iterable, "a list of Dirichlet conditions")
        self._bcs = bcs if isinstance(bcs, Sequence) else list(bcs)

    @property
    def space(self) -> ACMSSpace:
        """The multiscale space: the one that was given, or the problem's own. Collective.

        Its own is built when it is first needed, so coefficients may get their values until then.
        """
        if self._space is None:
            with self._team.guard():
                self._read_conditions()
                system = self._fine_system
                progress = Progress(self._shows_progress if self._team.rank == 0 else False)
                nullspace = self._nullspace or system.nullspace
                model = build_own_model(
                    system.given[0], self._dirichlet, nullspace, system.compiler, progress
                )
            self._space = OwnSpace(model)
        return self._space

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
            rtol: If given, iterate until the estimated relative error against the fine solution is
                below it, in the energy norm and at every point. The default is the problem's.
            max_it: The most iterations to take.
            load: Replaces `L` in this solve: a linear form; or a `PETSc.Vec`, a
                `dolfinx.la.Vector` or an array of the owned entries, with ghost contributions
                added, and not lifted. Its Dirichlet entries are ignored, and it is not changed.
            guess: With a tolerance, start from this function, unless the multiscale solution is
                better. With a space of its own, the default is the last solution.

        Raises:
            ConvergenceError: If `rtol` is not reached, or the coarse solver fails.
            ValueError: If the data hold NaN or inf, `a` is not symmetric or not definite, or the
                load acts on a dof without stiffness or on a motion that nothing holds.
        """
        self._report_solve(None)
        with self._team.guard():
            goal = self._read_goal(rtol, max_it, load=load, guess=guess)
            name = "L" if load is None else "load"
            read = self._load if load is None else self._reader.one(name, load)
            if guess is not None:
                _check_function("guess", guess, self._u.function_space)
            values = self._read_conditions().values()
            broken = model_of(self.space).skeleton.broken
            history = self._history_of_load(read, guess, goal.rtol) if goal.rtol else History()
            vector = np.empty(broken.fine_size)
            [found] = solve(self._current_system, name, [read], values, goal, [vector], history)
            self._warn_once()
            self._fine_system.record(found, self._dirichlet.bcs)
            self._solved_with = self._dirichlet
            self._iterations = int(found.iterations[0])
            self._u.x.array[: len(vector)] = vector
            broken.update_ghosts(self._u)
        self._report_solve(self._iterations)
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
            functions = self._solve_many(loads, self._read_goal(rtol, max_it))
            self._warn_once()
            return functions

    def _solve_many(self, loads: Any, goal: Goal) -> list[fem.Function]:
        read = self._reader.many("loads", loads)
        values = self._read_conditions().values()
        broken = model_of(self.space).skeleton.broken
        functions = [broken.new_function() for _ in read]
        vectors = [function.x.array[: broken.fine_size] for function in functions]
        blocks = solve(self._current_system, "loads", read, values, goal, vectors)
        self._iterations = max((int(found.iterations.max()) for found in blocks), default=0)
        for function in functions:
            broken.update_ghosts(function)
        self._report_solve(self._iterations)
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
            goal = self._read_goal(rtol, max_it, outputs=outputs)
            read = self._reader.many("loads", loads)
            functionals = read if outputs is None else self._reader.many("outputs", outputs)
            values = self._read_conditions().values()
            system = self._current_system()
            table, self._iterations = responses(system, read, functionals, values, goal)
            self._report_solve(self._iterations)
            self._warn_once()
            return table

    def estimate_error(self) -> ErrorEstimate:
        """Estimate the error of the last `solve` against the fine solution.

        Warns where the estimate cannot be trusted: when modes of large eigenvalues were dropped,
        when `a` is far from the form that the space was fitted to, or at the rounding floor.
        """
        with self._team.guard():
            solutions = self._last_solution("to estimate")
            return estimate(solutions, model_of(self.space).zero_in_cells.copy())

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
            totals = reaction(solutions, self._solved_with.indicator(bc))
            if not np.isfinite(totals).all():
                raise ValueError("The load holds NaN or inf on bc, where a reaction reads it.")
            return totals if self._u.function_space.value_shape else float(totals[0])

    def _solve_with(self, matrix: PETSc.Mat | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Do the work of `solver.solve`, for the matrix of the last solve or one that is given."""
        self._report_solve(None)
        with self._team.guard():
            load, start = (self._reader.one(*each) for each in (("b", b), ("x", x)))
            matrix = matrix or self._fine_system.edited_matrix()
            latest = self._fine_system.latest
            if matrix is None and latest is not None:
                system = latest.system
            else:
                self._read_conditions()
                system = self._current_system()
            if matrix is not None:
                require_matrix_of(system, matrix)
            constrained = system.skeleton.fine_constrained
            goal = replace(self._goal, rtol=self._goal.rtol or _OWN_RTOL)
            history = recall(system.skeleton, [np.asarray(start)], None, None, resumes=True)
            vector = np.empty(system.skeleton.broken.fine_size)
            zeros = np.zeros(len(constrained))
            [found] = solve(lambda: system, "b", [load], zeros, goal, [vector], history)
            vector[constrained] = b.array_r[constrained]
            x.array[:] = vector
        self._report_solve(int(found.iterations[0]))

    def _last_solution(self, purpose: str) -> Solutions:
        if self._fine_system.latest is None:
            raise RuntimeError(f"There is no solution {purpose} yet. Call solve first.")
        return self._fine_system.latest

    def _read_goal(self, rtol: float | None, max_it: int, **optional: Any) -> Goal:
        rtol = _positive_or_none("rtol", rtol)
        max_it = checks.integer("max_it", max_it, 0)
        presence = {name: "None" if value is None else "given" for name, value in optional.items()}
        self._team.require_same(rtol=rtol, max_it=max_it, **presence)
        return replace(self._goal, rtol=rtol or self._goal.rtol, max_it=max_it)

    def _read_conditions(self) -> Dirichlet:
        """Return the conditions as they are now. An own space for other dofs is dropped."""
        if not self._team.any(not self._dirichlet.consists_of(list(self.bcs))):
            return self._dirichlet
        dirichlet = Dirichlet(self._team, self._dirichlet.space, self.bcs)
        if not self._has_own_space:
            _require_same_dofs(dirichlet, model_of(self.space))
        if self._team.any(not np.array_equal(dirichlet.dofs, self._dirichlet.dofs)):
            self._space = self._tracker = None
        elif self._has_own_space and self._space is not None:
            model_of(self._space).dirichlet = dirichlet
        self._dirichlet = dirichlet
        return dirichlet

    def _current_system(self) -> System:
        """Bring all up to date with the values that `a` has."""
        return model_of(self.space).current_system(self._tracked())

    def _tracked(self) -> Tracker:
        """Return the tracker of `a`, with the null space that the problem has now."""
        model = model_of(self.space)
        fine_system = self._fine_system
        nullspace = self._nullspace or fine_system.nullspace
        if self._tracker is None or not self._tracker.has_nullspace(nullspace):
            broken = model.skeleton.broken.space
            form = on_space(fine_system.given[0], broken, fine_system.compiler)
            self._tracker = model.tracker_for(form, nullspace, self._options)
        return self._tracker

    def _history_of_load(self, load: Load, guess: fem.Function | None, rtol: float) -> History:
        """Return what a solve may be a short step from: the load's functions, and the last one."""
        skeleton = model_of(self.space).skeleton
        size = skeleton.broken.fine_size
        functions: list[Reals | Solutions] = []
        if isinstance(load, FormLoad):
            functions += load.functions()
        last = self._fine_system.latest
        if last is not None and last.system.skeleton is not skeleton:
            last = None
        if self._has_own_space or rtol <= _STEPPING_RTOL:
            functions.append(self._u.x.array[:size] if last is None else last)
        given = None if guess is None else guess.x.array[:size]
        return recall(skeleton, functions, given, last, resumes=self._has_own_space)

    def _warn_once(self) -> None:
        """Say what nothing holds, the first time that there is any."""
        system = self._tracker.system if self._tracker else None
        if system is not None and system.free.is_unexpected and not self._has_warned:
            self._has_warned = True
            system.free.warn()


class CellProblem(LinearProblem):
    """Finds the fluctuations w in fields G x + w, of which only the energies count."""

    def fluctuations(
        self, loads: Any, energies: Reals, rtol: float, progress: bool | None
    ) -> list[fem.Function]:
        """Solve to `rtol` times the energy norm of G x + w, given the `energies` of G x.

        Loads are projected onto the range of the matrix, and nothing warns.
        """
        self._shows_progress = progress
        with self._team.guard():
            return self._solve_many(loads, Goal(rtol, _MAX_IT, whole_energies=energies))


def _positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else checks.above(name, value, 0)


def _check_function(name: str, function: Any, fine: fem.FunctionSpace) -> None:
    checks.instance(name, function, fem.Function, "a fem.Function")
    if not compat.is_same_space(function.function_space, fine):
        raise ValueError(f"{name} must be a function on the fine space.")


def _spaces(
    a: Any, L: Any, u: Any, given: ACMSSpace | None
) -> tuple[fem.FunctionSpace, ACMSSpace | None]:
    """Check the forms. Return the fine space, and the multiscale one if any is named."""
    ranks = {"a": (a, 2), "L": (L, 1)}
    spaces = []
    for name, (form, rank) in ranks.items():
        if not isinstance(form, fem.Form) and (name == "a" or not forms.is_zero(form)):
            spaces += forms.argument_spaces(name, form, rank)
    if given is not None:
        checks.instance("space", given, ACMSSpace, "an ACMSSpace")
    found = {space for space in (*spaces, given) if isinstance(space, ACMSSpace)}
    if len(found) > 1:
        raise ValueError("a, L and space name more than one ACMSSpace. Use the same one in all.")
    if not found and not spaces:
        checks.instance("With compiled forms, u", u, fem.Function, "a fem.Function")
        spaces = [u.function_space]
    multiscale = found.pop() if found else None
    fine = spaces[0] if multiscale is None else multiscale.fine_space
    forms.check_space(fine)
    for name, (form, rank) in ranks.items():
        if isinstance(form, fem.Form):
            forms.check_compiled(name, form, rank, fine)
        elif name == "a":
            forms.check_energy(a, fine)
    return fine, multiscale


def _require_same_dofs(dirichlet: Dirichlet, model: Model) -> None:
    if not np.array_equal(dirichlet.dofs, model.dirichlet.dofs):
        raise ValueError(
            "bcs must constrain the same dofs as those of the space. Build a new ACMSSpace for "
            "other dofs."
        )
