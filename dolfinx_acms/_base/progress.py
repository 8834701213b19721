"""Timings and progress bars of the build."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")

_LOOP_SHARE = 0.99  # of a bar, which is full only when its stage has ended


class Progress:
    """Times the stages, and shows a bar for each if `show` is true, or is None on a terminal."""

    def __init__(self, show: bool | None = False) -> None:
        if show is None:
            show = sys.stderr is not None and sys.stderr.isatty()
        self.timings: dict[str, float] = {}
        self._show = show
        self._bar: Any = None

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage of the build."""
        start = time.perf_counter()
        if self._show:
            self._bar = tqdm(desc=f"{name:>16}", total=1, bar_format="{l_bar}{bar:30}| {elapsed}")
        try:
            yield
            if self._bar is not None:
                self._bar.update(self._bar.total - self._bar.n)
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar = None
        self.timings[name] = time.perf_counter() - start

    def track(self, items: list[_Item]) -> Iterable[_Item]:
        """Go through the items of a stage's main loop, and move its bar along."""
        for item in items:
            yield item
            if self._bar is not None:
                self._bar.update(_LOOP_SHARE / len(items))


SILENT = Progress()
