"""What a solve takes from earlier ones: a start, and the change that it has to resolve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._iteration.galerkin import Lifted
from dolfinx_acms._iteration.size import measure
from dolfinx_acms._iteration.solutions import Solutions
from dolfinx_acms._iteration.stopping import Goal, Start
from dolfinx_acms._iteration.system import System
from dolfinx_acms._operator.condensed import CondensedLoads

_SAME = 16 * EPS  # a share of the solution, by which two loads that are the same may move it


class History(NamedTuple):
    """Traces of whole functions, for the solve of a single load."""

    guess: Reals | None = None
    earlier: tuple[Reals, ...] = ()  # from which the solution may be a short step
    last: Solutions | None = None


def recall(
    skeleton: Skeleton,
    functions: Sequence[Reals | Solutions],
    guess: Reals | None,
    last: Solutions | None,
    *,
    resumes: bool,
) -> History:
    """Return the history of a solve, from earlier fine vectors or solutions, and the user's guess.

    Without a guess, a solve that `resumes` starts from the last of those that is not zero.
    """
    traces = [
        each.whole_trace() if isinstance(each, Solutions) else skeleton.fine_trace(each)
        for each in functions
    ]
    counts = [(np.count_nonzero(each), np.count_nonzero(~np.isfinite(each))) for each in traces]
    counts = skeleton.team.sum(np.array(counts, np.int64))
    earlier = [each for each, (some, bad) in zip(traces, counts, strict=True) if some and not bad]
    if guess is not None:
        trace = skeleton.fine_trace(guess)
        if not np.isfinite(trace).all():
            raise ValueError("guess holds NaN or inf. Give finite values, or leave it out.")
        resumes = skeleton.team.any(trace.any())  # zero adds nothing to the coarse solution
        earlier += [trace] * resumes
    is_guessed = resumes and earlier
    return History(earlier[-1] if is_guessed else None, tuple(earlier), last)


def best_start(
    system: System, loads: CondensedLoads, lifted: Lifted, guess: Reals | None, goal: Goal
) -> Start:
    """Return the coarse solution, or the guess with its coarse correction if that is better."""
    traces = lifted.traces + system.coarse.project(lifted.partial, roughly=True)
    start = Start(traces, *measure(system, loads, traces, goal.whole_energies))
    if guess is None:
        return start
    skeleton = system.skeleton
    with np.errstate(all="ignore"):  # a guess in other units may overflow, and then loses
        traces = np.where(skeleton.is_constrained[:, None], lifted.traces, _less_c(guess, loads))
        if skeleton.team.any(not np.abs(traces).max(initial=0.0) < 1e100):
            return start
    rest = loads.partial - system.operator.apply_schur(traces)
    traces += system.coarse.project(rest, roughly=True)
    guessed = Start(traces, *measure(system, loads, traces))

    def estimate(each: Start) -> float:
        return abs(skeleton.dots(each.residuals, system.smoother.apply(each.residuals))[0])

    return min(start, guessed, key=estimate)


def steps_from(
    history: History, system: System, loads: CondensedLoads, lifted: Lifted
) -> list[Reals]:
    """Return the earlier traces less c, or none if the last solve had the same data."""
    if history.last is not None and _repeats(history.last, system, loads, lifted):
        return []
    with np.errstate(over="ignore"):
        return [_less_c(trace, loads) for trace in history.earlier]


def _less_c(trace: Reals, loads: CondensedLoads) -> Reals:
    return trace[:, None] / loads.units - loads.offsets[loads.operator.skeleton.components]


def _repeats(last: Solutions, system: System, loads: CondensedLoads, lifted: Lifted) -> bool:
    """Tell whether the matrix, the load and the Dirichlet values are the last ones, to rounding."""
    if last.system is not system or last.loads.units[0] != loads.units[0]:
        return False
    skeleton = system.skeleton
    changes = (
        system.smoother.apply(skeleton.complete(loads.partial - last.loads.partial)),
        (lifted.traces - last.traces)[skeleton.is_constrained],
        loads.offsets - last.loads.offsets,
    )
    noise = _SAME * (last.sizes.peaks[0] + last.sizes.offsets[0])
    return not skeleton.team.any(any((np.abs(change) > noise).any() for change in changes))
