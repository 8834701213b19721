"""What a solve takes from earlier ones: a start, and the change that it has to resolve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_acms._base.types import Reals
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._iteration.accuracy import Solutions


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
