"""The outbox: events that were stored with their cause, and are still to be made into deliveries.

One row holds many events and names their endpoints. So a transaction only inserts, and the number of
endpoints adds next to nothing to it. They are compressed, which keeps that transaction small.
"""

import asyncio
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime

import orjson

from server.events.endpoints import EndpointCache, WebhookRecord
from server.events.event import Event
from server.records.store import AppStore
from server.store.database import Document
from server.store.ids import new_id
from server.store.indexes.registry import declare_index
from server.store.tenant import Filter, TenantCollection
from server.store.transactions import Transaction

OUTBOX = "webhook_outbox"

declare_index(OUTBOX, "organization_id", "_id")
declare_index(OUTBOX, "source", "_id")

_ROW_BYTES = 256 * 1024

OpenCollection = Callable[[str, Filter], TenantCollection]
"""Gives a collection of that name, bound to that tenant and to a transaction."""


async def enqueue(
    collection: OpenCollection, source: str, events: Sequence[Event], endpoints: Sequence[WebhookRecord]
) -> bool:
    """Store events of the organization `source` for the endpoints that want them. False if none does."""
    is_wanted = False
    for owner_id in {endpoint.organization_id for endpoint in endpoints}:
        own = [endpoint for endpoint in endpoints if endpoint.organization_id == owner_id]
        rows = [
            {"_id": new_id("out"), "source": source, "events": _pack(part)} for part in _parts(events, own)
        ]
        if rows:
            await collection(OUTBOX, {"organization_id": owner_id}).insert(*rows)
            is_wanted = True
    return is_wanted


def entry(event: Event, webhook_ids: list[str]) -> Document:
    return {"id": event.id, "type": event.type, "at": event.at, "body": event.body(), "to": webhook_ids}


def entries_of(row: Document) -> list[Document]:
    stored = orjson.loads(zlib.decompress(row["events"]))
    return [each | {"at": datetime.fromisoformat(each["at"])} for each in stored]


def _pack(entries: list[Document]) -> bytes:
    return zlib.compress(orjson.dumps(entries), 1)


def _parts(events: Iterable[Event], endpoints: Sequence[WebhookRecord]) -> Iterator[list[Document]]:
    part: list[Document] = []
    size = 0
    for event in events:
        if webhook_ids := [endpoint.id for endpoint in endpoints if event.is_for(endpoint)]:
            part.append(entry(event, webhook_ids))
            size += len(part[-1]["body"])
        if size > _ROW_BYTES:
            yield part
            part, size = [], 0
    if part:
        yield part


class Outbox:
    """Stores an app's events, and wakes this process's delivery worker."""

    def __init__(self, endpoints: EndpointCache) -> None:
        self.endpoints = endpoints
        self.has_work = asyncio.Event()
        """Set it after storing an event, and the event goes out without waiting for the next poll."""

    async def emit(self, store: AppStore, event: Event) -> None:
        """Store an app's event, in its call's transaction if it has one."""
        source = event.organization_id
        if endpoints := [each for each in await self.endpoints.listening_to(source) if event.is_for(each)]:

            async def write(transaction: Transaction) -> None:
                await enqueue(transaction.collection, source, [event], endpoints)
                transaction.after_commit.append(self.has_work.set)

            await store.write(write, queue=None)
