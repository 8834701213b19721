"""The basis P, kept factored: traces B, their harmonic extension T, and spectral bubbles.

A *coarse vector* has an entry for each trace, and then for each bubble. Every rank has all of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import sum_squares
from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import incidence, ranges, row_sizes
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._inputs.options import Options
from dolfinx_acms._parallel.exchange import route_to_owners
from dolfinx_acms._parallel.limits import require_memory
from dolfinx_acms._stages.bubbles import Bubbles
from dolfinx_acms._stages.edge_modes import EdgeModes
from dolfinx_acms._stages.lift import Lift
from dolfinx_acms._stages.skeleton import Skeleton
from dolfinx_acms._stages.substructures import Substructures


@dataclass(frozen=True)
class Basis:
    """All that the build leaves."""

    options: Options
    skeleton: Skeleton
    substructures: Substructures
    modes: EdgeModes
    traces: BlockRows
    bubbles: Bubbles
    lift: Lift

    @property
    def num_traces(self) -> int:
        """The number of vertex functions and edge modes."""
        return self.traces.shape[1]

    @property
    def dim(self) -> int:
        """The length of a coarse vector."""
        return self.num_traces + int(self.bubbles.bounds[-1])

    @cached_property
    def bounds(self) -> Ints:
        """The ranks' shares of the rows of PETSc's coarse matrices and vectors, as PETSc splits."""
        ranks = np.arange(self.skeleton.team.size + 1)
        return ranks * (self.dim // ranks[-1]) + np.minimum(ranks, self.dim % ranks[-1])

    @property
    def owned(self) -> slice:
        """This rank's share."""
        rank = self.skeleton.team.rank
        return slice(int(self.bounds[rank]), int(self.bounds[rank + 1]))

    def bubble_numbers(self, i: int) -> Ints:
        """Return the places in a coarse vector of the bubbles of owned subdomain i."""
        subdomain = self.skeleton.rims[i].subdomain
        return self.num_traces + np.arange(*self.bubbles.bounds[subdomain : subdomain + 2])

    def each_bubble_set(self) -> Iterator[tuple[slice, Ints, Reals]]:
        """Yield the span, the numbers and the bubbles of each owned subdomain that has some."""
        for i, functions in enumerate(self.bubbles.functions):
            if functions.size:
                yield self.skeleton.rims[i].span, self.bubble_numbers(i), functions

    def expand(self, x: Reals) -> Reals:
        """Return P x as a broken vector."""
        function = self.substructures.extend(self.traces.multiply(x))
        for span, numbers, bubbles in self.each_bubble_set():
            function[span] += bubbles @ x[numbers]
        return function

    def restrict(self, load: Reals) -> Reals:
        """Return this rank's term of P' f, for a broken load."""
        x = self.restrict_trace(self.substructures.condense(load.copy()))
        for span, numbers, bubbles in self.each_bubble_set():
            x[numbers] = load[span] @ bubbles
        return x

    def restrict_trace(self, partial: Reals) -> Reals:
        """Return this rank's term of B' r, for a partial load, with zeros for the bubbles."""
        return np.append(
            self.traces.multiply_transposed(partial), np.zeros(self.dim - self.num_traces)
        )

    def reduce(self, matrices: list[csr_array]) -> csr_array:
        """Return the owned rows of P' A P, given the subdomains' blocks of A."""

        def squares() -> Iterator[tuple[Ints, Reals]]:
            for i, matrix in enumerate(matrices):
                numbers, functions = self._on_subdomain(i)
                yield numbers, functions.T @ (matrix @ functions)

        return sum_squares(self.skeleton.team, self._support(), squares(), self.bounds)

    def reduce_schur(self, substructures: Substructures) -> csr_array:
        """Return the owned rows of B' S B, and the bubbles' energies on the rest of the diagonal.

        For the form that built the basis, that is P' A P.
        """

        def squares() -> Iterator[tuple[Ints, Reals]]:
            for i, rim in enumerate(self.skeleton.rims):
                numbers, traces = self.traces.gather(rim.parts)
                yield numbers, traces.T @ (substructures.schur[i] @ traces)
                if len(self.bubbles.energies[i]):
                    yield self.bubble_numbers(i), np.diag(self.bubbles.energies[i])

        return sum_squares(self.skeleton.team, self._support(), squares(), self.bounds)

    def prolongation(self) -> csr_array:
        """Return the rows of P for the fine dofs that this rank owns."""
        team, broken = self.skeleton.team, self.skeleton.broken
        count = np.diff(broken.bounds) @ row_sizes(self._support())
        require_memory(team, 6 * int(count), "The prolongation matrix", "reduce and expand instead")
        wanted = np.ones(len(broken.fine_dofs), bool)
        wanted[broken.duplicates] = False
        triples: list[tuple[Ints, Ints, Reals]] = [
            (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        ]
        for i, rim in enumerate(self.skeleton.rims):
            numbers, functions = self._on_subdomain(i)
            row, column = np.nonzero(functions * wanted[rim.span, None])
            triples.append(
                (broken.fine_dofs[rim.span][row], numbers[column], functions[row, column])
            )
        dofs, columns, values = map(np.concatenate, zip(*triples, strict=True))
        route, rows = route_to_owners(team, dofs, team.ranges(broken.fine_size))
        entries = (route.send(values), (rows, route.send(columns)))
        return csr_array(entries, shape=(broken.fine_size, self.dim))

    def _on_subdomain(self, i: int) -> tuple[Ints, Reals]:
        """Return the numbers of the functions that live on owned subdomain i, and their values."""
        numbers, traces = self.traces.gather(self.skeleton.rims[i].parts)
        functions = self.substructures.extend_columns(i, traces)
        if self.bubbles.functions[i].size:
            functions = np.hstack([functions, self.bubbles.functions[i]])
        return np.append(numbers, self.bubble_numbers(i)), functions

    def _support(self) -> csr_array:
        """Return the pattern of the functions that live on each owned subdomain."""
        mine, first = self.skeleton.broken.subdomains, self.bubbles.bounds
        pattern = self.skeleton.parts.of_subdomain[mine] @ self.traces.pattern
        pattern.resize(len(mine), self.dim)
        counts = np.diff(first)[mine]
        rows, columns = np.repeat(np.arange(len(mine)), counts), ranges(first[mine], counts)
        return pattern + incidence(rows, self.num_traces + columns, pattern.shape)
