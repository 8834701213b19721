"""The ranks that work together, and how they agree on a failure.

Every collective here starts with an *agreement*: one reduction, of a fixed size, that counts the
ranks which have failed. A rank that raises inside `guard` joins whichever agreement the others come
to next, so all raise and none waits for ever. A short sum travels in the agreement itself.
"""

import functools
import os
import pickle
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import ThreadpoolController

from dolfinx_acms._base.indexing import bounds_of
from dolfinx_acms._base.types import Array, Ints, Mask, Reals
from dolfinx_acms._parallel.messages import Messages, wait

_PAYLOAD = 127  # numbers that an agreement can carry

_teams: dict[tuple[int, ...], "Team"] = {}


def team_of(comm: MPI.Intracomm) -> "Team":
    """Return the team of a communicator's ranks.

    All meshes on the same ranks share one duplicate communicator. It outlives them, so the PETSc
    objects that the garbage collector has put aside on it can still be destroyed.
    """
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    members = tuple(MPI.Group.Translate_ranks(group, range(comm.size), world))
    group.Free()
    world.Free()
    if members not in _teams:
        _teams[members] = Team(comm.Dup())
    return _teams[members]


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Those of BLAS and OpenMP. They spin while they wait, which is ruinous on a busy machine."""
    return ThreadpoolController()


def allowed_cores() -> set[int]:
    """Return the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _portable(error: Exception) -> Exception:
    """Return the error in a form that can be sent to other ranks."""
    with suppress(Exception):
        return pickle.loads(pickle.dumps(error))
    return RuntimeError(f"{type(error).__name__}: {error}")


def _interrupt_behind(error: BaseException | None) -> KeyboardInterrupt | None:
    """Return the Ctrl-C that caused an error. Numba reports one in a kernel as a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__ or error.__context__
    return error if isinstance(error, KeyboardInterrupt) else None


class Team:
    """A communicator whose operations raise when any rank has failed."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self.rank = comm.rank
        self.size = comm.size
        self.messages = Messages(comm)
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node = node.size
        own = allowed_cores()
        claims = Counter(core for theirs in node.allgather(own) for core in theirs)
        self.cores = sum(1 / claims[core] for core in own)  # a core counts in parts, if shared
        node.Free()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Run a collective call: all ranks raise an error of one, and libraries have one thread."""
        try:
            with _thread_pools().limit(limits=1):
                yield
        except Exception as error:
            if interrupt := _interrupt_behind(error):
                raise interrupt from None
            if self.size > 1 and not hasattr(error, "raised_on_all_ranks"):
                self.messages.announce_failure()
                self._agree(np.empty(0), error)
            raise
        self.agree()

    def agree(self) -> None:
        """Raise the error of the lowest failed rank. Call it before a library's collective."""
        if self.size > 1:
            self._agree(np.empty(0))

    def _agree(self, payload: Array, error: Exception | None = None) -> Reals:
        """Return the sum of the payload over the ranks, unless one has failed."""
        message = np.zeros(1 + _PAYLOAD)
        message[0] = error is not None
        message[1 : 1 + len(payload)] = payload
        wait(self.comm.Iallreduce(MPI.IN_PLACE, message, MPI.SUM))
        if not message[0]:
            return message[1 : 1 + len(payload)]
        errors = self.comm.allgather(error and _portable(error))
        failed = [rank for rank, theirs in enumerate(errors) if theirs is not None]
        self.messages.discard(failed)
        agreed: Any = error if failed[0] == self.rank else errors[failed[0]]
        agreed.raised_on_all_ranks = True
        raise agreed

    def _reduce(self, values: Any, operation: MPI.Op) -> Any:
        result = np.array(values, order="C")
        flat = result.reshape(-1)
        if self.size > 1 and operation == MPI.SUM and len(flat) <= _PAYLOAD:
            flat[:] = self._agree(flat)
        elif self.size > 1:
            self.agree()
            wait(self.comm.Iallreduce(MPI.IN_PLACE, flat, operation))
        return result if result.ndim else result.item()

    def sum(self, values: Any) -> Any:
        """Add a number or an array over the ranks. Its type must be the same on all."""
        return self._reduce(values, MPI.SUM)

    def max(self, values: Any) -> Any:
        """Return the maximum of a number, or of each entry of an array, over the ranks."""
        return self._reduce(values, MPI.MAX)

    def any(self, condition: Any) -> bool:
        """Tell whether the condition holds on any rank."""
        return bool(self.sum(int(bool(condition))))

    def union(self, indices: Ints, size: int) -> Mask:
        """Return a mask of this size that marks the indices of all ranks."""
        mask = np.zeros(size, bool)
        mask[indices] = True
        return self._reduce(mask, MPI.LOR)

    def allgather(self, item: Any) -> list[Any]:
        """Return every rank's item, on every rank."""
        self.agree()
        return self.comm.allgather(item)

    def require_same(self, **arguments: Any) -> None:
        """Require that all ranks were given the same values, since they steer collective work."""
        for theirs in self.allgather(arguments):
            for name, value in arguments.items():
                if theirs[name] != value:
                    raise ValueError(
                        f"{name} must be the same on all ranks, not {value} and {theirs[name]}."
                    )

    def concatenate(self, array: Array) -> Array:
        """Return the ranks' arrays end to end, on every rank."""
        return np.concatenate(self.allgather(array))

    def ranges(self, count: int) -> Ints:
        """Return the bounds of a numbering in which each rank owns its `count` items."""
        return bounds_of(np.array(self.allgather(count)))

    def alltoall(self, numbers: Ints) -> Ints:
        """Send numbers[r] to each rank r, and return the number from each."""
        received = np.array(numbers, np.int64)
        if self.size > 1:
            self.agree()
            wait(self.comm.Ialltoall(MPI.IN_PLACE, received))
        return received

    def exchange(self, values: Array, sizes: Ints, expected: Ints | None = None) -> Array:
        """Send sizes[r] successive rows to each rank r, and return what arrives, by rank.

        Given the sizes that arrive, `expected`, only the ranks concerned take part.
        """
        if self.size == 1:
            return values
        if expected is None:
            expected = self.alltoall(sizes)
        received = np.empty((expected.sum(), *values.shape[1:]), values.dtype)
        if not self.messages.exchange(np.ascontiguousarray(values), sizes, received, expected):
            self.agree()
        return received
