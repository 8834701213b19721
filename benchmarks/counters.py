"""Counts of what a rank sends and holds. They reach into the package, and miss what PETSc sends."""

import pickle
import tracemalloc
import weakref
from collections import Counter
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._parallel.team import _PAYLOAD, Team

_NUMBER = 8  # bytes
_INDEX = 4

tally: Counter[str] = Counter()
_solvers: "weakref.WeakSet[Solver]" = weakref.WeakSet()


def _after(owner: type, name: str, count: Callable[..., None]) -> None:
    """Call `count` with the arguments of a method, after each call of it."""
    method = getattr(owner, name)

    def counted(*arguments: Any, **keywords: Any) -> Any:
        result = method(*arguments, **keywords)
        count(*arguments)
        return result

    setattr(owner, name, counted)


def _to_neighbours(team: Team, values: Any, sizes: Any, *_: Any) -> None:
    if team.size > 1 and len(values):
        tally["sent"] += values.nbytes // len(values) * int(sizes.sum() - sizes[team.rank])


def _to_all(team: Team, size: int) -> None:
    if team.size > 1:
        tally["shared"] += size
        tally["collectives"] += 1


def _reduction(team: Team, values: Any, operation: Any) -> None:
    if operation != MPI.SUM or np.size(values) > _PAYLOAD:  # or else it travels in an agreement
        _to_all(team, np.asarray(values).nbytes)


def _inner_solve(solver: Solver, *_: Any) -> None:
    tally["inner solves"] += 1
    tally["inner iterations"] += solver._ksp.getIterationNumber()


def start_counting() -> None:
    """Wrap the package's means of communication, and its coarse solver."""
    _after(Team, "exchange", _to_neighbours)
    _after(Team, "_agree", lambda team, *_: _to_all(team, _NUMBER * (1 + _PAYLOAD)))
    _after(Team, "_reduce", _reduction)
    _after(Team, "allgather", lambda team, item: _to_all(team, len(pickle.dumps(item))))
    _after(Team, "alltoall", lambda team, _: _to_all(team, _NUMBER * team.size))
    _after(Solver, "__init__", lambda solver, *_: _solvers.add(solver))
    _after(Solver, "_solve_one", _inner_solve)


def array_bytes() -> int:
    """Return the bytes of Python's objects and arrays since `tracemalloc` started."""
    return tracemalloc.get_traced_memory()[0]


def factored_bytes() -> int:
    """Return this rank's bytes in the matrices and MUMPS factors of the living coarse solvers."""
    total = 0
    for solver in _solvers:
        if solver.size and solver.is_direct:
            matrix = solver._ksp.getOperators()[0]
            total += int(matrix.getInfo(matrix.InfoType.LOCAL)["nz_used"]) * (_NUMBER + _INDEX)
            factor = solver._mumps_factor()
            total += factor.getMumpsInfo(9) * _NUMBER + factor.getMumpsInfo(10) * _INDEX
    return total
