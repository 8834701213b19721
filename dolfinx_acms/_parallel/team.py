"""The ranks that work together, and how they agree on a failure.

Every collective here starts by asking whether a rank has failed. A rank that raises inside `guard`
answers that question wherever the others ask it next, so all raise and none waits for ever.
"""

import functools
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import ThreadpoolController

from dolfinx_acms._base.indexing import bounds_of
from dolfinx_acms._base.types import Array, Ints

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
    return ThreadpoolController().select(user_api="blas")


def _wait(request: MPI.Request) -> None:
    """Wait, but give way to ranks that share this core: MPI's own wait spins."""
    while not request.Test():
        os.sched_yield()


def _portable(error: Exception) -> Exception:
    """Return the error in a form that can be sent to other ranks."""
    with suppress(Exception):
        return pickle.loads(pickle.dumps(error))
    return RuntimeError(f"{type(error).__name__}: {error}")


class Team:
    """A communicator whose collectives raise when any rank has failed."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node = node.size
        node.Free()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Run a collective call: an error on any rank is raised on all, and BLAS has one thread."""
        try:
            with _thread_pools().limit(limits=1):
                yield
        except Exception as error:
            if not hasattr(error, "raised_on_all_ranks"):
                self.agree(error)
            raise
        self.agree()

    def agree(self, error: Exception | None = None) -> None:
        """Raise the error of the lowest failed rank. Call it before a library's collective."""
        if self.size == 1:
            return
        failed = np.array([self.size if error is None else self.rank])
        _wait(self.comm.Iallreduce(MPI.IN_PLACE, failed, MPI.MIN))
        if failed[0] < self.size:
            sent = self.comm.bcast(error and _portable(error), root=int(failed[0]))
            agreed: Any = error if failed[0] == self.rank else sent
            agreed.raised_on_all_ranks = True
            raise agreed

    def _reduce(self, values: Any, operation: MPI.Op) -> Any:
        self.agree()
        result = np.array(values)
        if self.size > 1:
            _wait(self.comm.Iallreduce(MPI.IN_PLACE, result.reshape(-1), operation))
        return result if result.ndim else result.item()

    def sum(self, values: Any) -> Any:
        """Add a number or an array over the ranks. Its type must be the same on all."""
        return self._reduce(values, MPI.SUM)

    def max(self, values: Any) -> Any:
        """Return the maximum of a number, or of each entry of an array, over the ranks."""
        return self._reduce(values, MPI.MAX)

    def any(self, condition: Any) -> bool:
        """Tell whether the condition holds on any rank."""
        return bool(self.max(int(bool(condition))))

    def gather(self, item: Any) -> list[Any]:
        """Return every rank's item, on every rank."""
        self.agree()
        return self.comm.allgather(item)

    def scatter(self, items: list[Any]) -> list[Any]:
        """Send items[r] to each rank r, and return the item from each."""
        self.agree()
        kept, items[self.rank] = items[self.rank], None
        received = self.comm.alltoall(items)
        received[self.rank] = kept
        return received

    def concatenate(self, array: Array) -> Array:
        """Return the ranks' arrays end to end, on every rank."""
        return np.concatenate(self.gather(array))

    def ranges(self, count: int) -> Ints:
        """Return the bounds of a numbering in which each rank owns its `count` items."""
        return bounds_of(np.array(self.gather(count)))

    def exchange(self, values: Array, sizes: Ints, expected: Ints | None = None) -> Array:
        """Send sizes[r] successive values to each rank r, and return what arrives, by rank.

        `expected` holds the sizes that arrive, where they are known.
        """
        if self.size == 1:
            return values
        if expected is None:
            expected = self.transpose(sizes)
        sent, received = np.ascontiguousarray(values), np.empty(expected.sum(), values.dtype)
        self.agree()
        _wait(self.comm.Ialltoallv([sent, sizes], [received, expected]))
        return received

    def transpose(self, numbers: Ints) -> Ints:
        """Send numbers[r] to each rank r, and return the number from each."""
        ones = np.ones(self.size, np.int64)
        return self.exchange(numbers, ones, ones)
