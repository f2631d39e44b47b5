"""Notices: events that no transaction causes, and that many processes may find, again and again."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import NamedTuple

from server.events.endpoints import WebhookRecord
from server.events.event import Event
from server.events.outbox import Outbox, enqueue
from server.fairness.slots import slots_of
from server.store.database import Database, Session
from server.store.indexes.registry import declare_index
from server.store.tenant import Filter, TenantCollection
from server.store.transactions import in_transaction

NOTICES = "webhook_notices"

declare_index(NOTICES, "organization_id", "_id")
declare_index(NOTICES, "expires_at", expireAfterSeconds=0)


class Notice(NamedTuple):
    event: Event
    cause: str
    """The dedup key: a notice that is found again has the same one."""
    remember_until: datetime | None
    """When it can no longer be found again. None for never."""
    since: datetime | None = None
    """An endpoint that is newer than this is not told."""


async def send_once(database: Database, outbox: Outbox, notices: Sequence[Notice]) -> None:
    """Queue each notice for the organization, and for the operator, unless they were sent it before."""
    by_source: defaultdict[str, dict[str, Notice]] = defaultdict(dict)
    for notice in notices:
        by_source[notice.event.organization_id][f"{notice.event.type}/{notice.cause}"] = notice
    for source, by_cause in by_source.items():
        listening = await outbox.endpoints.listening_to(source)
        for owner_id in {endpoint.organization_id for endpoint in listening}:
            own = [endpoint for endpoint in listening if endpoint.organization_id == owner_id]
            wanted = [
                (f"{owner_id}/{cause}", each) for cause, each in by_cause.items() if _is_wanted(each, own)
            ]
            async for part in slots_of(source).slices(wanted):
                await in_transaction(database, partial(_queue_unsent, database, source, own, dict(part)))
                outbox.has_work.set()


def _is_wanted(notice: Notice, endpoints: Sequence[WebhookRecord]) -> bool:
    since = notice.since
    return any(notice.event.is_for(each) and not (since and since < each.created_at) for each in endpoints)


async def _queue_unsent(
    database: Database,
    source: str,
    endpoints: list[WebhookRecord],
    notices: dict[str, Notice],
    session: Session,
) -> None:
    """Store notices with their dedup keys. A process that loses a race runs again, and finds those keys."""

    def collection(name: str, tenant: Filter) -> TenantCollection:
        return TenantCollection(database[name], tenant, session=session)

    dedup_keys = collection(NOTICES, {"organization_id": source})
    sent = {each["_id"] for each in await dedup_keys.find({"_id": {"$in": list(notices)}})}
    if unsent := {name: notice for name, notice in notices.items() if name not in sent}:
        await dedup_keys.insert(
            *({"_id": name, "expires_at": each.remember_until} for name, each in unsent.items())
        )
        await enqueue(collection, source, [notice.event for notice in unsent.values()], endpoints)
