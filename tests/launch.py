"""Child processes, and data from outside the repository."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
_DATA = Path(os.environ.get("DOLFINX_ACMS_DATA") or ROOT.parent / "shared" / "data").resolve()

# The tests are there to check an untested release too, so they do not mind being told of it.
_ANY_RELEASE = "ignore:dolfinx_acms is untested"

# Tests may run as root, and on more ranks than cores. Each MPI ignores the other's settings.
_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
}


def run(arguments, ranks=1, timeout=300, cwd=None, warnings="default::UserWarning"):
    """Run this Python with the arguments, under mpirun if ranks > 1, and capture its text.

    `warnings` is a filter, as for -W.

    Raises `subprocess.TimeoutExpired` after `timeout` seconds, once the child has been ended.
    """
    command = [*_launcher(ranks), sys.executable, *map(str, arguments)]
    # Always an explicit environment: what MPI_Init added to the inherited one misleads mpirun.
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    filters = f"{warnings},{_ANY_RELEASE}"
    environment = _mpi_settings(ranks) | dict(os.environ, PYTHONPATH=path, PYTHONWARNINGS=filters)
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        child = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, cwd=cwd, env=environment
        )
        try:
            child.wait(timeout)
        finally:
            _end(child)
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(command, child.returncode, out.read(), err.read())


def _mpi_settings(ranks):
    """MPICH 4 has no throttle: a rank that waits must sleep, or it starves another on its core."""
    vendor, version = MPI.get_vendor()
    must_sleep = vendor == "MPICH" and version < (5,) and ranks > os.cpu_count()
    return _MPI_SETTINGS | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": str(int(must_sleep))}


def _launcher(ranks):
    """Return the mpirun beside this Python if there is one, since it belongs to its mpi4py."""
    if ranks == 1:
        return []
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    return [mpirun, "-n", str(ranks)]


def _end(child):
    """End a child if it still runs, gently at first so that mpirun takes its ranks along."""
    child.terminate()
    try:
        child.wait(10)
    except subprocess.TimeoutExpired:
        child.kill()
        child.wait()


def shared_data(name):
    """Return the path of a public data file, or skip the test where it is missing."""
    path = _DATA / name
    if not path.exists():
        pytest.skip(
            f"{name} is not in the folder that DOLFINX_ACMS_DATA names. "
            'CONTRIBUTING.md, "Public data", says where to get it.'
        )
    return path


def spe10_model():
    """Return `kx` and `kz` of SPE10's model 2, as [z, y, x]. NumPy's copy is quicker to read."""
    if (_DATA / "spe10.npz").exists():
        return np.load(_DATA / "spe10.npz")
    kx, _, kz = np.fromfile(shared_data("spe_perm.dat"), sep=" ").reshape(3, 85, 220, 60)
    return {"kx": kx, "kz": kz}
