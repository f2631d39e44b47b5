"""A bounded cache of what is in the database, which also remembers what is not."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Generic, TypeVar

from server.bounded import BoundedDict
from server.tasks import Coalescer

V = TypeVar("V")

_UNKNOWN_NAMES_KEPT = 20_000
_FETCH_SECONDS = 5


class Cache(Generic[V]):
    """Values by name, loaded in batches and kept until `forget` drops them.

    Use `get`. A caller that needs several values from one moment reads `known` and `unknown` itself, and
    starts again after each `load`.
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

    async def get(self, name: str) -> V | None:
        """Return the value, or None if there is none."""
        while name not in self.known and name not in self.unknown:
            await self.load(name)
        return self.known.get(name)

    def load(self, name: str) -> Awaitable[None]:
        return self._loads.get(name)

    def forget(self, names: list[str] | None) -> None:
        """Drop these names, or all with None."""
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
        # The names in `found` are strings that the values hold anyway, so they cost no memory.
        for name, value in found.items():
            if name in self._being_fetched:
                self.known[name] = value
        if self._may_note_unknown:
            for name in self._being_fetched - found.keys():
                self.unknown[name] = None
        return {}
