"""Work on many subdomains or edges, spread over the cores of a rank."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import Context, copy_context
from itertools import islice
from typing import TypeVar

from dolfinx_acms._parallel.machine import thread_count
from dolfinx_acms._parallel.team import Team

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_BRIEF = 1e-4  # seconds: in a shorter call, threads would mostly wait for Python's lock
_TASK = 2e-3  # seconds of work that a thread takes at once


def in_threads(
    team: Team, function: Callable[[_Item], _Result], items: Iterable[_Item]
) -> Iterator[_Result]:
    """Yield the function of each item, in order. It must call neither MPI, PETSc nor BLAS.

    The items are drawn, and the results used, by the calling thread, which may call all three.
    """
    count = thread_count(team)
    remaining = iter(items)
    if count == 1:
        yield from map(function, remaining)
        return
    seconds = 0.0
    for item in remaining:
        start = time.perf_counter()
        result = function(item)
        earlier, seconds = seconds, time.perf_counter() - start
        yield result
        if min(earlier, seconds) > _BRIEF:
            yield from _in_pool(count, function, remaining, 1 + int(_TASK / min(earlier, seconds)))


def for_each(team: Team, function: Callable[[_Item], None], items: Iterable[_Item]) -> None:
    """Do the same for a function without a result."""
    deque(in_threads(team, function, items), maxlen=0)


def _in_pool(
    count: int, function: Callable[[_Item], _Result], items: Iterator[_Item], per_task: int
) -> Iterator[_Result]:
    """Keep the threads busy, with no more results waiting than that takes."""

    def task(settings: Context, some: list[_Item]) -> list[_Result]:
        return [settings.run(function, item) for item in some]  # with the caller's `np.errstate`

    tasks: deque[Future[list[_Result]]] = deque()
    with ThreadPoolExecutor(count) as pool:
        while some := list(islice(items, per_task)):
            tasks.append(pool.submit(task, copy_context(), some))
            if len(tasks) > 2 * count:
                yield from tasks.popleft().result()
        while tasks:
            yield from tasks.popleft().result()
