"""The way of a load. Sections and theorems are those of Madureira and Sarkis, arXiv:1709.04044."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._decomposition.broken import BrokenSpace
from dolfinx_acms._decomposition.transfer import are_sparse
from dolfinx_acms._dolfinx.loads import Load
from dolfinx_acms._iteration.accuracy import Goal, Solutions, check, measure
from dolfinx_acms._iteration.history import History
from dolfinx_acms._iteration.multiscale import assess
from dolfinx_acms._iteration.stopping import Start, iterate, steps_from
from dolfinx_acms._iteration.system import System
from dolfinx_acms._kernels import lanes
from dolfinx_acms._operator.boundary_values import split_boundary_values
from dolfinx_acms._operator.condensed import CondensedLoads, Lifted, condense_loads, extend

_MOST_LOADS = 32  # in a block
_BLOCK_ENTRIES = 2**24  # of its broken vectors on a rank
_NO_HISTORY = History()


def solve(
    bring_up_to_date: Callable[[], System],
    name: str,
    loads: Sequence[Load],
    dirichlet_values: Reals,
    request: Goal,
    vectors: Sequence[Reals] | None,
    history: History = _NO_HISTORY,
) -> Iterator[Solutions]:
    """Solve for loads, block by block, and fill a fine vector for each if there are `vectors`."""
    # Our addition: assemble, factor and fit again only where the form has changed.
    system = bring_up_to_date()
    by_mean = system.basis.options.spans_constants
    boundary = split_boundary_values(system.skeleton, dirichlet_values, by_mean=by_mean)
    for block, room in _blocks(system, loads, fills=vectors is not None):
        goal = request.of_block(block)

        # Condense the load onto the skeleton, and lift the Dirichlet values (section 2).
        condensed = condense_loads(
            system.operator,
            system.sign,
            system.free,
            name,
            loads[block],
            boundary,
            room,
            checks_balance=goal.whole_energies is None,
        )
        lifted = condensed.lifted(*system.lift(boundary))

        if goal.rtol is None:
            # Solve the coarse problem. That is the paper's method (sections 3 and 4).
            multiscale = system.galerkin.solve(condensed, lifted)
            found = assess(system, condensed, multiscale, goal.warn_above)
        else:
            # Our addition: from the coarse solution or a guess, iterate to the fine solution.
            start = _best_start(system, condensed, lifted, history.guess, goal)
            earlier = steps_from(history, system, condensed, lifted)
            found = iterate(system, condensed, start, goal, earlier)

        # Extend the traces into the subdomains, and add the bubbles (sections 2 and 5).
        if vectors is not None:
            inside = extend(condensed, system.free, found.traces, found.functions, vectors[block])
            found = found.with_interiors(*inside)

        # Our addition: check the accuracy.
        check(found, goal)
        yield found


def _best_start(
    system: System, loads: CondensedLoads, lifted: Lifted, guess: Reals | None, goal: Goal
) -> Start:
    """Return the coarse solution, or the guess with its coarse correction if that is better."""
    traces = lifted.traces + system.coarse.project(lifted.partial, roughly=True)
    start = Start(traces, *measure(system, loads, traces, goal.whole_energies))
    if guess is None:
        return start
    skeleton = system.skeleton
    with np.errstate(all="ignore"):  # a guess in other units may overflow, and then loses
        traces = loads.less_offsets(guess)
        traces[skeleton.is_constrained] = lifted.traces[skeleton.is_constrained]
        if skeleton.team.any(not np.abs(traces).max(initial=0.0) < 1e100):
            return start
    rest = loads.partial - system.operator.apply_schur(traces)
    traces += system.coarse.project(rest, roughly=True)
    guessed = Start(traces, *measure(system, loads, traces))

    def estimate(each: Start) -> float:
        return abs(skeleton.dots(each.residuals, system.smoother.apply(each.residuals))[0])

    return min(start, guessed, key=estimate)


def block_width(broken: BrokenSpace) -> int:
    """Return how many dense loads to take together: the same on all ranks, and whole lanes."""
    dofs = broken.space.dofmap.index_map.size_global * broken.block_size
    fitting = int(_BLOCK_ENTRIES * broken.team.size / dofs)
    whole_lanes = fitting - fitting % lanes.WIDTH
    return min(whole_lanes or fitting or 1, _MOST_LOADS)


def _blocks(
    system: System, loads: Sequence[Load], *, fills: bool
) -> Iterator[tuple[slice, Reals | None]]:
    """Yield blocks of loads that bound the memory. Dense ones all get the same pages."""
    broken = system.skeleton.broken
    is_sparse = are_sparse(loads) and system.free.is_empty
    width = _MOST_LOADS if is_sparse and not fills else block_width(broken)
    room = None if is_sparse else lanes.aligned_block(1, broken.size * min(width, len(loads)))[0]
    for start in range(0, len(loads), width):
        yield slice(start, start + width), room
