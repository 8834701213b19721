"""The loads that a space is told to expect, condensed onto the rims of its subdomains."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

from dolfinx_acms._base.indexing import unroll
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._decomposition.assembler import Assembler
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._decomposition.transfer import LocalLoads, SplitLoads, split_loads
from dolfinx_acms._dolfinx.compiled import BoundaryForm, CompiledForm
from dolfinx_acms._dolfinx.forms import Compiler, is_at_quadrature_points
from dolfinx_acms._dolfinx.loads import Load, SparseLoad
from dolfinx_acms._kernels import lanes
from dolfinx_acms._mesh.geometry import bounding_box
from dolfinx_acms._operator.boundary_values import BoundaryValues
from dolfinx_acms._operator.condensed import find_offsets
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.substructure import Substructure

# A direction on an edge becomes a mode if it holds this share of a load's typical error there.
_GIVEN_THRESHOLD = 0.01
_SMOOTH_THRESHOLD = 0.01


class RimSources(NamedTuple):
    """The sources that touch one subdomain."""

    columns: Ints  # their numbers, ascending
    values: Reals  # [dof of the rim, source]: T' b
    gross: Reals  # for each, an energy beside which a part of it may be rounding


class SmoothLoads:
    """rho times 1 and each coordinate, per component, in the cells and on the boundary."""

    def __init__(
        self, skeleton: Skeleton, assembler: Assembler, rho: Any, compiler: Compiler
    ) -> None:
        self._assembler = assembler
        broken = skeleton.broken
        mesh = broken.fine.mesh
        self._block_size = broken.block_size
        self._skeleton = skeleton
        self._profiles = _centred_coordinates(skeleton)
        self._profile = fem.Constant(mesh, self._profiles[0].copy())
        x = ufl.SpatialCoordinate(mesh)
        v = ufl.TestFunction(broken.fine)
        every_component = sum(v[index] for index in np.ndindex(v.ufl_shape))
        plain = ufl.dot(self._profile, ufl.as_vector([1.0, *x])) * every_component
        degree = broken.fine.ufl_element().degree
        in_cells = CompiledForm(rho * plain * ufl.dx(degree=degree), broken.space, compiler)
        self._forms = [in_cells]
        if is_at_quadrature_points(rho):  # it brings its own rule, and has no values on facets
            self._forms = [CompiledForm(rho * plain * ufl.dx, broken.space, compiler)]
            in_cells = CompiledForm(plain * ufl.dx(degree=degree), broken.space, compiler)
        # No one kernel serves facets of two shapes.
        if mesh.topology.cell_type not in (CellType.prism, CellType.pyramid):
            twin = in_cells.form.integrals()[0].integrand() * ufl.ds(degree=degree)
            self._forms.append(BoundaryForm(in_cells, twin))
        self.count = len(self._forms) * len(self._profiles) * self._block_size

    def assemble(self, subdomains: Mask) -> Callable[[int], LocalLoads]:
        """Assemble the marked subdomains. Return what gives the loads of one, by its index."""
        if subdomains.all():  # as when the mesh has moved
            self._profiles = _centred_coordinates(self._skeleton)
        vectors = []
        for form in self._forms:
            reached = subdomains
            if form is not self._forms[0]:
                reached = subdomains & self._assembler.subdomains_with_boundary_terms(form)
            for profile in self._profiles:
                self._profile.value = profile
                vectors.append(self._assembler.vectors(form, reached))
        return lambda i: self._by_component([each.get(i) for each in vectors])

    def _by_component(self, vectors: list[Reals | None]) -> LocalLoads:
        size = self._block_size
        present = {k: vector for k, vector in enumerate(vectors) if vector is not None}
        rows = np.zeros((size * len(present), len(present[0])))
        for number, vector in enumerate(present.values()):
            for component in range(size):
                rows[size * number + component, component::size] = vector[component::size]
        return LocalLoads(unroll(np.array(list(present)), size), rows.T)


def _centred_coordinates(skeleton: Skeleton) -> Reals:
    """Return as rows the coefficients of 1, x, y, z in 1 and in each coordinate on [-1, 1]."""
    low, high = bounding_box(skeleton.team, skeleton.broken.fine.mesh)
    unit = np.eye(1 + len(low))
    scales = (high > low) / np.where(high > low, high - low, 1.0)
    centred = (2 * unit[1:] - np.outer(high + low, unit[0])) * scales[:, None]
    return np.vstack([unit[0], centred])


class Sources:
    """The user's loads as they are now, then the smooth ones, then K 1, which offsets bring."""

    def __init__(
        self,
        operator: Operator,
        boundary: Callable[[], BoundaryValues],
        given: Sequence[Load],
        smooth: SmoothLoads | None,
    ) -> None:
        skeleton = operator.skeleton
        self._smooth = smooth
        self._given = _split_compactly(skeleton, given)
        self._num_given = len(given)
        self._offsets = np.zeros((skeleton.broken.block_size, len(given)))
        if given:
            self._offsets = find_offsets(operator, boundary(), self._given, np.ones(len(given)))
        num_smooth = smooth.count + skeleton.broken.block_size if smooth else 0
        self.thresholds = np.repeat([_GIVEN_THRESHOLD, _SMOOTH_THRESHOLD], [len(given), num_smooth])

    def condense(self, operator: Operator, subdomains: Mask) -> dict[int, RimSources]:
        """Return the sources of the marked subdomains."""
        smooth = self._smooth.assemble(subdomains) if self._smooth else None
        result = {}
        for i in operator.skeleton.owned_subdomains(subdomains):
            each = operator.substructures[i]
            groups = [self._condense_given(each, self._given.local.get(i))]
            if smooth:
                groups.append(_condense(each, smooth(i), self._num_given))
            if self._smooth and each.matrix.constant_loads is not None:
                constants = LocalLoads(np.arange(len(self._offsets)), each.matrix.constant_loads)
                groups.append(_condense(each, constants, self._num_given + self._smooth.count))
            result[i] = RimSources(*map(np.hstack, zip(*groups, strict=True)))
        return result

    def _condense_given(self, each: Substructure, loads: LocalLoads | None) -> RimSources:
        if loads is None:
            loads = LocalLoads(np.empty(0, np.int64), np.empty((len(each.stiffness), 0)))
        own = _condense(each, loads, 0)
        if each.condensed_constants is None or not self._offsets.any():
            return own
        values = -each.condensed_constants[each.rim.dofs] @ self._offsets
        values[:, own.columns] += own.values
        gross = np.zeros(self._num_given)
        gross[own.columns] = own.gross
        return RimSources(np.arange(self._num_given), values, gross)


def _condense(each: Substructure, loads: LocalLoads, first: int) -> RimSources:
    count = len(loads.columns)
    if not count:
        return RimSources(loads.columns, np.empty((len(each.rim.dofs), 0)), np.empty(0))
    values = lanes.padded(list(loads.values.T))
    energies = each.interior.forward(values)[:count]
    on_rim = values[each.rim.dofs, :count]
    diagonal = each.matrix.diagonal[each.rim.dofs]
    gross = energies + (diagonal > 0) / np.where(diagonal > 0, diagonal, 1.0) @ on_rim**2
    return RimSources(first + loads.columns, on_rim, gross)


def _split_compactly(skeleton: Skeleton, loads: Sequence[Load]) -> SplitLoads:
    """Split loads, and keep of each only the subdomains in which it is not zero."""
    is_sparse = np.array([isinstance(load, SparseLoad) for load in loads], bool)
    batches = [np.flatnonzero(is_sparse), *np.flatnonzero(~is_sparse)[:, None]]
    found: dict[int, dict[int, Reals]] = {}
    for batch in batches:
        split = split_loads(skeleton, "sources", [loads[k] for k in batch.tolist()])
        for i, (columns, values) in split.local.items():
            for number, column in zip(batch[columns].tolist(), values.T, strict=True):
                if column.any():
                    found.setdefault(i, {})[number] = column.copy()
    local = {
        i: LocalLoads(np.array(sorted(own)), np.column_stack([own[k] for k in sorted(own)]))
        for i, own in found.items()
    }
    return SplitLoads(local, np.empty((0, len(loads))))
