"""A copy of all that an assembly reads, to tell later where a form has changed."""

from dataclasses import dataclass

import numpy as np

from dolfinx_acms._base.types import Array, Ints, Mask, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._dolfinx.compat import Field
from dolfinx_acms._dolfinx.compiled import CompiledForm, ConstantValue
from dolfinx_acms._kernels.comparison import cells_that_differ


@dataclass(frozen=True)
class Snapshot:
    """The regions, constants, coordinates and coefficients that a form had."""

    signature: object
    regions: list[Array]
    entities: list[Ints]
    constants: list[ConstantValue]
    fields: list[Field]

    def changed_cells(self, form: CompiledForm) -> Ints:
        """Return the local cells whose share of a form may differ from this one's. Collective."""
        topology = form.space.mesh.topology
        cells = topology.index_map(topology.dim)
        changed = np.zeros(cells.size_local + cells.num_ghosts, bool)
        if form.signature != self.signature:
            return np.arange(len(changed))
        compiled = form.current()
        if not form.has_regions(self.regions):
            self._mark_moved_regions(compat.integration_cells(compiled), changed)
        self._mark_constants(form.constants(), changed)
        for new, old in zip(compat.fields_of(compiled), self.fields, strict=False):
            _mark_field(new, old, changed)
        return np.flatnonzero(changed)

    def _mark_moved_regions(self, entities: list[Ints], changed: Mask) -> None:
        if len(entities) != len(self.entities):
            changed[:] = True
        for new, old in zip(entities, self.entities, strict=False):
            # The sum of 2^facet over a cell's entities tells which ones it has.
            counts = [
                np.bincount(rows[:, 0], 2.0 ** rows[:, 1:].sum(axis=1), len(changed))
                for rows in (new, old)
            ]
            changed |= counts[0] != counts[1]

    def _mark_constants(self, constants: list[ConstantValue], changed: Mask) -> None:
        pairs = zip(constants, self.constants, strict=True)
        moved = [new for new, old in pairs if not np.array_equal(new.value, old.value)]
        if any(constant.is_in_cells for constant in moved):
            changed[:] = True
        elif moved:
            for rows in self.entities:
                if rows.shape[1] > 1:
                    changed[rows[:, 0]] = True


def take_snapshot(form: CompiledForm, earlier: Snapshot | None) -> Snapshot:
    """Copy the inputs of a form. Arrays that an earlier snapshot has too are shared with it."""
    compiled = form.current()
    known = [field.values for field in earlier.fields] if earlier else []
    fields = [
        field._replace(values=_copy(field.values, known)) for field in compat.fields_of(compiled)
    ]
    regions = [np.array(each) for each in form.regions()]
    entities = compat.integration_cells(compiled)
    return Snapshot(form.signature, regions, entities, form.constants(), fields)


def _mark_field(new: Field, old: Field, changed: Mask) -> None:
    # The parts of a mixed function have the same values, and differ in their nodes alone.
    has_same_nodes = new.owner is old.owner or (
        new.is_on_mesh and old.is_on_mesh and np.array_equal(new.cell_nodes(), old.cell_nodes())
    )
    if has_same_nodes and _has_same_bits(new.values, old.values):
        return
    if has_same_nodes and new.is_on_mesh and new.values.shape == old.values.shape:
        cells_that_differ(new.values, old.values, new.cell_nodes(), changed)
    else:
        changed[:] = True


def _copy(values: Array, known: list[Array]) -> Array:
    for old in known:
        if _has_same_bits(values, old):
            return old
    return np.array(values)


def _has_same_bits(a: Reals, b: Reals) -> bool:
    """Compare as integers, so that a NaN which no integral reads is no change."""
    return np.array_equal(a.view(np.int64), b.view(np.int64))
