"""The numbers of the basis functions, and the vectors of their coefficients.

Functions are grouped by entity: the parts, and then the subdomains for bubbles. An entity's owner
owns its functions. Global numbers go rank by rank, so PETSc's rows are the owned functions.
A *coarse vector* has an entry for each function that comes near the rank, entity after entity.
"""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import bounds_of, ranges, widen_columns
from dolfinx_acms._base.types import Ints, Mask
from dolfinx_acms._decomposition.neighbourhoods import Neighbourhoods
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._modes.fine_scales import EdgeModes
from dolfinx_acms._parallel.exchange import Link
from dolfinx_acms._parallel.team import Team


class Numbering:
    """Numbers `counts[h]` functions for each entity h. Coarse vectors have those of `is_near`."""

    def __init__(self, team: Team, counts: Ints, owner: Ints, is_near: Mask) -> None:
        by_rank = np.argsort(owner, kind="stable")
        self.first_global = np.empty_like(counts)
        self.first_global[by_rank] = bounds_of(counts[by_rank])[:-1]
        self.dim = int(counts.sum())
        self.bounds = bounds_of(np.bincount(owner, counts, team.size).astype(np.int64))  # by rank
        self.num_owned = int(self.bounds[team.rank + 1] - self.bounds[team.rank])

        self.counts = counts * is_near
        self.first = bounds_of(self.counts)  # of each entity in a coarse vector
        self.size = int(self.first[-1])
        self.numbers = ranges(self.first_global, self.counts)  # global, for a coarse vector
        self.owned = np.flatnonzero(np.repeat(owner == team.rank, self.counts))
        self.link = Link(team, self.numbers, self.num_owned)

    def of_entity(self, entity: int) -> Ints:
        """Return the rows of an entity's functions in a coarse vector."""
        return np.arange(self.first[entity], self.first[entity + 1])

    def functions(self, entities: csr_array) -> csr_array:
        """Return the pattern that has, for each entity in a column, all of its functions."""
        return widen_columns(entities, self.first[: entities.shape[1] + 1])

    def couplings(self, entities: csr_array) -> csr_array:
        """Return the same for both the rows and the columns of a square pattern."""
        rows = np.repeat(np.arange(entities.shape[0]), self.counts[: entities.shape[0]])
        return self.functions(entities)[rows]


def number_functions(
    skeleton: Skeleton, near: Neighbourhoods, modes: EdgeModes, bubble_counts: Ints | None = None
) -> Numbering:
    """Number the edge modes and the vertex functions, and then the bubbles if they are given."""
    parts = skeleton.parts
    counts = modes.kept + parts.sizes * parts.is_vertex
    owner = parts.owner
    is_near = np.zeros(len(counts), bool)
    is_near[near.corrected.indices] = True
    if bubble_counts is not None:
        counts = np.append(counts, bubble_counts)
        owner = np.append(owner, parts.subdomain_owner)
        is_near = np.append(is_near, parts.subdomain_owner == skeleton.team.rank)
    return Numbering(skeleton.team, counts, owner, is_near)
