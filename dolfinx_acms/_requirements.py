"""Importing this module loads the solver stack in a safe order, or says how to get it."""

import importlib

SUPPORTED_DOLFINX = ("0.9", "0.11")

_REMEDY = (
    f"dolfinx_acms needs DOLFINx {' or '.join(SUPPORTED_DOLFINX)} with petsc4py and slepc4py. "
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
    version = importlib.import_module("dolfinx").__version__
    if ".".join(version.split(".")[:2]) not in SUPPORTED_DOLFINX:
        raise ImportError(f"DOLFINx {version} is not supported. {_REMEDY}")


_load()
