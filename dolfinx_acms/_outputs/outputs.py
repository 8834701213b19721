"""Numbers that are read from solutions without forming them: reactions and responses."""

import numpy as np

from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._decomposition.loads import SplitLoads
from dolfinx_acms._dolfinx.dirichlet import Dirichlet
from dolfinx_acms._iteration.size import residuals_of
from dolfinx_acms._iteration.solutions import Solutions
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.subdomain_matrix import sum_components


def reaction(solutions: Solutions, dirichlet: Dirichlet, is_marked: Mask) -> Reals:
    """Return a(u, z) - L(z) by component, where z is the lift of 1 on the marked Dirichlet dofs.

    For the fine solution any z with those values gives the same. For a multiscale one the lift
    makes the error the product of two small ones, and inflow balance outflow.
    """
    system = solutions.system
    skeleton = system.skeleton
    block_size = skeleton.broken.block_size
    residual = residuals_of(system, solutions.loads, solutions.traces)[:, 0]
    totals = np.zeros(block_size)
    for component in range(block_size):
        z = system.basis.lift.trace(1.0 * (is_marked & (dirichlet.dofs % block_size == component)))
        on_rims = z[skeleton.rim_trace_rows, 0]
        is_reached = on_rims[skeleton.is_constrained[skeleton.rim_trace_rows]] != 0
        totals[component] = -z[:, 0] @ residual - solutions.loads.fixed[is_reached].sum()
    return skeleton.team.sum(totals)


class Outputs:
    """Linear functionals, condensed once. Reading them takes the subdomains that they touch."""

    def __init__(self, operator: Operator, outputs: SplitLoads) -> None:
        self._skeleton = skeleton = operator.skeleton
        block_size = skeleton.broken.block_size
        self._fixed = outputs.fixed
        self._on_constants = np.zeros((block_size, outputs.fixed.shape[1]))
        np.add.at(self._on_constants, skeleton.constrained % block_size, outputs.fixed)
        self._condensed = []
        for i, (columns, values) in outputs.local.items():
            each = operator.substructures[i]
            self._on_constants[:, columns] += sum_components(values, block_size)
            each.interior.forward(values)
            weights = each.interior.bubble_weights(values)
            self._condensed.append((i, columns, values[each.rim.dofs], weights))

    def read(self, solutions: Solutions) -> Reals:
        """Return this rank's term of each output of each solution, which has exact bubbles."""
        skeleton = self._skeleton
        traces = solutions.traces
        constrained = skeleton.rim_trace_rows[skeleton.is_constrained[skeleton.rim_trace_rows]]
        values = self._on_constants.T @ solutions.loads.offsets
        values += self._fixed.T @ traces[constrained]
        for i, columns, on_rim, weights in self._condensed:
            values[columns] += on_rim.T @ traces[skeleton.rims[i].trace_rows]
            values[columns] += solutions.loads.bubble_products(i, weights)
        return values
