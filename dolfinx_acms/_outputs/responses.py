"""Numbers that are read from solutions without forming them: reactions and responses."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._decomposition.transfer import are_sparse, split_loads
from dolfinx_acms._dolfinx.loads import Load, SparseLoad, owned_entries
from dolfinx_acms._iteration.accuracy import Goal, Solutions, residuals_of
from dolfinx_acms._iteration.system import System
from dolfinx_acms._method.solve import block_width, solve
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.subdomain_matrix import sum_components


def reaction(solutions: Solutions, is_marked: Mask) -> Reals:
    """Return a(u, z) - L(z) by component, where z is the lift of 1 on the marked Dirichlet dofs.

    For the fine solution any z with those values gives the same. For a multiscale one the lift
    makes the error the product of two small ones, and inflow balance outflow.
    """
    system = solutions.system
    skeleton = system.skeleton
    loads = solutions.loads
    residual = residuals_of(loads, solutions.traces)
    is_galerkin = system.coarse.space.is_corrected or solutions.iterations.any()
    if is_galerkin and solutions.missed_bubbles is None:
        # A flux through a seal lies far below the accuracy of the first coarse solve.
        residual = residuals_of(loads, solutions.traces + system.coarse.project(residual))
    block_size = skeleton.broken.block_size
    totals = np.zeros(block_size)
    for component in range(block_size):
        is_component = skeleton.fine_constrained % block_size == component
        z = system.basis.lift.trace(1.0 * (is_marked & is_component))[:, 0]
        on_rims = z[skeleton.rim_trace_rows]
        is_reached = on_rims[skeleton.is_constrained[skeleton.rim_trace_rows]] != 0
        totals[component] = -z @ residual[:, 0] - loads.fixed[is_reached].sum()
    return system.sign * loads.units[0] * skeleton.team.sum(totals)


def responses(
    system: System, loads: Sequence[Load], outputs: Sequence[Load], values: Reals, goal: Goal
) -> tuple[Reals, int]:
    """Return each output of each solution, and the most iterations that one took. Collective."""
    has_exact_bubbles = goal.rtol is not None or system.basis.options.bubbles == "exact"
    fit_in_memory = are_sparse(outputs) or len(outputs) <= block_width(system.skeleton.broken)
    on_skeleton = has_exact_bubbles and fit_in_memory and system.free.is_empty
    read = _read_on_skeleton if on_skeleton else _read_from_functions
    blocks = list(read(system, loads, outputs, values, goal))
    table = np.hstack([np.empty((len(outputs), 0)), *(block for block, _ in blocks)])
    table = system.skeleton.team.sum(table)
    if not np.isfinite(table).all():
        raise ValueError("The responses hold NaN or inf. Give finite, moderate outputs.")
    return table, max((int(iterations.max()) for _, iterations in blocks), default=0)


class _LocalOutputs(NamedTuple):
    """The outputs that touch one subdomain, condensed."""

    subdomain: int
    columns: Ints
    on_rim: Reals
    bubble_weights: Reals


def _read_on_skeleton(
    system: System, loads: Sequence[Load], outputs: Sequence[Load], values: Reals, goal: Goal
) -> Iterator[tuple[Reals, Ints]]:
    """Yield this rank's term of blocks of responses, from the subdomains that outputs touch."""
    skeleton = system.skeleton
    fixed, on_constants, condensed = _condense(system.operator, outputs)
    constrained = skeleton.rim_trace_rows[skeleton.is_constrained[skeleton.rim_trace_rows]]
    for found in solve(lambda: system, "loads", loads, values, goal, None):
        block = on_constants.T @ found.loads.offsets + fixed.T @ found.traces[constrained]
        for i, columns, on_rim, weights in condensed:
            block[columns] += on_rim.T @ found.traces[skeleton.rims[i].trace_rows]
            block[columns] += found.loads.bubble_products(i, weights)
        yield block * found.loads.units, found.iterations


def _condense(
    operator: Operator, outputs: Sequence[Load]
) -> tuple[Reals, Reals, list[_LocalOutputs]]:
    """Return the outputs at the Dirichlet dofs, on the constants, and by subdomain."""
    skeleton = operator.skeleton
    block_size = skeleton.broken.block_size
    local, fixed = split_loads(skeleton, "outputs", outputs)
    on_constants = np.zeros((block_size, len(outputs)))
    np.add.at(on_constants, skeleton.constrained % block_size, fixed)
    condensed = []
    for i, (columns, values) in local.items():
        each = operator.substructures[i]
        on_constants[:, columns] += sum_components(values, block_size)
        each.interior.forward(values)
        weights = each.interior.bubble_weights(values)
        condensed.append(_LocalOutputs(i, columns, values[each.rim.dofs], weights))
    return fixed, on_constants, condensed


def _read_from_functions(
    system: System, loads: Sequence[Load], outputs: Sequence[Load], values: Reals, goal: Goal
) -> Iterator[tuple[Reals, Ints]]:
    """Yield the same, from whole solutions."""
    broken = system.skeleton.broken
    width = block_width(broken)
    for start in range(0, len(loads), width):
        some = loads[start : start + width]
        fine = np.empty((len(some), broken.fine_size))
        [found] = solve(lambda: system, "loads", some, values, goal, list(fine))
        block = np.empty((len(outputs), len(some)))
        for output, row in zip(outputs, block, strict=True):
            if isinstance(output, SparseLoad):
                row[:] = fine[:, output.dofs] @ output.values
            else:
                row[:] = fine @ owned_entries(output, broken.fine_size)
        yield block, found.iterations
