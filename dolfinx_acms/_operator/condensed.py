"""Loads b - c K 1 after the forward sweep: the first of the two passes over the fine mesh."""

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._decomposition.loads import LocalLoads, SplitLoads
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.products import add_rows, take_rows
from dolfinx_acms._operator.operator import Operator


class CondensedLoads:
    """Loads on the skeleton, with what their bubbles need. It uses up the loads that it is given.

    Subdomains that no load touches are not swept.
    """

    def __init__(self, operator: Operator, loads: SplitLoads, offsets: Reals) -> None:
        skeleton = operator.skeleton
        self._substructures = operator.substructures
        self.count = offsets.shape[1]
        self.offsets = offsets  # c, as [component, load]
        self.fixed = loads.fixed
        self._is_shifted = bool(offsets.any())
        self._swept: dict[int, Reals] = {}
        self.bubble_energies = np.zeros((len(skeleton.rims), self.count))  # f_I' K_II^-1 f_I
        self.partial = np.zeros((skeleton.size, self.count))  # T' f
        for i, each in enumerate(operator.substructures):
            if i in loads.local:
                self._swept[i] = block = self._shifted(i, loads.local[i])
                self.bubble_energies[i] = each.interior.forward(block)
                add_rows(self.partial, each.rim.trace_rows, take_rows(block, each.rim.dofs))
            elif self._is_shifted and each.condensed_constants is not None:
                products = self.bubble_products(i, each.constant_weights)
                self.bubble_energies[i] = -np.sum(offsets * products, axis=0)
                on_rim = -each.condensed_constants[each.rim.dofs] @ offsets
                add_rows(self.partial, each.rim.trace_rows, on_rim)

    def _shifted(self, i: int, loads: LocalLoads) -> Reals:
        block = loads.values
        if len(loads.columns) < self.count:
            block = self._zeros(len(block))
            block[:, loads.columns] = loads.values
        constant_loads = self._substructures[i].matrix.constant_loads
        if self._is_shifted and constant_loads is not None:
            block -= constant_loads @ self.offsets
        return block

    def _zeros(self, size: int) -> Reals:
        block = lanes.aligned(size, self.count)
        block[:] = 0.0
        return block

    def bubble_products(self, i: int, weights: Reals) -> Reals:
        """Return g_I' K_II^-1 f_I in subdomain i, as [g, f], for the `bubble_weights` of some g."""
        constants = self._substructures[i].condensed_constants
        if i in self._swept:
            return weights.T @ self._swept[i]
        if self._is_shifted and constants is not None:
            return -(weights.T @ constants) @ self.offsets
        return np.zeros((weights.shape[1], self.count))

    def extend(self, i: int, traces: Reals, *, in_place: bool = False) -> Reals:
        """Return T trace plus the bubble in subdomain i, for each load.

        After a call `in_place`, the bubbles of that subdomain are lost.
        """
        each = self._substructures[i]
        if i in self._swept:
            block = self._swept.pop(i) if in_place else self._swept[i].copy()
        elif each.condensed_constants is not None:
            block = -each.condensed_constants @ self.offsets
        else:
            block = self._zeros(len(each.stiffness))
        block[each.rim.dofs] = traces[each.rim.trace_rows]
        each.interior.backward(block)
        return block
