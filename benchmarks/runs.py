"""Start measurements, each in a process of its own and with one thread per rank."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# For more ranks than cores. Each MPI ignores the other's settings.
OVERSUBSCRIBED = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
}
_PROBE = """
import importlib.util
from mpi4py import MPI
from petsc4py import PETSc
has = PETSc.Sys.hasExternalPackage
found = importlib.util.find_spec
print("mumps-amf", "mumps-metis" if has("metis") else "mumps-scotch" * has("ptscotch"))
print("pardiso-mindeg pardiso-metis pardiso-partial" * bool(found("pypardiso")))
print("cholmod" * bool(has("suitesparse") or found("cvxopt")))
print("pyamg" * bool(found("pyamg")), "boomeramg" * has("hypre"))
"""


def available_peers() -> list[str]:
    """Return the peers that this installation has. MPI starts in a child, and not here."""
    return subprocess.check_output([sys.executable, "-c", _PROBE], text=True).split()


def run(script: str, arguments: Sequence[object], ranks: int, **environment: str) -> Iterator[Any]:
    """Run a script of this folder, and yield each line of JSON that it prints.

    Raises `subprocess.CalledProcessError` after the last, if the script fails.
    """
    command = [sys.executable, str(Path(__file__).with_name(script)), *map(str, arguments)]
    if ranks > 1:
        # The mpirun beside this Python belongs to its mpi4py.
        mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        command = [mpirun, "-n", str(ranks), *command]
    settings = os.environ | _ONE_THREAD | environment
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=settings) as child:
        for line in child.stdout or ():
            if line.startswith("{"):
                yield json.loads(line)
            else:
                print(line, end="")
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
