"""The user's forms: what they must be, and how they are compiled."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Ints
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._dolfinx.facets import exterior_facets
from dolfinx_acms._parallel.team import Team, team_of

_FORM = "a UFL form (not compiled, and with its measure)"
_OF_ONE_CELL = ("cell", "exterior_facet", "vertex")
_RANK_NAMES = {1: "linear, in one test function", 2: "bilinear, in a trial and a test function"}
_NOT_LOCAL = "a may have dx, ds and dP integrals, but no interior-facet ones (dS)."


def team_of_form(name: str, form: Any) -> Team:
    """Return the team of a form's mesh. All other checks can then fail on all ranks together."""
    if isinstance(form, fem.Form):
        return team_of(form.mesh.comm)
    if isinstance(form, list | tuple):
        raise TypeError(f"{name} must be one UFL form. Blocked problems need DOLFINx's own class.")
    checks.instance(name, form, ufl.Form, _FORM)
    meshes = [domain.ufl_cargo() for domain in form.ufl_domains()]
    if not meshes or meshes[0] is None:
        raise ValueError(f"{name} must be a form on a DOLFINx mesh, and not zero.")
    return team_of(meshes[0].comm)


def argument_spaces(name: str, form: Any, *ranks: int) -> list[fem.FunctionSpace]:
    """Return the spaces of the arguments of a UFL form, which must have one of these ranks."""
    checks.instance(name, form, ufl.Form, _FORM)
    arguments = form.arguments()
    numbers = [argument.number() for argument in arguments]
    spaces = [argument.ufl_function_space() for argument in arguments]
    for space in spaces:
        checks.instance(f"The space of {name}", space, fem.FunctionSpace, "a DOLFINx space")
    if spaces and ranks == (2,):  # first, as UFL itself fails on some other elements
        check_space(spaces[0], name)
    wanted = f"{name} must be {'; or '.join(_RANK_NAMES[rank] for rank in ranks)}."
    try:
        ufl.algorithms.compute_form_data(form)  # else rank 0 alone would find out, as it compiles
    except (ufl.algorithms.check_arities.ArityMismatch, ValueError) as error:
        # The UFL of DOLFINx 0.9 fails with a ValueError while it describes a mismatch.
        raise ValueError(f"{wanted} UFL refuses it: {error}") from error
    if not any(numbers == list(range(rank)) for rank in ranks):
        raise ValueError(wanted)
    return spaces


def check_compiled(name: str, form: fem.Form, rank: int, space: fem.FunctionSpace) -> None:
    """Require of a form from `fem.form` what can be seen without its UFL."""
    if form.rank != rank:
        raise ValueError(f"{name} must be {_RANK_NAMES[rank]}.")
    if not compat.has_arguments_in(form, space):
        raise ValueError(f"All arguments of {name} must be on the space of u.")
    if rank == 2 and any(kind.name not in _OF_ONE_CELL for kind in form.integral_types):
        raise ValueError(_NOT_LOCAL)


def check_space(space: fem.FunctionSpace, name: str = "a") -> None:
    """Require a continuous Lagrange space in double precision."""
    element = space.ufl_element()
    is_lagrange = not element.is_mixed and element.element_family == basix.ElementFamily.P
    if not is_lagrange or element.discontinuous or space.component():
        raise ValueError(
            f"{name} must be on a continuous Lagrange space, scalar or vector, and not on a "
            f"subspace. Its element is {_describe(element)}. DOLFINx's own solvers take any."
        )
    if np.dtype(PETSc.ScalarType) != np.float64 or space.mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            "Only real double precision is supported, not complex scalars or single precision. "
            "Use a real build of PETSc, and a float64 mesh."
        )


def _describe(element: Any) -> str:
    if element.is_mixed:
        return "mixed"
    if element.element_family in (None, basix.ElementFamily.custom):
        return "a custom or enriched one"
    return f"{element}"


def check_form(name: str, form: ufl.Form, space: fem.FunctionSpace) -> None:
    """Require a real form whose arguments are on the space, or on an `ACMSSpace` of it."""
    for argument in form.arguments():
        if not compat.is_same_space(argument.ufl_function_space(), space):
            raise ValueError(f"All arguments of {name} must be on one fine space or its ACMSSpace.")
    literals = ufl.algorithms.extract_type(form, ufl.classes.ComplexValue)
    values = [coefficient.x.array for coefficient in form.coefficients()]
    values += [constant.value for constant in form.constants()]
    if literals or any(map(np.iscomplexobj, values)):
        raise ValueError(f"{name} holds complex scalars. Only real forms are supported.")


def is_local(form: ufl.Form) -> bool:
    """Tell whether every integral belongs to one cell, so that subdomains split the form."""
    return all(integral.integral_type() in _OF_ONE_CELL for integral in form.integrals())


def check_energy(form: ufl.Form, space: fem.FunctionSpace) -> None:
    """Require of the form `a` all that can be seen before it is assembled."""
    check_form("a", form, space)
    if not is_local(form):
        raise ValueError(_NOT_LOCAL)


def is_at_quadrature_points(expression: Any) -> bool:
    """Tell whether a number or an expression has a coefficient on a quadrature element."""
    coefficients = ufl.algorithms.extract_coefficients(ufl.as_ufl(expression))
    return any(each.ufl_element().has_custom_quadrature for each in coefficients)


def is_zero(form: Any) -> bool:
    """Tell whether a form is zero. UFL simplifies 0 * v * dx to one without a test function."""
    if not isinstance(form, ufl.Form):
        return isinstance(form, ufl.ZeroBaseForm)
    return all(isinstance(integral.integrand(), ufl.classes.Zero) for integral in form.integrals())


@dataclass(frozen=True, eq=False)
class Compiler:
    """Compiles forms with the user's options."""

    team: Team
    form_compiler_options: dict[str, Any]
    jit_options: dict[str, Any]
    entity_maps: Any

    @classmethod
    def checked(
        cls, team: Team, form_compiler_options: Any, jit_options: Any, entity_maps: Any
    ) -> "Compiler":
        """Return the compiler for the user's arguments of these names."""
        if entity_maps is not None:
            checks.instance("entity_maps", entity_maps, Collection, "as DOLFINx takes it, or None")
        return cls(
            team,
            checks.dictionary("form_compiler_options", form_compiler_options),
            checks.dictionary("jit_options", jit_options),
            entity_maps or None,
        )

    def __call__(self, form: ufl.Form, space: fem.FunctionSpace) -> fem.Form:
        """Compile the form with its arguments moved to `space`."""
        on_space = {old: ufl.Argument(space, old.number()) for old in form.arguments()}
        moved = ufl.replace(form, on_space)
        self.team.agree()
        return compat.compile_form(
            moved, self.form_compiler_options, self.jit_options, self.entity_maps
        )

    def on_boundary(self, form: fem.Form, twin: ufl.Form) -> fem.Form:
        """Return a compiled cell integral as its twin, the same integrand times ds."""
        mesh = twin.arguments()[0].ufl_function_space().mesh
        facets = np.column_stack(exterior_facets(self.team, mesh))
        options = {
            "form_compiler_options": self.form_compiler_options | {"scalar_type": np.float64},
            "jit_options": self.jit_options,
        }
        self.team.agree()
        return compat.on_facets(form, twin, facets, options, self.entity_maps)

    def restrict(self, form: fem.Form, entities: list[Ints]) -> fem.Form:
        """Return a compiled form on other entities, given for each of its integrals."""
        return compat.restricted(form, entities, self.entity_maps)
