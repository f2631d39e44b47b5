"""What batched reads and writes have in common.

A batch serves many tenants, so it takes only queries that are known to be quick, and waits for no lock. A
query that it cannot serve runs unbatched, in one of its tenant's slots, and meets its own error there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from server.store.database import Collection, Document

T = TypeVar("T")

OVERLAP_SECONDS = 0.05
"""How long a batch may hold up the next."""

_LONGEST_VALUE = 256

Bounds = tuple[tuple[str, str], ...]
"""Fields, and the value that each must hold: a tenant's filter, and what its caller may see."""


class Wanted(NamedTuple):
    """The document with this id, if it is within these bounds."""

    id: str
    bounds: Bounds

    def is_plain(self) -> bool:
        """Whether it compares only fields with short text, which is safe to send and simple to check."""
        for name, value in (("_id", self.id), *self.bounds):
            is_text = type(value) is str and len(value) <= _LONGEST_VALUE and value.isprintable()
            if not (is_text and name.isidentifier()):
                return False
        return True

    def admits(self, document: Document) -> bool:
        """Whether the document has each field with its value. Ask this only where `is_plain`."""
        return document.items() >= set(self.bounds)


def within(bounds: Bounds) -> Document:
    """Return the filter for `bounds`, which may name a field twice."""
    fields = dict(bounds)
    return fields if len(fields) == len(bounds) else {"$and": [{name: value} for name, value in bounds]}


_batchers: WeakValueDictionary[tuple[Any, ...], Any] = WeakValueDictionary()


def batcher_of(kind: Callable[..., T], *collections: Collection) -> T:
    """Return the one `kind(*collections)` that all callers share. It exists only while something uses it."""
    name = kind, id(collections[0].database), *[each.name for each in collections]
    batcher: T = _batchers.get(name) or _batchers.setdefault(name, kind(*collections))
    return batcher
