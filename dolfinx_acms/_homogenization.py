"""Effective tensors: the energies of the fields that unit gradients cause in a cell.

For each unit gradient or strain G_i, u_i = G_i x + w_i has the least energy among all whose
*fluctuation* w_i meets the boundary condition. Then C_ij = a(u_i, u_j) / |Y|, and the error of C is
the square of that of the fields. Arrays of fields have one in each row, at all local dofs.
"""

import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from dolfinx_acms._base import checks
from dolfinx_acms._base.indexing import unroll
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._dolfinx.flux import Action, energy_form
from dolfinx_acms._mesh.geometry import team_of_mesh
from dolfinx_acms._mesh.periodic import lagrange_space, refuse_gaps, tie
from dolfinx_acms._mesh.unit_cell import UnitCell, unit_cell
from dolfinx_acms._parallel.numbering import global_indices
from dolfinx_acms._parallel.team import Team
from dolfinx_acms._problem import CellProblem

_VOIGT = {
    2: [(0, 0), (1, 1), (0, 1)],
    3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)],
}
_SAFETY = 0.5  # on the tolerance of the fields, whose errors are only estimated
_NEAR_MISS = 0.005  # a gap between the mesh and its next copy, from a period that was rounded
_ASYMMETRY = 1e-9  # of a product, as a share of its terms
_UNCONNECTED = 1e-18  # an energy that is rounding, as a share of that of G x


@dataclass(frozen=True, eq=False, repr=False)
class EffectiveProperties:
    """What `homogenize` returns, where its attributes are described."""

    _matrix: Reals
    fields: list[fem.Function]
    boundary: str

    @property
    def _is_elastic(self) -> bool:
        return bool(self.fields[0].ufl_shape)

    @property
    def tensor(self) -> NDArray[np.float64]:
        """The effective tensor, with two indices, or four in elasticity."""
        if not self._is_elastic:
            return self._matrix.copy()
        [dim] = self.fields[0].ufl_shape
        place = np.empty((dim, dim), int)
        for number, (i, j) in enumerate(_VOIGT[dim]):
            place[i, j] = place[j, i] = number
        return self._matrix[place[:, :, None, None], place]

    @property
    def voigt(self) -> NDArray[np.float64]:
        """The stiffness as a matrix, for engineering shear strains."""
        if not self._is_elastic:
            raise AttributeError("voigt is for elasticity. For a scalar unknown, read tensor.")
        return self._matrix.copy()

    def __repr__(self) -> str:
        dim = self.fields[0].function_space.mesh.geometry.dim
        names = list("xyz"[:dim])
        if self._is_elastic:
            names = [names[i] + names[j] for i, j in _VOIGT[dim]]
        # Off the diagonal, what lies below the digits of the diagonal is noise.
        roots = np.sqrt(np.diag(self._matrix))
        shown = np.where(np.abs(self._matrix) > 5e-7 * np.outer(roots, roots), self._matrix, 0.0)
        title = "stiffness (Voigt)" if self._is_elastic else "tensor"
        lines = [f"Effective {title}, boundary={self.boundary!r}"]
        lines.append("  " + "".join(f"{name:>13}" for name in names))
        for name, row in zip(names, shown, strict=True):
            lines.append(f"{name:>2}" + "".join(f"{value:13.6g}" for value in row))
        return "\n".join(lines)


class _Condition(NamedTuple):
    """A space of fluctuations, and the unit gradients that are solved for in it."""

    space: fem.FunctionSpace
    dofs: Ints  # its local dof for each of the ordinary space
    bcs: list[fem.DirichletBC]
    loads: list[int]


def homogenize(
    flux: Callable[[Any], Any],
    mesh: Mesh,
    *,
    element: Any,
    boundary: str = "periodic",
    periods: ArrayLike | None = None,
    rtol: float = 1e-6,
    progress: bool | None = None,
) -> EffectiveProperties:
    """Return the effective conductivity or stiffness of the material in a cell. Collective.

    Args:
        flux: Takes the gradient of the unknown, and returns the flux or the stress, in UFL. It
            must be linear, symmetric and positive, or zero in voids.
        mesh: The cell. Voids may be holes in it.
        element: A Lagrange element, as for `fem.functionspace`: scalar for conduction, and with
            a component for each axis in elasticity.
        boundary: `"periodic"`; `"linear"`, for u = G x on the sides of the cell; or `"sealed"`,
            for scalars: a drop between two opposite sides, with the others closed.
        periods: The vectors that span the cell. The default is the bounding box.
        rtol: Each entry of the tensor is within `rtol` times the largest. The fields have its
            square root as their relative error, in the energy norm.
        progress: Whether to show progress bars. By default they appear on a terminal.

    Returns:
        An object that prints as a table. Its `tensor` is d x d, or d x d x d x d in elasticity,
        the same on every rank: a mean over the whole cell, holes included, and 0 where nothing
        connects. In elasticity `voigt` is the same as a matrix, in the order xx, yy, xy or xx, yy,
        zz, yz, xz, xy, for engineering shear strains. `fields` has the whole field u for each
        unit gradient or strain, as a `fem.Function` on the ordinary space.

    Raises:
        ValueError: If the mesh is not periodic, or `flux` is not linear, symmetric and positive.

    Example:
        >>> layers = acms.cell_field(mesh, [[1.0], [10.0]])
        >>> acms.homogenize(lambda g: layers * g, mesh, element=("Lagrange", 1))
        Effective tensor, boundary='periodic'
                      x            y
         x          5.5            0
         y            0      1.81818
    """
    team = team_of_mesh("mesh", mesh)
    with team.guard():
        cell = unit_cell(team, mesh, periods)
        refuse_gaps(cell, _NEAR_MISS)
        if (
            boundary == "linear"
            and (np.abs(cell.spans - 1) > cell.tolerance)[: cell.num_periods].any()
        ):
            raise ValueError(
                'boundary="linear" needs a mesh that reaches from side to side of the cell, and '
                "no further. Check periods, or mesh the voids and give them no flux."
            )
        return homogenize_cell(flux, mesh, cell, element, boundary, rtol, progress)


def homogenize_cell(
    flux: Callable[[Any], Any],
    mesh: Mesh,
    cell: UnitCell,
    element: Any,
    boundary: str,
    rtol: float,
    progress: bool | None,
) -> EffectiveProperties:
    """Do what `homogenize` does, in a cell whose sides the mesh need not reach."""
    team = team_of_mesh("mesh", mesh)
    with team.guard():
        checks.choice("boundary", boundary, ("periodic", "linear", "sealed"))
        team.require_same(boundary=boundary, rtol=checks.above("rtol", rtol, 0))
        space = lagrange_space(team, mesh, element)
        _check_setting(space, cell, boundary)
        energy = energy_form(team, flux, space)
        action = Action(team, energy)

        points = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
        gradients = _unit_gradients(space)
        fields = _linear_fields(gradients, points - cell.origin)
        forces = np.array([action(field) for field in fields])
        energies = team.sum(np.einsum("ij,ij->i", fields, forces))
        _check_law(team, space, action, points - cell.origin, fields, forces)

        accuracy = _SAFETY * min(rtol, 1.0) ** 0.5
        for condition in _conditions(team, space, points, cell, boundary):
            rows = condition.loads
            fields[rows] += _fluctuations(
                team, energy, condition, -forces[rows], energies[rows], accuracy, progress
            )
            gc.collect()  # or the next build would come on top of this one

        products = team.sum(np.array([fields @ action(field) for field in fields]))
        matrix = _cleaned(products, energies, boundary) / cell.volume
        team.agree()
        functions = [fem.Function(space, name="u") for _ in fields]
        for function, field, gradient in zip(functions, fields, gradients, strict=True):
            function.x.array[:] = field + np.tile(gradient @ cell.origin, len(points))
        return EffectiveProperties(matrix, functions, boundary)


def _check_setting(space: fem.FunctionSpace, cell: UnitCell, boundary: str) -> None:
    dim = space.mesh.topology.dim
    shape = tuple(space.value_shape)
    if space.mesh.geometry.dim != dim or dim not in _VOIGT:
        raise ValueError(
            f"mesh must be 2D or 3D, with as many coordinates, not {dim}D with "
            f"{space.mesh.geometry.dim}. Read a plane mesh with gdim=2."
        )
    if shape not in ((), (dim,)):
        raise ValueError(f"element must be a scalar, or have the shape {(dim,)}, not {shape}.")
    if cell.num_periods != dim:
        raise ValueError(f"periods must span the cell with {dim} vectors, not {cell.num_periods}.")
    if boundary != "sealed":
        return
    if shape:
        raise ValueError(
            'boundary="sealed" is for scalars. In elasticity use "periodic" or "linear".'
        )
    if np.count_nonzero(cell.axes * (1 - np.eye(dim))) or cell.spans.max() > 1 + cell.tolerance:
        raise ValueError(
            'boundary="sealed" needs a box that holds the mesh, with periods along x, y and z in '
            'turn. Leave periods out, or use "periodic" or "linear".'
        )


def _unit_gradients(space: fem.FunctionSpace) -> Reals:
    """Return G as [load, component, axis]. A shear strain has a half on each side."""
    dim = space.mesh.geometry.dim
    unit = np.eye(dim)
    if not space.value_shape:
        return unit[:, None]
    halves = np.array([np.outer(unit[i], unit[j]) / 2 for i, j in _VOIGT[dim]])
    return halves + halves.transpose(0, 2, 1)


def _linear_fields(gradients: Reals, points: Reals) -> Reals:
    """Return G x for each gradient."""
    return np.array([(points @ gradient.T).ravel() for gradient in gradients])


def _check_law(
    team: Team,
    space: fem.FunctionSpace,
    action: Action,
    points: Reals,
    fields: Reals,
    forces: Reals,
) -> None:
    """Require a(G x, z) = a(z, G x) for a rough z, and that rotations cause no stress.

    The matrix would not tell: a constant skew part adds nothing to it.
    """
    dofmap = space.dofmap
    rough = np.sin(global_indices(dofmap.index_map, dofmap.index_map_bs).astype(float) ** 2)
    response = action(rough)
    if team.any(not (np.isfinite(forces).all() and np.isfinite(response).all())):
        raise ValueError(
            "flux gives NaN or inf. Check its coefficients, and the cells of the mesh."
        )
    allowed = (
        _ASYMMETRY
        * np.abs(team.max(np.abs(fields).max(initial=0.0)))
        * np.sqrt(team.sum(response @ response))
    )
    if np.abs(team.sum(fields @ response - forces @ rough)).max() > allowed:
        raise ValueError(_NOT_SYMMETRIC)
    if space.value_shape:
        upper = np.triu(_unit_gradients(space), 1)
        rotations = _linear_fields(upper - upper.transpose(0, 2, 1), points)
        if np.abs(team.sum(rotations @ response)).max() > allowed:
            raise ValueError(
                "flux is not symmetric as a stress must be: a rotation changes it. Write it in "
                "terms of the strain, sym(g)."
            )


_NOT_SYMMETRIC = (
    "flux is not symmetric: inner(flux(g), h) must equal inner(flux(h), g). Make its tensor "
    "symmetric, for instance with sym(K)."
)


def _conditions(
    team: Team, space: fem.FunctionSpace, points: Reals, cell: UnitCell, boundary: str
) -> Iterator[_Condition]:
    """Yield what each build is for: one serves all loads, but for sealed sides."""
    block_size = space.dofmap.index_map_bs
    loads = list(range(len(_unit_gradients(space))))
    if boundary == "periodic":
        periodic, nodes = tie(team, space, points, cell)
        yield _Condition(periodic, unroll(nodes, block_size), [], loads)
        return

    def held(nodes: Mask) -> list[fem.DirichletBC]:
        team.agree()
        zero = np.zeros(tuple(space.value_shape))
        return [fem.dirichletbc(zero, np.flatnonzero(nodes).astype(np.int32), space)]

    dofs = np.arange(len(points) * block_size)
    on_sides = cell.on_sides(points)
    if boundary == "linear":
        yield _Condition(space, dofs, held(on_sides.any(axis=1)), loads)
        return
    for axis in loads:
        yield _Condition(space, dofs, held(on_sides[:, axis]), [axis])


def _fluctuations(
    team: Team,
    energy: ufl.Form,
    condition: _Condition,
    forces: Reals,
    energies: Reals,
    rtol: float,
    progress: bool | None,
) -> Reals:
    """Return the w with a(w, v) = forces . v for all v in the condition's space."""
    space = condition.space
    loads = []
    for row in forces:
        team.agree()
        load = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        load.array[:] = np.bincount(condition.dofs, row, len(load.array))
        load.scatter_reverse(la.InsertMode.add)
        loads.append(load)
    a = ufl.replace(energy, {old: ufl.Argument(space, old.number()) for old in energy.arguments()})
    nothing = ufl.ZeroBaseForm((ufl.TestFunction(space),))
    problem = CellProblem(a, nothing, bcs=condition.bcs)
    solutions = problem.fluctuations(loads, energies, rtol, progress)
    return np.array([solution.x.array[condition.dofs] for solution in solutions])


def _cleaned(products: Reals, energies: Reals, boundary: str) -> Reals:
    """Return a(u_i, u_j) exactly symmetric, and exactly zero where nothing connects."""
    if boundary == "sealed":
        products = np.diag(np.diag(products))
    connects = np.diag(products) > _UNCONNECTED * energies
    return np.where(np.outer(connects, connects), (products + products.T) / 2, 0.0)
