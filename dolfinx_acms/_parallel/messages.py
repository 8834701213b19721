"""Messages between neighbouring ranks, which a failure elsewhere may cut short.

A rank that fails tells all others. One that waits for its neighbours then stops waiting, and the
messages that were under way are discarded, so that none is taken for a later one.
"""

import os
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from dolfinx_acms._base.types import Array, Ints

_DATA = 1
_FAILURE = 2
_NOTHING = np.empty(0, np.uint8)


def wait(request: MPI.Request) -> None:
    """Wait, but give way to ranks that share this core: MPI's own wait spins."""
    while not request.Test():
        os.sched_yield()


def _pieces(values: Array, sizes: Ints) -> Iterator[tuple[int, Array]]:
    """Yield each rank that has rows, with its rows."""
    start = 0
    for rank in np.flatnonzero(sizes).tolist():
        yield rank, values[start : start + sizes[rank]]
        start += sizes[rank]


class Messages:
    """The point-to-point traffic on one communicator."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self._sent = np.zeros(comm.size, np.int64)  # messages, by rank
        self._received = np.zeros(comm.size, np.int64)
        self._unfinished: list[MPI.Request] = []

    def exchange(self, sent: Array, sizes: Ints, received: Array, expected: Ints) -> bool:
        """Send sizes[r] rows to each rank r, and receive expected[r]. False if a rank failed."""
        receives = {
            rank: self.comm.Irecv(rows, rank, _DATA) for rank, rows in _pieces(received, expected)
        }
        sends = [self.comm.Isend(rows, rank, _DATA) for rank, rows in _pieces(sent, sizes)]
        self._sent += sizes > 0
        requests = [*receives.values(), *sends]
        while not MPI.Request.Testall(requests):
            if self.comm.Iprobe(tag=_FAILURE):
                self._cancel(receives)
                self._unfinished += sends
                return False
            os.sched_yield()
        self._received += expected > 0
        return True

    def _cancel(self, receives: dict[int, MPI.Request]) -> None:
        status = MPI.Status()
        for rank, request in receives.items():
            request.Cancel()
            request.Wait(status)
            self._received[rank] += not status.Is_cancelled()

    def announce_failure(self) -> None:
        """Tell all ranks that this one has failed."""
        ranks = range(self.comm.size)
        self._unfinished += [self.comm.Isend(_NOTHING, rank, _FAILURE) for rank in ranks]

    def discard(self, failed_ranks: list[int]) -> None:
        """Take out all that is under way. Collective."""
        for rank in failed_ranks:
            self.comm.Recv(_NOTHING, rank, _FAILURE)
        status = MPI.Status()
        for rank, count in enumerate(self.comm.alltoall(self._sent.tolist())):
            for _ in range(count - self._received[rank]):
                self.comm.Probe(rank, _DATA, status)
                self.comm.Recv(np.empty(status.Get_count(MPI.BYTE), np.uint8), rank, _DATA)
            self._received[rank] = count
        MPI.Request.Waitall(self._unfinished)
        self._unfinished.clear()
