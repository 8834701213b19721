"""Importing this module loads the solver stack in a safe order, or says how to get it."""

import importlib
import re
import warnings
from contextlib import nullcontext

_TESTED = ("0.9", "0.10", "0.11")
_OLDEST = (0, 9)  # the forms and the refinement of earlier releases lack what this package calls

_REMEDY = (
    "dolfinx_acms needs DOLFINx 0.9 or later with petsc4py and slepc4py. "
    "Get them from conda-forge (fenics-dolfinx, slepc4py), Spack, Debian 13 or the DOLFINx Docker "
    "image. On Linux x86_64 with Python 3.12 or later, the extra [solver] brings them all: "
    'run `pip install ".[solver]"` in a clone of dolfinx_acms.'
)


def _load() -> None:
    for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"):
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise ImportError(f"Cannot import {name} ({error}). {_REMEDY}") from error
    _check_release(importlib.import_module("dolfinx").__version__)


def _check_release(version: str) -> None:
    release = re.findall(r"\d+", version)[:2]
    if tuple(map(int, release)) < _OLDEST:
        raise ImportError(f"DOLFINx {version} is not supported. {_REMEDY}")
    if ".".join(release) in _TESTED and "dev" not in version:
        return
    # Every rank warns, so that all stop where warnings are errors. Only the first is heard.
    is_first = importlib.import_module("mpi4py.MPI").COMM_WORLD.rank == 0
    with nullcontext() if is_first else warnings.catch_warnings(record=True):
        warnings.warn(
            f"dolfinx_acms is untested with DOLFINx {version}. Check it with `make test` in a "
            f"clone, or use a tested release: {', '.join(_TESTED)}.",
            stacklevel=2,
        )


_load()
