"""A dictionary that drops its oldest entries when it is full."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

V = TypeVar("V")


class BoundedDict(Generic[V]):
    """A dictionary that drops its oldest entries once their weights pass `capacity`.

    It is not a cachetools cache: those look up in Python, which showed in the profile of every call.
    """

    def __init__(self, capacity: int, weigh: Callable[[V], int] = lambda _: 1) -> None:
        self._entries: OrderedDict[str, V] = OrderedDict()
        self._capacity = capacity
        self._weigh = weigh
        self._weight = 0
        self.get = self._entries.get

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def __len__(self) -> int:
        return len(self._entries)

    def __setitem__(self, name: str, value: V) -> None:
        self.discard(name)
        self._weight += self._weigh(value)
        while self._weight > self._capacity and self._entries:
            self._weight -= self._weigh(self._entries.popitem(last=False)[1])
        self._entries[name] = value

    def discard(self, name: str) -> None:
        if name in self._entries:
            self._weight -= self._weigh(self._entries.pop(name))

    def clear(self) -> None:
        self._entries.clear()
        self._weight = 0
