"""The one mechanism that decides what a build has to compute: a first build is an update of all.

A change spreads from subdomains to their edges, and from those to the patches that hold them. Each
step of a build computes what is marked, and hands it in to get the whole, as it is by then.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._base.store import Store
from dolfinx_acms._base.types import Array, Mask
from dolfinx_acms._decomposition.skeleton import Skeleton

_Item = TypeVar("_Item")
_ByPart = TypeVar("_ByPart", bound=Blocks | Array)

_STORED_PER_DOF = 32  # numbers in each store of patch results: about as many as in K_II's factor
_STORED_AT_LEAST = 2**22


class Renewal:
    """Marks what is out of date, and keeps each step's result, by name, for the next build."""

    def __init__(self, skeleton: Skeleton, subdomains: Mask, earlier: dict[str, Any]) -> None:
        self.skeleton = skeleton
        self.subdomains = subdomains  # whose matrices are new
        self.edges = skeleton.parts.edges_of(subdomains)  # whose functions are to be computed
        self.patches = subdomains  # the same, by their centres
        self.results: dict[str, Any] = {}
        self._earlier = earlier

    @property
    def is_first(self) -> bool:
        """Whether there was no build before."""
        return not self._earlier

    def spread_to_all_edges(self) -> None:
        """Mark every edge."""
        self.edges = self.skeleton.parts.is_edge

    def spread_to_patches(self, edges_of_patches: csr_array) -> None:
        """Mark the patches that meet a marked edge, and then all edges of those."""
        self.patches = self.skeleton.parts.subdomains_at(self.edges) | edges_of_patches @ self.edges
        self.edges = self.edges | edges_of_patches.T @ self.patches

    @property
    def subdomains_at_edges(self) -> Mask:
        """Which subdomains are marked, or have a marked edge."""
        return self.subdomains | self.skeleton.parts.subdomains_at(self.edges)

    def by_subdomain(self, name: str, make: Callable[[int], _Item]) -> list[_Item]:
        """Return an item for each owned subdomain, made anew for the marked ones."""
        new = {i: make(i) for i in self.skeleton.owned_subdomains(self.subdomains)}
        items = self.by_key(name, new)
        return [items[i] for i in range(len(self.skeleton.rims))]

    def still_valid(self, name: str) -> dict[int, Any]:
        """Return the earlier items of the owned subdomains that are not marked."""
        is_marked = self.subdomains[self.skeleton.broken.subdomains]
        return {i: item for i, item in self._earlier.get(name, {}).items() if not is_marked[i]}

    def by_key(self, name: str, new: dict[int, _Item]) -> dict[int, _Item]:
        """Return the new items, and the earlier ones that they do not replace."""
        return self.keep(name, self._earlier.get(name, {}) | new)

    def by_edge(self, name: str, new: _ByPart) -> _ByPart:
        """Complete blocks or an array that were computed on the marked edges, and return them."""
        if name in self._earlier and isinstance(new, Blocks):
            new.copy_from(self._earlier[name], ~self.edges)
        elif name in self._earlier:
            new[~self.edges] = self._earlier[name][~self.edges]  # type: ignore[index]
        return self.keep(name, new)

    def by_patch(self, name: str) -> Store[Any]:
        """Return a store for results of patches, with the earlier ones that still hold."""
        if name in self._earlier:
            return self.keep(name, self._earlier[name].without(self.patches))
        budget = max(_STORED_PER_DOF * self.skeleton.broken.size, _STORED_AT_LEAST)
        return self.keep(name, Store(budget))

    def revisions(self) -> list[object]:
        """Return a token for each owned subdomain: a new one if its matrix or an edge is marked."""
        new = {i: object() for i in self.skeleton.owned_subdomains(self.subdomains_at_edges)}
        tokens = self.by_key("revisions", new)
        return [tokens[i] for i in range(len(self.skeleton.rims))]

    def earlier(self, name: str) -> Any:
        """Return what the last build kept, or None."""
        return self._earlier.get(name)

    def keep(self, name: str, result: _Item) -> _Item:
        """Keep a result for the next build, and return it."""
        self.results[name] = result
        return result
