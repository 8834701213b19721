"""Fit a basis to an operator, redoing only what depends on the subdomains that changed.

A build is the case in which all have.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.store import Store
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._basis import whole_skeleton
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._basis.bubbles import Bubbles, no_bubbles, spectral_bubbles
from dolfinx_acms._basis.correctors import correct
from dolfinx_acms._basis.edge_energies import RimEnergies, rim_energies
from dolfinx_acms._basis.edge_modes import Eigenmodes, find_eigenmodes
from dolfinx_acms._basis.fine_scales import EdgeModes
from dolfinx_acms._basis.lift import Lift, LiftMemory
from dolfinx_acms._basis.numbering import Numbering
from dolfinx_acms._basis.options import Options
from dolfinx_acms._basis.patches import Patches
from dolfinx_acms._basis.source_modes import find_source_modes
from dolfinx_acms._basis.sources import Sources
from dolfinx_acms._basis.start_functions import LeastEnergy, start_functions
from dolfinx_acms._basis.whole_skeleton import WholeSkeleton
from dolfinx_acms._decomposition.neighbourhoods import Neighbourhoods
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._parallel.threads import in_threads

_Item = TypeVar("_Item")

_STORED_PER_DOF = 32  # numbers in each store of patch results: about as many as in K_II's factor
_STORED_AT_LEAST = 2**22


class _Outdated(NamedTuple):
    """What new modes on some edges change in the correctors."""

    centres: Mask  # of the patches
    edges: Mask  # on which the traces change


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
        with progress.stage("edge modes"):
            energies = self._energies(operator, masses, changed, earlier)
            eigenmodes = self._eigenmodes(operator, energies, changed, earlier, progress)
        with progress.stage("source modes"):
            old_sources = earlier.source_modes if earlier else None
            source_modes = find_source_modes(operator, sources, eigenmodes, changed, old_sources)
            modes = source_modes.modes
        with progress.stage("vertex functions"):
            numbering = self._number(modes)
            least_energy = LeastEnergy(self._skeleton, energies, eigenmodes)
            start = self._start(modes, numbering, least_energy, source_modes.new_edges, earlier)
        with progress.stage("correctors"):
            outdated = self._outdated(source_modes.new_edges)
            corrections = self._valid_corrections(outdated, earlier)
            traces = start
            if self._options.layers != 0:
                projection = self._projection(operator, modes, solutions=corrections)
                traces = self._correct(
                    start, modes, numbering, projection, outdated, earlier, progress
                )
            lift = self._lift(operator, modes, least_energy, outdated, earlier)
            revisions = self._revisions(changed, outdated, earlier)
        with progress.stage("bubbles"):
            bubbles = self._bubbles(operator, masses, changed, earlier)
            with_bubbles = self._number_bubbles(modes, bubbles, numbering, is_new=earlier is None)
        return Basis(
            options=self._options,
            near=self._near,
            operator=operator,
            energies=energies,
            eigenmodes=eigenmodes,
            source_modes=source_modes,
            trace_numbering=numbering,
            start=start,
            traces=traces,
            revisions=revisions,
            corrections=corrections,
            lift=lift,
            bubbles=bubbles,
            numbering=with_bubbles,
        )

    def _energies(
        self,
        operator: Operator,
        masses: list[csr_array] | None,
        changed: Mask,
        earlier: Basis | None,
    ) -> list[RimEnergies]:
        def make(i: int) -> RimEnergies:
            return rim_energies(operator.substructures[i], None if masses is None else masses[i])

        return self._renew(earlier.energies if earlier else None, changed, make, threaded=True)

    def _eigenmodes(
        self,
        operator: Operator,
        energies: list[RimEnergies],
        changed: Mask,
        earlier: Basis | None,
        progress: Progress,
    ) -> Eigenmodes:
        edges = self._skeleton.parts.edges_of(changed)
        old_modes = earlier.eigenmodes if earlier else None
        return find_eigenmodes(operator, energies, self._options, edges, old_modes, progress)

    def _start(
        self,
        modes: EdgeModes,
        numbering: Numbering,
        least_energy: LeastEnergy,
        edges: Mask,
        earlier: Basis | None,
    ) -> BlockRows:
        """Return the traces before correction: new ones on the marked edges."""
        kind = self._options.vertex_functions
        shape = least_energy if kind == "minimal" else kind
        pattern = numbering.functions(self._near.start)
        start = start_functions(self._skeleton, pattern, numbering.first, modes, shape, edges)
        if earlier is not None:
            start.copy_from(earlier.start, ~edges)
        return start

    def _outdated(self, new_edges: Mask) -> _Outdated:
        parts = self._skeleton.parts
        patch_edges = self._near.edges
        centres = parts.subdomains_at(new_edges) | (patch_edges @ new_edges)
        if self._options.layers is None:
            return _Outdated(centres, parts.is_edge)
        return _Outdated(centres, new_edges | (patch_edges.T @ centres))

    def _valid_corrections(self, outdated: _Outdated, earlier: Basis | None) -> Store[Reals]:
        if earlier is None:
            return self._store()
        return earlier.corrections.without(outdated.centres)

    def _correct(
        self,
        start: BlockRows,
        modes: EdgeModes,
        numbering: Numbering,
        projection: Patches | WholeSkeleton,
        outdated: _Outdated,
        earlier: Basis | None,
        progress: Progress,
    ) -> BlockRows:
        """Return the corrected traces: new ones on the outdated edges."""
        edges = outdated.edges
        pattern = numbering.functions(self._near.corrected)
        traces = correct(self._skeleton, modes, projection, start, pattern, edges, progress)
        if earlier is not None:
            traces.copy_from(earlier.traces, ~edges)
        return traces

    def _lift(
        self,
        operator: Operator,
        modes: EdgeModes,
        least_energy: LeastEnergy,
        outdated: _Outdated,
        earlier: Basis | None,
    ) -> Lift:
        if earlier is None:
            memory = LiftMemory(self._store(), [])
        else:
            memory = earlier.lift.memory.without(outdated.centres)
        is_corrected = self._options.layers != 0
        projection = partial(self._projection, operator, modes) if is_corrected else None
        return Lift(self._skeleton, self._near, modes, least_energy, projection, memory)

    def _revisions(self, changed: Mask, outdated: _Outdated, earlier: Basis | None) -> list[object]:
        """Return a token for each owned subdomain: a new one if its matrix or its traces are."""
        is_revised = changed | self._skeleton.parts.subdomains_at(outdated.edges)
        return self._renew(earlier.revisions if earlier else None, is_revised, lambda _: object())

    def _bubbles(
        self,
        operator: Operator,
        masses: list[csr_array] | None,
        changed: Mask,
        earlier: Basis | None,
    ) -> list[Bubbles]:
        target = self._options.target

        def make(i: int) -> Bubbles:
            if self._options.bubbles != "spectral" or masses is None or target is None:
                return no_bubbles(operator.substructures[i])
            return spectral_bubbles(operator.substructures[i], masses[i], target)

        return self._renew(earlier.bubbles if earlier else None, changed, make)

    def _renew(
        self,
        earlier: list[_Item] | None,
        changed: Mask,
        make: Callable[[int], _Item],
        *,
        threaded: bool = False,
    ) -> list[_Item]:
        """Return an item for each owned subdomain: a new one where it changed."""
        skeleton = self._skeleton
        items = dict(enumerate(earlier or []))
        new = skeleton.owned_subdomains(changed | (earlier is None))
        items |= zip(
            new, in_threads(skeleton.team, make, new) if threaded else map(make, new), strict=True
        )
        return [items[i] for i in range(len(skeleton.rims))]

    def _store(self) -> Store[Any]:
        return Store(max(_STORED_PER_DOF * self._skeleton.broken.size, _STORED_AT_LEAST))

    def _projection(
        self, operator: Operator, modes: EdgeModes, **stores: Store[Any]
    ) -> Patches | WholeSkeleton:
        if self._options.layers is None:
            return WholeSkeleton(operator, modes)
        return Patches(operator, modes, self._near, **stores)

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
