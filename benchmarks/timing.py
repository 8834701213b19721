"""Seconds and memory, of the slowest and the largest rank."""

import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from petsc4py import PETSc

COMM = MPI.COMM_WORLD
T = TypeVar("T")


def timed(work: Callable[[], T]) -> tuple[float, T]:
    """Return the seconds that some work takes, and its result."""
    COMM.Barrier()
    start = time.perf_counter()
    result = work()
    return COMM.allreduce(time.perf_counter() - start, MPI.MAX), result


def typical(work: Callable[[], T]) -> tuple[float, T]:
    """Return the median time of as many repeats as start within half a second, and the result."""
    times: list[float] = []
    while sum(times) < 0.5 and len(times) < 9:
        seconds, result = timed(work)
        times.append(seconds)
    return statistics.median(times), result


def reset_peak_memory() -> None:
    """Hand back to the system what earlier work has freed, and forget its peak."""
    gc.collect()
    PETSc.garbage_cleanup(COMM)
    library = ctypes.CDLL(None)
    if hasattr(library, "malloc_trim"):
        library.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def peak_memory() -> float:
    """Return the most GB that a rank has had resident since the last reset."""
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return COMM.allreduce(int(kilobytes) * 1024e-9, MPI.MAX)
