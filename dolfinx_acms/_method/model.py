"""A decomposition with its basis, and the one mechanism that keeps a form's system current."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base.progress import SILENT, Progress
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._basis.options import Options
from dolfinx_acms._basis.whole_skeleton import check_size
from dolfinx_acms._coarse.problem import check_positive
from dolfinx_acms._decomposition.assembler import Assembler
from dolfinx_acms._decomposition.broken import break_space
from dolfinx_acms._decomposition.neighbourhoods import find_neighbourhoods
from dolfinx_acms._decomposition.skeleton import Skeleton, find_skeleton
from dolfinx_acms._decomposition.subdomains import find_subdomains, subdomains_for_solving
from dolfinx_acms._dolfinx import forms
from dolfinx_acms._dolfinx.compiled import CompiledForm, on_space
from dolfinx_acms._dolfinx.dirichlet import Dirichlet
from dolfinx_acms._dolfinx.loads import Load
from dolfinx_acms._iteration.system import System, make_system
from dolfinx_acms._mesh.geometry import cell_function
from dolfinx_acms._method.build import Recipe, build_basis
from dolfinx_acms._modes.sources import SmoothLoads, Sources
from dolfinx_acms._operator.assembly import Assembled, assemble_operator
from dolfinx_acms._operator.boundary_values import BoundaryValues, split_boundary_values
from dolfinx_acms._operator.free_motions import FreeMotions, find_free_motions, is_held_alike
from dolfinx_acms._operator.mass import mass_form
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.validation import NOT_POSITIVE, check_rims
from dolfinx_acms._parallel.team import Team

_OWN_ALPHA_STAB = {1: 1.5, 2: 1.5, 3: 2.5}  # by the dimension of the mesh


class ExpectedLoads(NamedTuple):
    """The arguments `sources` and `rho` of `ACMSSpace`, read."""

    given: list[Load]
    smooth: bool
    rho: Any


class Held(NamedTuple):
    """An operator, what nothing holds in it, and the same operator with springs."""

    bare: Operator
    free: FreeMotions
    operator: Operator


@dataclass(eq=False)
class Tracker:
    """What is current for one form. Each entry follows from the one before.

    An entry is replaced only when its successor is complete on all ranks. So a failure leaves the
    ranks in step, and `is` tells what is out of date.
    """

    form: CompiledForm
    nullspace: PETSc.NullSpace | None = None
    options: SolverOptions = field(default_factory=SolverOptions)
    refits: bool = False  # whether the basis follows this form by itself
    assembled: Assembled | None = None
    held: Held | None = None
    system: System | None = None

    def has_nullspace(self, nullspace: PETSc.NullSpace | None) -> bool:
        """Tell whether it has this very null space, whose address no other can take meanwhile."""
        own, theirs = (0 if each is None else each.handle for each in (self.nullspace, nullspace))
        return own == theirs


@dataclass(eq=False)
class Model:
    """A skeleton, the form that it was made for, and the basis that was last fitted to that.

    All methods are collective. One that fails leaves the basis as it was.
    """

    skeleton: Skeleton
    dirichlet: Dirichlet
    recipe: Recipe
    tracker: Tracker
    timings: dict[str, float] = field(default_factory=dict)
    _basis: Basis | None = None

    @property
    def team(self) -> Team:
        """The ranks."""
        return self.skeleton.team

    @property
    def options(self) -> Options:
        """What the basis is asked to be."""
        return self.recipe.options

    @property
    def fine(self) -> fem.FunctionSpace:
        """The user's space."""
        return self.skeleton.broken.fine

    @property
    def basis(self) -> Basis:
        """The latest basis."""
        assert self._basis is not None
        return self._basis

    @cached_property
    def zero_in_cells(self) -> fem.Function:
        """A DG0 function, to copy. Each new one would take communicators."""
        self.team.agree()
        return cell_function(self.fine.mesh, np.zeros(len(self.skeleton.subdomains.of_cell)))

    def boundary_values(self) -> BoundaryValues:
        """Return the current values of the conditions of the space."""
        by_mean = self.options.spans_constants
        return split_boundary_values(self.skeleton, self.dirichlet.values(), by_mean=by_mean)

    def tracker_for(
        self, form: CompiledForm, nullspace: PETSc.NullSpace | None, options: SolverOptions
    ) -> Tracker:
        """Return the model's own tracker if it will serve; else one that starts from there."""
        own = self.tracker
        if self.team.any(not form.is_same_as(own.form)):
            return Tracker(form, nullspace, options, assembled=own.assembled)
        if self.team.any(not own.has_nullspace(nullspace) or options != own.options):
            return Tracker(own.form, nullspace, options, own.refits, own.assembled)
        return own

    def current_system(self, tracker: Tracker) -> System:
        """Return the system for the values that a form has now, in the latest basis."""
        sign = self.assemble(tracker).sign
        _, free, operator = self._hold(tracker)
        system = tracker.system
        if tracker.refits and (system is None or system.operator is not operator):
            # Where it is near the fitted one, old modes cost an iteration or two: less than new.
            self._fit(lambda: operator.approximated_by(self.basis.operator), SILENT)
        is_current = system and system.operator is operator and system.basis is self.basis
        if system is None or not is_current or system.sign != sign:
            earlier = system.coarse.space if system else None
            system = make_system(self.basis, operator, sign, free, tracker.options, earlier)
            self.team.agree()
            tracker.system = system
        return system

    def update(self, progress: Progress = SILENT) -> int:
        """Fit the basis to the current values of the form. Return how many subdomains changed."""
        return self._fit(lambda: self._operator_to_fit(progress), progress)

    def _operator_to_fit(self, progress: Progress) -> Operator:
        operator, sign, _ = self.assemble(self.tracker, progress)
        if self.tracker.refits:
            return self._hold(self.tracker).operator
        if sign < 0:
            raise ValueError(NOT_POSITIVE.format(""))
        # The basis of a user's space keeps the free motions, for reduced models.
        return operator.held_at(None, self._known_operators(self.tracker))

    def assemble(self, tracker: Tracker, progress: Progress = SILENT) -> Assembled:
        """Return the operator for the values that a form has now."""
        known = self._known_operators(tracker)
        assembled = assemble_operator(
            self.skeleton, self.recipe.assembler, tracker.form, tracker.assembled, known, progress
        )
        self.team.agree()
        tracker.assembled = assembled
        return assembled

    def _hold(self, tracker: Tracker) -> Held:
        """Return the assembled operator, with springs where nothing holds it."""
        assert tracker.assembled is not None
        bare, held = tracker.assembled.operator, tracker.held
        if held is not None and held.bare is bare:
            return held
        was_held = held and held.free.is_empty and not held.free.num_hinges
        if held and was_held and is_held_alike(bare, held.bare):
            held = Held(bare, held.free, bare)
        else:
            free = find_free_motions(bare, tracker.nullspace)
            fixing = free.fixing if self.options.takes_springs else None
            held = Held(bare, free, bare.held_at(fixing, self._known_operators(tracker)))
        self.team.agree()
        tracker.held = held
        return held

    def _known_operators(self, tracker: Tracker) -> list[Operator]:
        """Return the operators whose substructures another may share."""
        holders = (self._basis, tracker.held, self.tracker.assembled)
        return [holder.operator for holder in holders if holder is not None]

    def _fit(self, substructure: Callable[[], Operator], progress: Progress) -> int:
        basis = build_basis(substructure, self.recipe, self._basis, progress)
        if basis is self._basis:
            return 0
        # A solve follows a refit, and its coarse factor tells the sign of the form at no cost.
        new = [] if self.tracker.refits else self.skeleton.owned_subdomains(basis.changed)
        if self.team.any(not all(basis.operator.substructures[i].is_positive() for i in new)):
            check_positive(basis)  # the sum over the subdomains may still be
        self.team.agree()
        self._basis = basis
        return int(np.count_nonzero(basis.changed))


def build_model(
    form: ufl.Form,
    subdomains: Any,
    dirichlet: Dirichlet,
    options: Options,
    expected: ExpectedLoads,
    compiler: forms.Compiler,
    progress: Progress,
) -> Model:
    """Build what is behind an `ACMSSpace`."""
    mass = mass_form(dirichlet.space, expected.rho)
    model = _decompose(form, subdomains, dirichlet, options, compiler, progress)
    if options.target is not None:
        compiled = CompiledForm(mass, model.skeleton.broken.space, compiler)
        model.recipe = replace(model.recipe, mass=compiled)
    if expected.given or expected.smooth:
        operator = model.assemble(model.tracker, progress).operator
        smooth = None
        if expected.smooth:
            smooth = SmoothLoads(model.skeleton, model.recipe.assembler, expected.rho, compiler)
        sources = Sources(operator, model.boundary_values, expected.given, smooth)
        model.recipe = replace(model.recipe, sources=sources)
    return _fitted(model, progress)


def build_own_model(
    form: Any,
    dirichlet: Dirichlet,
    nullspace: PETSc.NullSpace | None,
    compiler: forms.Compiler,
    progress: Progress,
) -> Model:
    """Build a space that only has to precondition: correctors would cost more than they save."""
    fine = dirichlet.space
    tdim = fine.mesh.topology.dim
    options = Options(
        _OWN_ALPHA_STAB[tdim],
        layers=0,
        target=None,
        bubbles="exact",
        vertex_functions="minimal",
        # A stiff grain of a solid can turn about a line, which a few couplings would set off.
        sweeps_lines=tdim == 3 and fine.dofmap.index_map_bs == 1,
    )
    subdomains = subdomains_for_solving(compiler.team, fine)
    model = _decompose(form, subdomains, dirichlet, options, compiler, progress)
    model.tracker = Tracker(model.tracker.form, nullspace, refits=True)
    return _fitted(model, progress)


def _decompose(
    form: Any,
    subdomains: Any,
    dirichlet: Dirichlet,
    options: Options,
    compiler: forms.Compiler,
    progress: Progress,
) -> Model:
    """Cut the mesh into subdomains, and class the dofs of their skeleton (section 2)."""
    with progress.stage("subdomains"):
        cut = find_subdomains(compiler.team, dirichlet.space, subdomains)
    with progress.stage("skeleton"):
        broken = break_space(compiler.team, dirichlet.space, cut)
        skeleton = find_skeleton(broken, cut, dirichlet.dofs)
        check_rims(skeleton)
        if options.layers is None:
            check_size(skeleton.parts)
        near = find_neighbourhoods(
            skeleton, options.layers, is_nodal=options.vertex_functions == "nodal"
        )
    tracker = Tracker(on_space(form, broken.space, compiler))
    return Model(skeleton, dirichlet, Recipe(options, near, Assembler(skeleton)), tracker)


def _fitted(model: Model, progress: Progress) -> Model:
    model.update(progress)
    slowest = model.team.max(np.array(list(progress.timings.values())))
    model.timings = dict(zip(progress.timings, slowest.tolist(), strict=True))
    return model
