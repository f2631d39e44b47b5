"""`watch`: the changes to the records that match a filter."""

from collections.abc import AsyncIterator
from functools import lru_cache
from typing import Generic, Literal, Self, TypeVar

import bson
from pydantic import BaseModel

from server.fairness.slots import queue_timeout
from server.records.change_feed import Event, Inbox
from server.records.record_format import RecordFormat
from server.records.selection import Judge
from server.records.store import AppStore
from server.store.database import Document

M = TypeVar("M", bound=BaseModel)

_BYTES_BETWEEN_YIELDS = 32 * 1024


class RecordChange(BaseModel, Generic[M]):
    """A change to the records that are watched."""

    type: Literal["added", "changed", "removed"]
    """`added` and `removed` also tell of a record that began or ceased to match the filter."""
    record: M
    """The record after the change. For `removed`, as it last matched."""


class Watch(Generic[M]):
    """Iterate it for the changes. Enter it with `async with` first, to read the records without a gap."""

    def __init__(self, store: AppStore, name: str, form: RecordFormat[M], judge: Judge) -> None:
        self._store = store
        self._topic = (store.tenant["organization_id"], store.tenant["environment"], name)
        self._change: type[RecordChange[M]] = RecordChange[form.model]  # type: ignore[name-defined]
        self._format = form
        self._judge = judge
        self._inbox: Inbox | None = None
        self._bytes_since_yield = 0
        self._bytes_held = 0

    async def __aenter__(self) -> Self:
        if self._store.transaction:
            raise RuntimeError("An atomic mutation sees no changes but its own. Watch in a subscription.")
        if self._inbox:
            raise RuntimeError("This watch is open already. Call watch() for another.")
        self._inbox = Inbox(self._topic)
        try:
            await self._store.guard(self._store.storage.feed.join(self._inbox))
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        if inbox := self._inbox:
            self._inbox = None
            self._give_back()
            self._store.storage.feed.leave(inbox)
            inbox.fail("INTERNAL", "The watch was read after its `async with` had ended.")

    async def __aiter__(self) -> AsyncIterator[RecordChange[M]]:
        if inbox := self._inbox:
            while True:
                yield await self._next(inbox)
        async with self:
            assert self._inbox
            while True:
                yield await self._next(self._inbox)

    async def _next(self, inbox: Inbox) -> RecordChange[M]:
        while True:
            self._give_back()
            event = inbox.take()
            # One write wakes all of a tenant's watchers at once, so each yields to other tenants.
            if event is None:
                await self._store.storage.guard(inbox.wait())
                self._bytes_since_yield = _BYTES_BETWEEN_YIELDS
                continue
            if event.size > _BYTES_BETWEEN_YIELDS:
                await self._hold(event.size)
            self._bytes_since_yield += event.size
            if self._bytes_since_yield > _BYTES_BETWEEN_YIELDS:
                self._bytes_since_yield = 0
                await self._store.slots.yield_to_others()
            if change := self._change_in(event):
                return change

    async def _hold(self, size: int) -> None:
        """Count a large change against the organization until the reader asks for the next.

        Each reader encodes it for its own client, and keeps those bytes while that client is slow.
        """
        async with queue_timeout("watches"):
            await self._store.slots.watched_bytes.take(size)
        self._bytes_held = size

    def _give_back(self) -> None:
        if self._bytes_held:
            self._store.slots.watched_bytes.give_back(self._bytes_held)
            self._bytes_held = 0

    def _change_in(self, event: Event) -> RecordChange[M] | None:
        before, after = self._if_matching(event.before), self._if_matching(event.after)
        if after:
            # An earlier release writes no `before`.
            is_added = event.is_new or (bool(event.before) and not before)
            return self._change.model_construct(
                type="added" if is_added else "changed", record=self._read(after)
            )
        return self._change.model_construct(type="removed", record=self._read(before)) if before else None

    def _read(self, document: Document) -> M:
        return self._format.codec.read(self._format.upgraded(document))

    def _if_matching(self, encoded: bytes) -> Document | None:
        return document if encoded and self._judge.matches(document := _decoded(encoded)) else None


@lru_cache(maxsize=4)
def _decoded(encoded: bytes) -> Document:
    """Decode a record once for all the watchers that it wakes, whose copies then share its long strings."""
    document: Document = bson.decode(encoded, bson.CodecOptions(tz_aware=True))
    if "past" in document:
        document["data"] = document.pop("past")
    return document
