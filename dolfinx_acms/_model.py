"""The one object through which the public classes reach the layers."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base.progress import SILENT, Progress
from dolfinx_acms._base.types import Mask
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._basis.fitting import Fitting
from dolfinx_acms._basis.options import Options
from dolfinx_acms._basis.sources import SmoothLoads, Sources
from dolfinx_acms._coarse.latest_system import LatestSystem
from dolfinx_acms._coarse.nullspace import Nullspace
from dolfinx_acms._coarse.system import System, check_positive
from dolfinx_acms._decomposition.assembler import Assembler
from dolfinx_acms._decomposition.broken import break_space
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._decomposition.subdomains import find_subdomains
from dolfinx_acms._dolfinx import forms
from dolfinx_acms._dolfinx.dirichlet import Dirichlet
from dolfinx_acms._dolfinx.loads import Load, LoadReader
from dolfinx_acms._dolfinx.snapshot import CompiledForm
from dolfinx_acms._operator.mass import Masses, mass_form, update_masses
from dolfinx_acms._operator.offsets import BoundaryValues
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.tracker import Tracker
from dolfinx_acms._operator.validation import check_rims
from dolfinx_acms._outputs import reduction


@dataclass(frozen=True)
class ExpectedLoads:
    """The argument `sources` of `ACMSSpace`, read."""

    given: list[Load]
    smooth: bool


class Model:
    """A decomposition, the operator of a form, and the basis that was last fitted to it.

    All methods are collective. One that fails leaves the basis as it was.
    """

    def __init__(
        self,
        form: ufl.Form,
        fine: fem.FunctionSpace,
        subdomains: Any,
        bcs: Iterable[fem.DirichletBC],
        options: Options,
        rho: Any,
        expected: ExpectedLoads,
        compiler: forms.Compiler,
        progress: Progress,
        *,
        checks_sign: bool = True,
    ) -> None:
        self._checks_sign = checks_sign
        self.team = team = compiler.team
        self.fine = fine
        self.options = options
        self.compiler = compiler
        mass = mass_form(fine, rho)
        with progress.stage("subdomains"):
            self.dirichlet = Dirichlet(team, fine, bcs)
            cut = find_subdomains(team, fine, subdomains)
        with progress.stage("skeleton"):
            broken = break_space(team, fine, cut)
            self.skeleton = skeleton = Skeleton(broken, cut, self.dirichlet.dofs)
            check_rims(skeleton)
            self._fitting = Fitting(skeleton, options)
        self._assembler = Assembler(skeleton)
        self._tracker = Tracker(skeleton, self._assembler, form, compiler)
        self._mass = CompiledForm(mass, broken.space, compiler)
        self._masses: Masses | None = None
        self._shared_system = LatestSystem(Nullspace(skeleton, None), SolverOptions())

        operator = self._tracker.current(progress=progress)
        self._sources: Sources | None = None
        if expected.given or expected.smooth:
            smooth = (
                SmoothLoads(skeleton, self._assembler, rho, compiler) if expected.smooth else None
            )
            self._sources = Sources(operator, self.boundary_values, expected.given, smooth)
        self.basis: Basis
        self._fit(operator, None, progress)

    def _fit(self, operator: Operator, earlier: Basis | None, progress: Progress) -> Mask:
        """Fit the basis to an operator, and return the subdomains in which anything changed."""
        changed = operator.differs_from(earlier.operator if earlier else None)
        masses = None
        if self.options.target is not None:
            masses, reweighted = update_masses(
                self.skeleton, self._assembler, self._mass, self._masses
            )
            changed |= reweighted
        if changed.any():
            matrices = masses.matrices if masses else None
            basis = self._fitting.fit(operator, matrices, self._sources, changed, earlier, progress)
            new = (operator.substructures[i] for i in self.skeleton.owned_subdomains(changed))
            if self._checks_sign and self.team.any(not all(each.is_positive() for each in new)):
                check_positive(basis)  # the sum over the subdomains may still be
            self.basis = basis
        self._masses = masses
        return changed

    def boundary_values(self, dirichlet: Dirichlet | None = None) -> BoundaryValues:
        """Return the current values of some conditions, by default those of the space."""
        return BoundaryValues(
            self.skeleton, dirichlet or self.dirichlet, by_mean=self.options.spans_constants
        )

    def update(self) -> int:
        """Fit the basis to the current values of the form. Return how many subdomains changed."""
        operator = self._tracker.current([self.basis.operator])
        return int(np.count_nonzero(self._fit(operator, self.basis, SILENT)))

    def keep_up_with(self, operator: Operator) -> None:
        """Fit the basis anew only where an operator has moved far from the fitted one.

        Elsewhere the old modes cost an iteration or two, which is less than new ones would.
        """
        self._fit(operator.approximated_by(self.basis.operator), self.basis, SILENT)

    def systems(
        self,
        form: ufl.Form | None = None,
        compiler: forms.Compiler | None = None,
        nullspace: PETSc.NullSpace | None = None,
        options: SolverOptions | None = None,
        *,
        refits: bool = False,
    ) -> "Systems":
        """Return the systems of a form, by default that of the space."""
        tracker = self._tracker
        if form is not None:
            tracker = tracker.for_form(form, compiler or self.compiler)
        options = options or SolverOptions()
        latest = self._shared_system
        if tracker is not self._tracker or nullspace is not None or options != SolverOptions():
            latest = LatestSystem(Nullspace(self.skeleton, nullspace), options)
        return Systems(self, tracker, latest, nullspace, refits=refits)

    def reduce(self, form: ufl.Form) -> PETSc.Mat | PETSc.Vec:
        """Return P' A P or P' b."""
        if _is_zero_load(form) or len(forms.argument_spaces("form", form, 1, 2)) == 1:
            load = LoadReader(self.fine, self.compiler).one("form", form)
            return reduction.reduce_load(self.basis, load)
        forms.check_form("form", form, self.fine)
        if not forms.is_local(form):
            return reduction.reduce_assembled(self.basis, self.compiler(form, self.fine))
        compiled = CompiledForm(form, self.skeleton.broken.space, self.compiler)
        operator = self._tracker.unchanged_operator(compiled)
        if operator is not None and not operator.differs_from(self.basis.operator).any():
            return reduction.reduce_fitted(self.basis)
        return reduction.reduce_local(self.basis, self._assembler, compiled)


def _is_zero_load(form: Any) -> bool:
    return forms.is_zero(form) and len(form.arguments()) < 2


class Systems:
    """The system of one form, as its values and the basis of a model change."""

    def __init__(
        self,
        model: Model,
        tracker: Tracker,
        latest: LatestSystem,
        nullspace: PETSc.NullSpace | None,
        *,
        refits: bool,
    ) -> None:
        self._model = model
        self._tracker = tracker
        self._latest = latest
        self._refits = refits
        self._nullspace = nullspace  # held, so that no other takes its address
        self._followed = model.basis.operator

    def has_nullspace(self, nullspace: PETSc.NullSpace | None) -> bool:
        """Tell whether these are the systems with this very null space."""
        own, theirs = (0 if each is None else each.handle for each in (self._nullspace, nullspace))
        return own == theirs

    def current(self) -> System:
        """Return the system for the values that the form has now. Collective."""
        model = self._model
        operator = self._tracker.current([model.basis.operator])
        if self._refits and operator is not self._followed:
            model.keep_up_with(operator)
            self._followed = operator
        return self._latest.of(model.basis, operator)
