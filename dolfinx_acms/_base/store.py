"""A cache that takes results until it is full."""

from typing import Generic, TypeVar

from dolfinx_acms._base.types import Mask

_Item = TypeVar("_Item")


class Store(Generic[_Item]):
    """Results by subdomain, of up to `budget` numbers in all."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._used = 0
        self._items: dict[int, tuple[_Item, int]] = {}

    def __contains__(self, subdomain: int) -> bool:
        return subdomain in self._items

    def __getitem__(self, subdomain: int) -> _Item:
        return self._items[subdomain][0]

    def offer(self, subdomain: int, item: _Item, size: int) -> None:
        """Keep a result of this many numbers, if there is room."""
        if self._used + size <= self._budget:
            self._items[subdomain] = (item, size)
            self._used += size

    def without(self, outdated: Mask) -> "Store[_Item]":
        """Return a store with all results but those of the marked subdomains."""
        store: Store[_Item] = Store(self._budget)
        for subdomain, (item, size) in self._items.items():
            if not outdated[subdomain]:
                store.offer(subdomain, item, size)
        return store
