"""The basis P, kept factored: traces B, their harmonic extension T, and spectral bubbles."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._basis.bubbles import Bubbles
from dolfinx_acms._basis.lift import Lift
from dolfinx_acms._basis.numbering import Numbering
from dolfinx_acms._basis.options import Options
from dolfinx_acms._decomposition.neighbourhoods import Neighbourhoods
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._modes.edge_energies import Couplings
from dolfinx_acms._modes.edge_modes import Eigenmodes
from dolfinx_acms._modes.fine_scales import EdgeModes
from dolfinx_acms._operator.mass import Masses
from dolfinx_acms._operator.operator import Operator


@dataclass(frozen=True, eq=False)
class Basis:
    """A basis that was fitted to an operator. Lists go with `skeleton.rims`. It never changes."""

    options: Options
    near: Neighbourhoods
    operator: Operator
    masses: Masses | None
    couplings: dict[int, Couplings]
    eigenmodes: Eigenmodes
    modes: EdgeModes  # with the source modes
    trace_numbering: Numbering  # of the vertex functions and edge modes
    start: BlockRows
    traces: BlockRows
    lift: Lift
    bubbles: list[Bubbles]
    numbering: Numbering  # of all functions. In a coarse vector the bubbles come last
    changed: Mask  # the subdomains in which it differs from the basis before
    revisions: list[object]  # the same object in two bases: the same traces on that rim
    results: dict[str, Any]  # of the steps of its build, for the next

    @property
    def skeleton(self) -> Skeleton:
        """The skeleton."""
        return self.operator.skeleton

    def bubble_rows(self, i: int) -> Ints:
        """Return the rows in a coarse vector of the bubbles of owned subdomain i."""
        skeleton = self.skeleton
        if self.numbering is self.trace_numbering:
            return np.empty(0, np.int64)
        return self.numbering.of_entity(len(skeleton.parts.sizes) + skeleton.rims[i].subdomain)

    def each_bubble_set(self) -> Iterator[tuple[slice, Ints, Reals]]:
        """Yield the span, the rows and the bubbles of each owned subdomain that has some."""
        for i, (functions, _) in enumerate(self.bubbles):
            if functions.size:
                yield self.skeleton.rims[i].span, self.bubble_rows(i), functions

    def trace_of(self, x: Reals) -> Reals:
        """Return B x, for a coarse vector as a column."""
        return self.traces.multiply(x[: self.trace_numbering.size])

    def expand(self, x: Reals) -> Reals:
        """Return P x as a broken vector, for a coarse vector as a column."""
        function = self.operator.extend(self.trace_of(x))
        for span, rows, bubbles in self.each_bubble_set():
            function[span] += bubbles @ x[rows, 0]
        return function

    def restrict(self, load: Reals) -> Reals:
        """Return this rank's term of P' f as a column, for a broken load."""
        x = np.zeros((self.numbering.size, 1))
        partial = self.operator.condense(load.copy())
        x[: self.trace_numbering.size] = self.traces.multiply_transposed(partial)
        for span, rows, bubbles in self.each_bubble_set():
            x[rows, 0] = load[span] @ bubbles
        return x

    def on_subdomain(self, i: int) -> tuple[Ints, Reals]:
        """Return the rows of the functions that live on owned subdomain i, and their values."""
        rows, traces = self.traces.gather(self.skeleton.rims[i].parts)
        functions = self.operator.substructures[i].extend(traces)
        if self.bubbles[i].functions.size:
            functions = np.hstack([functions, self.bubbles[i].functions])
        return np.append(rows, self.bubble_rows(i)), functions
