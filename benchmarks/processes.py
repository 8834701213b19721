"""Run a measurement in a process of its own, and take its seconds and its memory."""

import ctypes
import gc
import importlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]
Figures = dict[str, Any]
T = TypeVar("T")

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def in_own_process(
    function: Callable[..., Figures],
    arguments: dict[str, Any],
    warm_up: dict[str, Any] | None = None,
    *,
    ranks: int = 1,
    threads: int = 1,
    checkout: Path | None = None,
    has_kernels: bool = True,
) -> Figures:
    """Return `function(**arguments)` of rank 0, from a new process.

    Args:
        function: A function of a module in this folder. It takes and returns what JSON can hold.
        arguments: Its arguments.
        warm_up: Arguments that replace some of those in a first, tiny call, which compiles the
            forms and loads the kernels.
        ranks: How many to start.
        threads: Of each rank.
        checkout: The folder from which dolfinx_acms is imported. The default is this one.
        has_kernels: If false, the process starts with an empty cache of kernels.
    """
    module = Path(function.__code__.co_filename).stem
    job = json.dumps([module, function.__name__, arguments, warm_up], default=str)
    # The mpirun beside this Python belongs to its mpi4py.
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join(filter(None, [str(checkout or ROOT), os.environ.get("PYTHONPATH")]))
    variables = os.environ | dict.fromkeys(_THREADS, str(threads)) | {"PYTHONPATH": path}
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "figures.json")
        variables |= {} if has_kernels else {"NUMBA_CACHE_DIR": folder}
        command = [*launcher, sys.executable, __file__, job, str(answer)]
        # A process that compiles kernels gives no answer: the compiler would count in its figures.
        for _ in range(4):
            subprocess.run(command, env=variables, stdout=sys.stderr, check=True)
            if answer.exists():
                return json.loads(answer.read_text())
    raise RuntimeError("Each process compiles the kernels anew. Set NUMBA_CACHE_DIR to a folder.")


def timed(work: Callable[[], T]) -> tuple[float, T]:
    """Return the seconds that the slowest rank takes for some work, and the result."""
    COMM.Barrier()
    start = time.perf_counter()
    result = work()
    return COMM.allreduce(time.perf_counter() - start, MPI.MAX), result


def peak_memory() -> float:
    """Return the most GB that a rank has had resident since the warm-up."""
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return COMM.allreduce(int(kilobytes) * 1024e-9, MPI.MAX)


def _forget_peak_memory() -> None:
    gc.collect()
    library = ctypes.CDLL(None)
    if hasattr(library, "malloc_trim"):
        library.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def _serve(job: str, answer: str) -> None:
    module, name, arguments, warm_up = json.loads(job)
    function = getattr(importlib.import_module(module), name)
    compiled: list[Any] = []  # Numba's record of what it compiles
    if warm_up is not None:
        compiled = _watch_numba()
        function(**arguments | warm_up)
        if COMM.allreduce(len(compiled)):
            return
        _forget_peak_memory()
    figures = function(**arguments)
    if not COMM.allreduce(len(compiled)) and COMM.rank == 0:
        Path(answer).write_text(json.dumps(figures))


def _watch_numba() -> list[Any]:
    if "numba" not in sys.modules:  # a peer does not load it
        return []
    from numba.core import event

    listener = event.RecordingListener()
    event.register("numba:compile", listener)
    return listener.buffer


if __name__ == "__main__":
    _serve(*sys.argv[1:])
