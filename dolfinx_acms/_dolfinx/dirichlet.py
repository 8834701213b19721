"""Dirichlet conditions as all ranks together see them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._parallel.exchange import route_to_owners
from dolfinx_acms._parallel.numbering import global_indices
from dolfinx_acms._parallel.team import Team


class Dirichlet:
    """The constrained dofs that this rank owns, `dofs`, and their current values.

    A dof is constrained if any rank says so, if only for a ghost. Where conditions overlap the
    last one holds, as in DOLFINx.
    """

    def __init__(self, team: Team, space: fem.FunctionSpace, bcs: Any) -> None:
        checks.instance("bcs", bcs, Iterable, "a list of Dirichlet conditions")
        self.space = space
        self.bcs = list(bcs)
        for bc in self.bcs:
            checks.instance("Each of bcs", bc, fem.DirichletBC, "a fem.DirichletBC")
            if not compat.constrains(bc, space):
                raise ValueError("bcs must be on the space of a, or on its components V.sub(i).")

        index_map = space.dofmap.index_map
        block_size = space.dofmap.index_map_bs
        owned = index_map.size_local * block_size
        self._work = np.zeros(owned + index_map.num_ghosts * block_size)
        latest = np.full(len(self._work), -1)
        for number, bc in enumerate(self.bcs):
            latest[compat.constrained_dofs(bc)] = number
        self._seen = np.flatnonzero(latest >= 0)
        indices = global_indices(index_map, block_size)[self._seen]
        self._route, self._arrived = route_to_owners(team, indices, team.ranges(owned))

        # Of all that arrive for a dof, the latest condition wins, and then the owner's value.
        is_owned = self._seen < owned
        precedence = self._route.send(2 * latest[self._seen] + is_owned)
        order = np.lexsort((-precedence, self._arrived))
        self.dofs, first = np.unique(self._arrived[order], return_index=True)
        self._winners = order[first]

    def consists_of(self, bcs: list[Any]) -> bool:
        """Tell whether these are the very conditions, in the same order."""
        return [*map(id, bcs)] == [*map(id, self.bcs)]

    def values(self) -> Reals:
        """Return the values at `dofs`."""
        for bc in self.bcs:
            bc.set(self._work)
        return self._route.send(self._work[self._seen])[self._winners]

    def indicator(self, bc: Any) -> Mask:
        """Return which of `dofs` one of the conditions has, whether it holds there or not."""
        checks.instance("bc", bc, fem.DirichletBC, "a fem.DirichletBC")
        if not any(bc is own for own in self.bcs):
            raise ValueError("bc must be one of the problem's Dirichlet conditions.")
        has = np.zeros(len(self._work), bool)
        has[compat.constrained_dofs(bc)] = True
        arrived_has = self._route.send(has[self._seen])
        return np.isin(self.dofs, self._arrived[arrived_has])
