"""A copy of all that an assembly reads, to tell later where a form has changed."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_acms._base.types import Array, Ints, Mask, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._dolfinx.forms import Compiler
from dolfinx_acms._kernels.comparison import cells_that_differ


def _measure_data(form: ufl.Form) -> list[Any]:
    return [integral.subdomain_data() for integral in form.integrals()]


def _region_arrays(form: ufl.Form) -> list[Array]:
    """Return the tags of a form's measures. They may be `MeshTags`, or a list that users edit."""
    arrays = []
    for data in _measure_data(form):
        if isinstance(data, MeshTags):
            arrays += [data.indices, data.values]
        elif data is not None:
            arrays += [np.asarray(item) for pair in data for item in pair]
        arrays.append(np.empty(0))  # ends this integral's arrays
    return arrays


class Regions:
    """The regions of integration of a form, as they are now."""

    def __init__(self, form: ufl.Form) -> None:
        self._arrays = [np.array(array) for array in _region_arrays(form)]

    def matches(self, form: ufl.Form) -> bool:
        """Tell whether a form has these regions on this rank."""
        arrays = _region_arrays(form)
        return len(arrays) == len(self._arrays) and all(map(np.array_equal, arrays, self._arrays))


class CompiledForm:
    """A form on a space, compiled when it is first needed, and again if its regions are edited."""

    def __init__(self, form: ufl.Form, space: fem.FunctionSpace, compiler: Compiler) -> None:
        self.form = form
        self.compiler = compiler
        self._space = space
        self._latest: tuple[Regions, fem.Form] | None = None

    def current(self) -> fem.Form:
        """Return the compiled form. Collective."""
        team = self.compiler.team
        if self._latest is None or team.any(not self._latest[0].matches(self.form)):
            self._latest = (Regions(self.form), self.compiler(self.form, self._space))
        return self._latest[1]


class BoundaryForm(CompiledForm):
    """The integral over the whole boundary of what another form integrates over all cells."""

    def __init__(self, in_cells: CompiledForm, twin: ufl.Form) -> None:
        self.form = twin
        self.compiler = in_cells.compiler
        self._compiled = self.compiler.on_boundary(in_cells.current(), twin)

    def current(self) -> fem.Form:
        """Return the compiled form."""
        return self._compiled


def has_same_inputs(form: ufl.Form, other: ufl.Form) -> bool:
    """Tell whether two forms will always have the same values."""

    def inputs(of: ufl.Form) -> list[int]:
        return [*map(id, of.coefficients()), *map(id, of.constants()), *map(id, _measure_data(of))]

    return form.signature() == other.signature() and inputs(form) == inputs(other)


def _mesh_of(form: ufl.Form) -> Mesh:
    return form.arguments()[0].ufl_function_space().mesh


class _Field(NamedTuple):
    """The coordinates of a mesh, or a coefficient in a space on it."""

    values: Array  # by node
    mesh: Mesh
    space: fem.FunctionSpace | None = None

    def cell_nodes(self) -> Ints:
        return compat.cell_geometry(self.mesh) if self.space is None else self.space.dofmap.list


def _fields(form: ufl.Form) -> list[_Field]:
    coefficients = [
        _Field(
            f.x.array.reshape(-1, f.function_space.dofmap.bs),
            f.function_space.mesh,
            f.function_space,
        )
        for f in form.coefficients()
    ]
    meshes = {id(mesh): mesh for mesh in (_mesh_of(form), *(field.mesh for field in coefficients))}
    return [_Field(mesh.geometry.x, mesh) for mesh in meshes.values()] + coefficients


class Snapshot:
    """The coefficients, constants, coordinates and regions of a form, as they are now.

    Arrays that an `earlier` snapshot has too are shared with it.
    """

    def __init__(self, compiled: CompiledForm, earlier: "Snapshot | None" = None) -> None:
        form = compiled.form
        self._signature = (form.signature(), compiled.compiler.form_compiler_options)
        self._regions = Regions(form)
        self._entities = compat.integration_cells(compiled.current())
        self._constants = [np.array(constant.value) for constant in form.constants()]
        known = [] if earlier is None else earlier._values
        self._values: list[Array] = [_copy(field.values, known) for field in _fields(form)]

    def changed_cells(self, compiled: CompiledForm) -> Ints:
        """Return the local cells whose share of a form may differ from this one's. Collective."""
        form = compiled.form
        mesh = _mesh_of(form)
        cells = mesh.topology.index_map(mesh.topology.dim)
        changed = np.zeros(cells.size_local + cells.num_ghosts, bool)
        if (form.signature(), compiled.compiler.form_compiler_options) != self._signature:
            return np.arange(len(changed))
        if compiled.compiler.team.any(not self._regions.matches(form)):
            self._mark_moved_regions(compat.integration_cells(compiled.current()), changed)
        self._mark_constants(form, changed)
        for field, old in zip(_fields(form), self._values, strict=False):
            if _has_same_bits(field.values, old):
                continue
            if field.mesh is mesh and field.values.shape == old.shape:
                cells_that_differ(field.values, old, field.cell_nodes(), changed)
            else:
                changed[:] = True
        return np.flatnonzero(changed)

    def _mark_moved_regions(self, entities: list[Ints], changed: Mask) -> None:
        if len(entities) != len(self._entities):
            changed[:] = True
        for new, old in zip(entities, self._entities, strict=False):
            # The sum of 2^facet over a cell's entities tells which ones it has.
            counts = [
                np.bincount(rows[:, 0], 2.0 ** rows[:, 1:].sum(axis=1), len(changed))
                for rows in (new, old)
            ]
            changed |= counts[0] != counts[1]

    def _mark_constants(self, form: ufl.Form, changed: Mask) -> None:
        pairs = zip(form.constants(), self._constants, strict=True)
        moved = {constant for constant, old in pairs if not np.array_equal(constant.value, old)}
        if not moved:
            return
        if moved & set(ufl.Form(form.integrals_by_type("cell")).constants()):
            changed[:] = True
        for rows in self._entities:
            if rows.shape[1] > 1:
                changed[rows[:, 0]] = True


def _copy(values: Array, known: list[Array]) -> Array:
    for old in known:
        if _has_same_bits(values, old):
            return old
    return np.array(values)


def _has_same_bits(a: Reals, b: Reals) -> bool:
    """Compare as integers, so that a NaN which no integral reads is no change."""
    return np.array_equal(a.view(np.int64), b.view(np.int64))
