"""The matrix of a form, as a sum over the subdomains."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._kernels.measures import measure_energy, measure_level, subtract_means
from dolfinx_acms._operator.subdomain_matrix import pairwise_sum
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel.threads import for_each, in_threads

_SINGULAR = 1e-10  # a share of the largest eigenvalue of 1' K 1, scaled to a unit diagonal


class RimMeasures(NamedTuple):
    """Numbers for each rim and each trace v. Weights are the stiffness of the subdomain."""

    energies: Reals  # v' S^t v
    squares: Reals  # the weighted sum of v^2, without any constant of no energy
    levels: Reals  # the weighted mean of |v|
    peaks: Reals  # the largest |v|


class ConstantEnergies(NamedTuple):
    """1' K 1 for each pair of components."""

    whole: Reals
    in_cells: Reals  # of the cell integrals alone


def pseudo_inverse(energies: Reals) -> Reals:
    """Invert 1' K 1 as far as it is regular, whatever the units of the components."""
    diagonal = energies.diagonal()
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scales = np.outer(scale, scale)
    return np.linalg.pinv(energies * scales, _SINGULAR, hermitian=True) * scales


class Operator:
    """The substructures of a rank, in the order of `skeleton.rims`. It never changes.

    An operator for other values of the form shares those that stayed the same.
    """

    def __init__(self, skeleton: Skeleton, substructures: list[Substructure]) -> None:
        self.skeleton = skeleton
        self.substructures = substructures

    def differs_from(self, other: "Operator | None") -> Mask:
        """Return which of all subdomains have another substructure in the other. Collective."""
        if other is None:
            return np.ones(len(self.skeleton.subdomains.owner), bool)
        pairs = enumerate(zip(self.substructures, other.substructures, strict=True))
        return self.skeleton.mark_subdomains([i for i, (own, theirs) in pairs if own is not theirs])

    def is_near(self, other: "Operator") -> bool:
        """Tell whether every substructure is near that of the other. Collective."""
        return not self.skeleton.team.any(not all(self._nearness(other)))

    def approximated_by(self, other: "Operator") -> "Operator":
        """Return this operator, but with the other's substructures where those are near."""
        triples = zip(self._nearness(other), other.substructures, self.substructures, strict=True)
        return Operator(self.skeleton, [old if is_near else new for is_near, old, new in triples])

    def _nearness(self, other: "Operator") -> Iterator[bool]:
        pairs = zip(self.substructures, other.substructures, strict=True)
        return in_threads(self.skeleton.team, lambda pair: pair[0].is_near(pair[1]), pairs)

    def has_matrices_of(self, other: "Operator") -> bool:
        """Tell whether the two differ in their springs at most. Collective."""
        pairs = zip(self.substructures, other.substructures, strict=True)
        return not self.skeleton.team.any(any(a.bare is not b.bare for a, b in pairs))

    def held_at(self, fixing: Mask | None, known: Sequence["Operator"]) -> "Operator":
        """Return this bare operator with springs on the skeleton. Collective.

        They stand at the dofs without stiffness, and at the `fixing` ones. Where a `known` operator
        has the same, its substructure is taken.
        """
        is_idle = (self.skeleton_diagonal()[:, 0] == 0) & ~self.skeleton.is_constrained
        is_held = is_idle if fixing is None else is_idle | fixing
        if not self.skeleton.team.any(is_held.any()):
            return self

        def held(i: int, each: Substructure) -> Substructure:
            rows = each.rim.trace_rows
            if not is_held[rows].any():
                return each
            stiffness = each.matrix.stiffness
            springs = np.where(is_idle[rows], stiffness.max() or 1.0, stiffness[each.rim.dofs])
            springs *= is_held[rows]
            for old in (operator.substructures[i] for operator in known):
                if old.bare is each and old.springs is not None and (old.springs == springs).all():
                    return old
            return each.with_springs(springs)

        return Operator(self.skeleton, [held(*pair) for pair in enumerate(self.substructures)])

    @cached_property
    def rim_diagonal(self) -> Reals:
        """The diagonal of each K^t on its rim, with its springs, end to end, as a column."""
        return join([each.rim_diagonal() for each in self.substructures])[:, None]

    @cached_property
    def constant_energies(self) -> ConstantEnergies:
        """The energies of the constants. Their first use is collective."""
        block_size = self.skeleton.broken.block_size
        matrices = [each.matrix for each in self.substructures]
        terms = [(matrix.constant_energies, matrix.cells.constant_energies) for matrix in matrices]
        total = pairwise_sum(np.reshape(terms, (-1, 2, block_size, block_size)))
        return ConstantEnergies(*self.skeleton.team.sum(total))

    @cached_property
    def stiffness(self) -> Reals:
        """The sum of each subdomain's diagonal, in the cell integrals."""
        return np.array([each.total_stiffness for each in self.substructures], float)

    @cached_property
    def total_stiffness(self) -> float:
        """The same of all subdomains. Its first use is collective."""
        return self.skeleton.team.sum(float(self.stiffness.sum()))

    def skeleton_diagonal(self) -> Reals:
        """Return the diagonal of the assembled matrix, as a trace. Collective."""
        return self.skeleton.complete(self.skeleton.add_rims(self.rim_diagonal))

    def apply_schur(self, traces: Reals, subdomains: Sequence[int] | None = None) -> Reals:
        """Return S times traces, as partial loads; or only the terms of some owned subdomains."""
        on_rims = self.skeleton.on_rims(traces)
        images = np.zeros_like(on_rims)

        def multiply(i: int) -> None:
            each = self.substructures[i]
            rows = each.rim.rows
            images[rows] = each.interior.apply_schur(on_rims[rows])
            if each.springs is not None:
                images[rows] += each.springs[:, None] * on_rims[rows]

        every = range(len(self.substructures))
        for_each(self.skeleton.team, multiply, every if subdomains is None else subdomains)
        return self.skeleton.add_rims(images)

    def measure(self, traces: Reals) -> tuple[Reals, RimMeasures]:
        """Return S times traces, as partial loads, and their measures on each rim."""
        skeleton = self.skeleton
        on_rims = skeleton.on_rims(traces)
        components = skeleton.components[skeleton.rim_trace_rows]
        measures = np.zeros((len(self.substructures), 4, traces.shape[1]))

        def replace_by_image(i: int) -> None:
            each = self.substructures[i]
            rows, weights = each.rim.rows, each.rounding_loads.stiffness
            on_rim = on_rims[rows]
            forces = None if each.springs is None else each.springs[:, None] * on_rim
            measure_level(on_rim, weights, measures[i, 2:3], measures[i, 3:4])
            if each.condensed_constants is None:  # constants have no energy, and would cost digits
                subtract_means(on_rim, weights, components[rows], each.matrix.block_size)
            images = each.interior.apply_schur(on_rim)
            measure_energy(on_rim, images, weights, measures[i])
            on_rim[:] = images if forces is None else images + forces

        for_each(skeleton.team, replace_by_image, range(len(self.substructures)))
        return skeleton.add_rims(on_rims), RimMeasures(*measures.transpose(1, 0, 2))

    def apply(self, function: Reals) -> Reals:
        """Return K u as a broken load, for a broken vector."""
        load = np.empty_like(function)
        for each in self.substructures:
            load[each.rim.span] = each.matrix.rows @ function[each.rim.span]
        return load

    def condense(self, load: Reals) -> Reals:
        """Return T' f as a partial load, and turn the broken load f into the input of `extend`."""
        for each in self.substructures:
            each.interior.forward(load[each.rim.span, None])
        return self.skeleton.add_rims(load[self.skeleton.rim_dofs, None])

    def extend(self, trace: Reals, condensed: Reals | None = None) -> Reals:
        """Return T trace as a broken vector; plus the bubble of a condensed load, in place."""
        function = np.zeros(self.skeleton.broken.size) if condensed is None else condensed
        function[self.skeleton.rim_dofs] = trace[self.skeleton.rim_trace_rows, 0]
        for each in self.substructures:
            each.interior.backward(function[each.rim.span, None])
        return function
