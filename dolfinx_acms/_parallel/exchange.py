"""Patterns of exchange between ranks that are set up once and used often."""

import numpy as np

from dolfinx_acms._base.types import Array, Ints, Reals
from dolfinx_acms._kernels.products import add_rows
from dolfinx_acms._parallel.team import Team


class Route:
    """A round trip: item i goes to ranks[i], and an answer may come back for it."""

    def __init__(self, team: Team, ranks: Ints) -> None:
        self._team = team
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=team.size)
        self._received = team.alltoall(self._sent)

    def send(self, values: Array) -> Array:
        """Send a value per item. Return those that arrive, in the order of their senders."""
        return self._team.exchange(values[self._order], self._sent, self._received)

    def reply(self, values: Array) -> Array:
        """Send back a value per item that arrived. Return the answers, in the order of items."""
        answers = np.empty((len(self._order), *values.shape[1:]), values.dtype)
        answers[self._order] = self._team.exchange(values, self._received, self._sent)
        return answers


def route_to_owners(team: Team, indices: Ints, bounds: Ints) -> tuple[Route, Ints]:
    """Route global indices to their owners. Also return those that arrive, as local indices."""
    owners = np.searchsorted(bounds, indices, side="right") - 1
    route = Route(team, owners)
    return route, route.send(indices) - bounds[team.rank]


class Link:
    """Reaches rows, by global index, of an array of which each rank owns `owned` in a row."""

    def __init__(self, team: Team, indices: Ints, owned: int) -> None:
        self._owned = owned
        bounds = team.ranges(owned)
        self._local = indices - bounds[team.rank]
        self._remote = np.flatnonzero((self._local < 0) | (self._local >= owned))
        self._local[self._remote] = 0  # a placeholder, so that one pass serves all local rows
        self._route, self._asked = route_to_owners(team, indices[self._remote], bounds)

    def fetch(self, values: Array, out: Array | None = None) -> Array:
        """Return the linked entries, given the values that this rank owns."""
        if out is None:
            out = np.empty((len(self._local), *values.shape[1:]), values.dtype)
        if len(values):
            np.take(values, self._local, 0, out, mode="wrap")  # the mode that does not buffer
        out[self._remote] = self._route.reply(values[self._asked])
        return out

    def add_to_owners(self, values: Reals) -> Reals:
        """Return the owned rows of the sum of all ranks' linked rows: the transpose of `fetch`."""
        total = np.zeros((self._owned, values.shape[1]))
        if self._owned:
            local = values.copy()
            local[self._remote] = 0.0
            add_rows(total, self._local, local)
        add_rows(total, self._asked, self._route.send(values[self._remote]))
        return total
