"""A bounded cache of stored things, which also remembers what does not exist."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Generic, TypeVar

from server.bounded import BoundedDict
from server.tasks import Coalescer

V = TypeVar("V")

_UNKNOWN_NAMES_KEPT = 20_000
_FETCH_SECONDS = 5


class Cache(Generic[V]):
    """Stored things by name.

    Look in `known`, then in `unknown`; if it is in neither, `load` it and look again.
    """

    def __init__(
        self,
        fetch: Callable[[list[str]], Awaitable[Mapping[str, V]]],
        *,
        capacity: int,
        weigh: Callable[[V], int] = lambda _: 1,
    ) -> None:
        self.known: BoundedDict[V] = BoundedDict(capacity, weigh)
        # Apart from `known`, so that a flood of wrong names cannot push out a right one.
        self.unknown: BoundedDict[None] = BoundedDict(_UNKNOWN_NAMES_KEPT)
        self._fetch = fetch
        self._loads: Coalescer[str, None] = Coalescer(self._fill, batch=500, seconds=_FETCH_SECONDS)
        self._being_fetched: set[str] = set()
        self._may_note_unknown = True

    def load(self, name: str) -> Awaitable[None]:
        return self._loads.get(name)

    def forget(self, names: list[str] | None) -> None:
        # What a fetch under way brings may be from before the change, so it is dropped too.
        if names is None:
            self.known.clear()
            self._being_fetched.clear()
        else:
            for name in names:
                self.known.discard(name)
            self._being_fetched.difference_update(names)
        self.unknown.clear()
        self._may_note_unknown = False

    async def _fill(self, names: list[str]) -> dict[str, None]:
        self._being_fetched = {name for name in names if name not in self.known}
        self._may_note_unknown = True
        if not self._being_fetched:
            return {}
        found = await self._fetch([*self._being_fetched])
        # Under the names of `found`, which are strings that the values hold anyway.
        for name, value in found.items():
            if name in self._being_fetched:
                self.known[name] = value
        if self._may_note_unknown:
            for name in self._being_fetched - found.keys():
                self.unknown[name] = None
        return {}
