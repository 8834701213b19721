"""The user's law `flux`: its energy a(u, v), what it must be, and its product with a field."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh

from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._dolfinx import compat, forms
from dolfinx_acms._parallel.numbering import global_indices
from dolfinx_acms._parallel.team import Team

NOT_SYMMETRIC = (
    "flux is not symmetric: inner(flux(g), h) must equal inner(flux(h), g). Make its tensor "
    "symmetric, for instance with sym(K)."
)
_ASYMMETRY = 1e-9  # of a product, as a share of its terms
_STRAIGHT = 1e-10  # by how much of its size a cell may differ from a parallelepiped
_FACES = [(0, 1, 2, 3), (0, 1, 4, 5), (0, 2, 4, 6), (4, 5, 6, 7)]  # that decide it for a hexahedron


def energy_form(team: Team, flux: Callable[[Any], Any], space: fem.FunctionSpace) -> ufl.Form:
    """Return the integral of flux(grad u) . grad v, once it is seen to be bilinear."""
    if not callable(flux) or isinstance(flux, ufl.core.expr.Expr):
        raise TypeError(
            f"flux must be a function such as lambda g: k * g, not {type(flux).__name__}."
        )
    gradient = ufl.grad(ufl.TrialFunction(space))
    value = flux(gradient)
    if getattr(value, "ufl_shape", None) != gradient.ufl_shape:
        found = getattr(value, "ufl_shape", type(value).__name__)
        raise ValueError(
            f"flux must return a UFL expression of the gradient's shape, {gradient.ufl_shape}, "
            f"not {found}."
        )
    if any(domain != space.mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise ValueError("flux holds a coefficient of another mesh. Make them all on mesh.")
    integrand = ufl.inner(value, ufl.grad(ufl.TestFunction(space)))
    measure = ufl.dx(space.mesh)
    try:
        forms.argument_spaces("flux", integrand * measure, 2)
    except ValueError as error:
        raise ValueError(
            "flux must be linear in the gradient and not zero, as lambda g: k * g is. Leave out "
            "constant terms, and freeze a coefficient that depends on the gradient."
        ) from error
    forms.check_form("flux", integrand * measure, space)
    if team.any(not _has_parallelepipeds(space.mesh)):
        return integrand * measure
    # UFL allows for a Jacobian that varies, with 27 points in a trilinear cell where 8 are exact.
    expanded = ufl.algorithms.expand_derivatives(integrand)
    return integrand * measure(degree=ufl.algorithms.estimate_total_polynomial_degree(expanded))


def _has_parallelepipeds(mesh: Mesh) -> bool:
    """Tell whether the local cells are quadrilaterals or hexahedra with a constant Jacobian."""
    nodes = compat.cell_geometry(mesh)
    is_tensor_cell = mesh.topology.cell_type in (CellType.quadrilateral, CellType.hexahedron)
    if not is_tensor_cell or mesh.ufl_domain().ufl_coordinate_element().degree > 1:
        return False
    faces = _FACES[:1] if mesh.topology.dim == 2 else _FACES
    by_corner = np.ascontiguousarray(nodes.T)
    for x in np.ascontiguousarray(mesh.geometry.x.T):
        corners = x.take(by_corner)
        allowed = _STRAIGHT * np.ptp(corners, axis=0) + 8 * EPS * np.abs(x).max(initial=0.0)
        for a, b, c, d in faces:
            if (np.abs(corners[a] - corners[b] - corners[c] + corners[d]) > allowed).any():
                return False
    return True


class Action:
    """The vector a(u, .) for any field u, assembled with no matrix.

    The flux of a cell comes from differences of u, so a stiff cell in which u is nearly constant
    adds no more rounding than a soft one.
    """

    def __init__(self, team: Team, energy: ufl.Form) -> None:
        space = energy.arguments()[0].ufl_function_space()
        team.agree()
        self._field = fem.Function(space)
        self._form = forms.Compiler(team, {}, {}, None)(ufl.action(energy, self._field), space)

    def __call__(self, values: Reals) -> Reals:
        """Return what the owned cells add to each local dof, ghosts too, for u at those dofs."""
        self._field.x.array[:] = values
        forces = np.zeros(len(values))
        fem.assemble_vector(forces, self._form)
        return forces


def probe(
    team: Team, space: fem.FunctionSpace, action: Action, x: Reals, fields: Reals, forces: Reals
) -> float:
    """Check the law on a rough field z, and return the energy of one as large as x.

    Each of the linear `fields` must give a(u, z) = a(z, u), and a rotation must give 0. The matrix
    would not tell: a constant skew part adds nothing to a periodic one.
    """
    numbers = global_indices(space.dofmap.index_map, space.dofmap.index_map_bs)
    rough = np.sin(numbers.astype(float) ** 2)
    response = action(rough)
    if team.any(not (np.isfinite(forces).all() and np.isfinite(response).all())):
        raise ValueError("flux gives NaN or inf. Check its coefficients, and the mesh's cells.")
    size = team.max(np.abs(x).max(initial=0.0))
    allowed = _ASYMMETRY * size * np.sqrt(team.sum(response @ response))
    if np.abs(team.sum(fields @ response - forces @ rough)).max() > allowed:
        raise ValueError(NOT_SYMMETRIC)
    if space.value_shape:
        moments = team.sum(x.T @ response.reshape(x.shape))
        if np.abs(moments - moments.T).max() > allowed:
            raise ValueError(
                "flux is not symmetric as a stress must be: a rotation changes it. Write it in "
                "terms of the strain, sym(g)."
            )
    return float(size**2 * team.sum(rough @ response))
