"""Fit a basis to an operator, redoing only what depends on the subdomains that changed.

A build is the case in which all have.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.store import Store
from dolfinx_acms._base.types import Ints, Mask
from dolfinx_acms._basis import whole_skeleton
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._basis.bubbles import Bubbles, no_bubbles, spectral_bubbles
from dolfinx_acms._basis.correctors import correct
from dolfinx_acms._basis.edge_energies import rim_energies
from dolfinx_acms._basis.edge_modes import find_eigenmodes
from dolfinx_acms._basis.fine_scales import EdgeModes
from dolfinx_acms._basis.lift import Lift, LiftMemory
from dolfinx_acms._basis.numbering import Numbering
from dolfinx_acms._basis.patches import Patches
from dolfinx_acms._basis.source_modes import find_source_modes
from dolfinx_acms._basis.sources import Sources
from dolfinx_acms._basis.start_functions import LeastEnergy, start_functions
from dolfinx_acms._basis.whole_skeleton import WholeSkeleton
from dolfinx_acms._decomposition.neighbourhoods import Neighbourhoods
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._inputs.options import Options
from dolfinx_acms._operator.operator import Operator

_Item = TypeVar("_Item")

_STORED_PER_DOF = 32  # numbers in each store of patch results: about as many as in K_II's factor
_STORED_AT_LEAST = 2**22


class Fitting:
    """The stages that make a basis, with all that stays the same from one basis to the next."""

    def __init__(self, skeleton: Skeleton, options: Options) -> None:
        if options.layers is None:
            whole_skeleton.check_size(skeleton.parts)
        self._skeleton = skeleton
        self._options = options
        is_nodal = options.vertex_functions == "nodal"
        self._near = Neighbourhoods(skeleton, options.layers, is_nodal=is_nodal)

    def fit(
        self,
        operator: Operator,
        masses: list[csr_array] | None,
        sources: Sources | None,
        changed: Mask,
        earlier: Basis | None,
        progress: Progress,
    ) -> Basis:
        """Return the basis for an operator that differs from the earlier one where `changed`."""
        skeleton = self._skeleton
        options = self._options
        near = self._near
        edges = skeleton.parts.edges_of(changed)

        with progress.stage("edge modes"):
            energies = self._renew(
                earlier.energies if earlier else None,
                changed,
                lambda i: rim_energies(operator.substructures[i], masses[i] if masses else None),
            )
            old_eigenmodes = earlier.eigenmodes if earlier else None
            eigenmodes = find_eigenmodes(
                operator, energies, options, edges, old_eigenmodes, progress
            )
        with progress.stage("source modes"):
            old_sources = earlier.source_modes if earlier else None
            source_modes = find_source_modes(operator, sources, eigenmodes, changed, old_sources)
            modes = source_modes.modes
            edges = source_modes.new_edges
        with progress.stage("vertex functions"):
            numbering = self._number(modes)
            least_energy = LeastEnergy(skeleton, energies, eigenmodes)
            kind = options.vertex_functions
            shape = least_energy if kind == "minimal" else kind
            pattern = numbering.functions(near.start)
            start = start_functions(skeleton, pattern, numbering.first, modes, shape, edges)
            if earlier is not None:
                start.copy_from(earlier.start, ~edges)
        with progress.stage("correctors"):
            centres, corrected_edges = self._outdated_patches(edges)
            corrections = earlier.corrections.without(centres) if earlier else self._store()
            traces = start
            if options.layers != 0:
                projection = self._projection(operator, modes, solutions=corrections)
                pattern = numbering.functions(near.corrected)
                traces = correct(
                    skeleton, modes, projection, start, pattern, corrected_edges, progress
                )
                if earlier is not None:
                    traces.copy_from(earlier.traces, ~corrected_edges)
            memory = (
                earlier.lift.memory.without(centres) if earlier else LiftMemory(self._store(), [])
            )
            for_lift = partial(self._projection, operator, modes) if options.layers != 0 else None
            lift = Lift(skeleton, near, modes, least_energy, for_lift, memory)
            is_revised = changed | skeleton.parts.subdomains_at(corrected_edges)
            revisions = self._renew(
                earlier.revisions if earlier else None, is_revised, lambda _: object()
            )
        with progress.stage("bubbles"):
            bubbles = self._renew(
                earlier.bubbles if earlier else None,
                changed,
                partial(self._bubbles, operator, masses),
            )
            with_bubbles = self._number_bubbles(modes, bubbles, numbering, is_new=earlier is None)
        return Basis(
            options,
            near,
            operator,
            energies,
            eigenmodes,
            source_modes,
            numbering,
            start,
            traces,
            revisions,
            corrections,
            lift,
            bubbles,
            with_bubbles,
        )

    def _renew(
        self, earlier: list[_Item] | None, changed: Mask, make: Callable[[int], _Item]
    ) -> list[_Item]:
        """Return an item for each owned subdomain: a new one where it changed."""
        return [
            make(i) if earlier is None or changed[rim.subdomain] else earlier[i]
            for i, rim in enumerate(self._skeleton.rims)
        ]

    def _outdated_patches(self, edges: Mask) -> tuple[Mask, Mask]:
        """Return the centres whose correctors new modes on these edges change, and their edges."""
        parts = self._skeleton.parts
        centres = parts.subdomains_at(edges) | self._near.edges @ edges
        if self._options.layers is None:
            return centres, parts.is_edge
        return centres, edges | self._near.edges.T @ centres

    def _store(self) -> Store[Any]:
        return Store(max(_STORED_PER_DOF * self._skeleton.broken.size, _STORED_AT_LEAST))

    def _projection(
        self, operator: Operator, modes: EdgeModes, **stores: Store[Any]
    ) -> Patches | WholeSkeleton:
        if self._options.layers is None:
            return WholeSkeleton(operator, modes)
        return Patches(operator, modes, self._near, **stores)

    def _bubbles(self, operator: Operator, masses: list[csr_array] | None, i: int) -> Bubbles:
        options = self._options
        if options.bubbles == "spectral" and masses and options.target:
            return spectral_bubbles(operator.substructures[i], masses[i], options.target)
        return no_bubbles(operator.substructures[i])

    def _number(self, modes: EdgeModes, bubble_counts: Ints | None = None) -> Numbering:
        skeleton = self._skeleton
        parts = skeleton.parts
        counts = modes.kept + parts.sizes * parts.is_vertex
        owner = parts.owner
        is_near = np.zeros(len(counts), bool)
        is_near[self._near.corrected.indices] = True
        if bubble_counts is not None:
            counts = np.append(counts, bubble_counts)
            owner = np.append(owner, parts.subdomain_owner)
            is_near = np.append(is_near, parts.subdomain_owner == skeleton.team.rank)
        return Numbering(skeleton.team, counts, owner, is_near)

    def _number_bubbles(
        self, modes: EdgeModes, bubbles: list[Bubbles], without: Numbering, *, is_new: bool
    ) -> Numbering:
        skeleton = self._skeleton
        if self._options.bubbles != "spectral":
            return without
        counts = np.zeros(len(skeleton.subdomains.owner), np.int64)
        counts[skeleton.broken.subdomains] = [len(energies) for _, energies in bubbles]
        counts = skeleton.team.sum(counts)
        if is_new and not counts.any():
            warn(
                'bubbles="spectral" adds no function: no subdomain has an eigenvalue below '
                "1 / target^2, with rho as the mass. To resolve eigenvalues up to lambda, make rho "
                "the density of the mass form, and target well below 1 / sqrt(lambda)."
            )
        return self._number(modes, counts)
