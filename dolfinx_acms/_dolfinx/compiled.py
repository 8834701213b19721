"""Forms on the space in which they are assembled, with a list of all that an assembly reads."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import expand_derivatives, extract_arguments

from dolfinx_acms._base.types import Array, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._dolfinx.forms import Compiler


class ConstantValue(NamedTuple):
    """The value of a `Constant`, and whether a cell integral may read it."""

    value: Reals
    is_in_cells: bool


class CompiledForm:
    """A UFL form, compiled when it is first needed, and again if its regions are edited."""

    def __init__(self, form: Any, space: fem.FunctionSpace, compiler: Compiler) -> None:
        self.form = form
        self.space = space
        self.compiler = compiler
        self._latest: tuple[list[Array], fem.Form] | None = None

    def current(self) -> fem.Form:
        """Return the compiled form. Collective."""
        team = self.compiler.team
        if self._latest is None or team.any(not self.has_regions(self._latest[0])):
            latest = ([np.array(each) for each in self.regions()], self._compile())
            team.agree()
            self._latest = latest
        return self._latest[1]

    def _compile(self) -> fem.Form:
        return self.compiler(self.form, self.space)

    @property
    def signature(self) -> object:
        """What two forms share if they compute alike from their inputs."""
        return self.form.signature(), self.compiler.form_compiler_options

    def regions(self) -> list[Array]:
        """Return the tags of the measures. They may be `MeshTags`, or a list that users edit."""
        arrays = []
        for data in self._measure_data():
            if isinstance(data, MeshTags):
                arrays += [data.indices, data.values]
            elif data is not None:
                arrays += [np.asarray(item) for pair in data for item in pair]
            arrays.append(np.empty(0))  # ends this integral's arrays
        return arrays

    def has_regions(self, arrays: list[Array]) -> bool:
        """Tell whether these are the `regions` on this rank."""
        own = self.regions()
        return len(own) == len(arrays) and all(map(np.array_equal, own, arrays))

    def _measure_data(self) -> list[Any]:
        return [integral.subdomain_data() for integral in self.form.integrals()]

    def constants(self) -> list[ConstantValue]:
        """Return copies of the constants."""
        in_cells = set(ufl.Form(self.form.integrals_by_type("cell")).constants())
        return [ConstantValue(np.array(c.value), c in in_cells) for c in self.form.constants()]

    def _inputs(self) -> list[Any]:
        return [*self.form.coefficients(), *self.form.constants(), *self._measure_data()]

    def is_same_as(self, other: "CompiledForm") -> bool:
        """Tell whether two forms will always have the same values."""
        has_same_inputs = [*map(id, self._inputs())] == [*map(id, other._inputs())]
        return has_same_inputs and self.signature == other.signature

    @cached_property
    def on_constants(self) -> "tuple[fem.Function, CompiledForm] | None":
        """A function c and the linear form a(c, v), or None if that is zero for all constant c.

        The gradient of c is multiplied by zero and not left out. So the compiler picks the
        quadrature of `a`, and the load is that of the assembled matrix. Collective.
        """
        trial = self.form.arguments()[1]
        self.compiler.team.agree()
        constant = fem.Function(trial.ufl_function_space())
        zero = fem.Constant(constant.function_space.mesh, 0.0)
        gradient = {ufl.classes.Grad(trial): zero * ufl.grad(constant)}
        integrals = ufl.replace(expand_derivatives(self.form), gradient).integrals()
        kinds = {i.integral_type() for i in integrals if trial in extract_arguments(i.integrand())}
        response = ufl.Form([i for i in integrals if i.integral_type() in kinds])
        self.compiler.team.agree()
        if not kinds:
            return None
        response = ufl.replace(response, {trial: constant})
        return constant, CompiledForm(response, self.space, self.compiler)


class PrecompiledForm(CompiledForm):
    """A form that the user has compiled. Its UFL is gone, and its regions are fixed."""

    def current(self) -> fem.Form:
        """Return the form on our space. Collective."""
        compiled = super().current()
        compat.copy_constants(self.form, compiled)
        return compiled

    def _compile(self) -> fem.Form:
        return compat.moved(self.form, self.space, self.compiler.entity_maps)

    @property
    def signature(self) -> object:
        """The form itself."""
        return self.form

    def _measure_data(self) -> list[Any]:
        return []

    def constants(self) -> list[ConstantValue]:
        """Return all constants as one."""
        return [ConstantValue(compat.constants_of(self.form), is_in_cells=True)]

    def _inputs(self) -> list[Any]:
        return [self.form]


class BoundaryForm(CompiledForm):
    """The integral over the whole boundary of what another form integrates over all cells."""

    def __init__(self, in_cells: CompiledForm, twin: ufl.Form) -> None:
        super().__init__(twin, in_cells.space, in_cells.compiler)
        self._in_cells = in_cells

    def _compile(self) -> fem.Form:
        return self.compiler.on_boundary(self._in_cells.current(), self.form)


def on_space(form: Any, space: fem.FunctionSpace, compiler: Compiler) -> CompiledForm:
    """Return a form, compiled or not, with its arguments in a space."""
    kind = PrecompiledForm if isinstance(form, fem.Form) else CompiledForm
    return kind(form, space, compiler)
