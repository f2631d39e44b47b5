"""Spares a list that is read again the decoding, which is half of its cost."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import bson

from server.bounded import BoundedDict
from server.store.database import Collection, Document

T = TypeVar("T")

_BYTES_AN_ENTRY = 256


class RecentRecords(Generic[T]):
    """The records made from the latest `capacity` bytes of documents.

    They are found by a digest of what MongoDB has just sent. So none is ever stale, or another tenant's.
    """

    def __init__(self, make: Callable[[Document], T], capacity: int) -> None:
        self._make = make
        self._made: BoundedDict[tuple[int, Sequence[T]]] = BoundedDict(capacity, lambda made: made[0])

    def decode(self, documents: bytes, source: Collection) -> Sequence[T]:
        digest = hashlib.sha256(documents).hexdigest()
        if (made := self._made.get(digest)) is None:
            records = tuple(map(self._make, bson.decode_all(documents, source.codec_options)))
            made = self._made[digest] = _BYTES_AN_ENTRY + len(documents), records
        return made[1]
