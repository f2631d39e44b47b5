"""Notices that time gives rise to: a key is about to expire, has expired, or must soon be rotated.

A scan finds the deadlines that have come within 7 days, 1 day or no time since the scan before. An edit can
move a deadline past those thresholds, so it leaves a recheck.
"""

import contextlib
from collections.abc import AsyncIterator
from datetime import datetime, timedelta

from server.auth.directory import Directory
from server.auth.records import KEYS, OPERATOR_ID, KeyRecord
from server.events.endpoints import WEBHOOKS
from server.events.event import Event
from server.events.outbox import Outbox
from server.events.rechecks import RECHECKS
from server.fairness.slots import SLICE
from server.services.keys.deadlines import Deadline, deadlines_between, deadlines_of, secret_ended_by
from server.services.webhooks.notices import Notice, send_once
from server.store.bulk import Update, write_all
from server.store.database import Database, Document
from server.store.ids import now
from server.store.tenant import TenantCollection
from server.tasks import repeating

POLL_SECONDS = 2.0
SCAN_EVERY = timedelta(seconds=10)

_DAY = timedelta(days=1)
_WARNING_DAYS = (1, 7)
_FIRST_WARNING = max(_WARNING_DAYS) * _DAY
_LONGEST_CATCH_UP = 30 * _DAY
# Longer than any transaction. After this long, a scan is taken for dead.
_MARGIN = timedelta(minutes=1)
_RECHECKS_PER_BATCH = 50
_SCAN = {"_id": "deadline_scan"}


class DeadlineNotices:
    def __init__(self, database: Database, outbox: Outbox) -> None:
        self._database = database
        self._outbox = outbox
        self._next_scan_at = now()

    def running(self) -> contextlib.AbstractAsyncContextManager[None]:
        return repeating(self._look, POLL_SECONDS, "look for keys that end soon", finish=False)

    async def _look(self) -> None:
        if self._outbox.endpoints.is_reachable:
            for organization_id in await self._database[RECHECKS].distinct("organization_id"):
                await self._recheck(organization_id)
            if now() >= self._next_scan_at:
                self._next_scan_at = now() + SCAN_EVERY
                await self._scan()

    async def _scan(self) -> None:
        """Scan on behalf of all processes, unless another has just done so or nobody has an endpoint."""
        if not await self._database[WEBHOOKS].find_one({}, ["_id"]):
            return
        meta, until = self._database["meta"], now()
        lease = {"$set": {"due_at": until + _MARGIN}, "$setOnInsert": {"until": until - _LONGEST_CATCH_UP}}
        if await write_all(meta, [Update(_SCAN | {"due_at": {"$lte": until}}, lease, upsert=True)]):
            return
        last = await meta.find_one(_SCAN)
        after = max(last["until"] if last else until, until - _LONGEST_CATCH_UP)
        for days in (0, *_WARNING_DAYS):
            await self._send(deadlines_between(self._database, after + days * _DAY, until + days * _DAY))
        await meta.update_one(_SCAN, {"$set": {"due_at": until + SCAN_EVERY}, "$max": {"until": until}})

    async def _recheck(self, organization_id: str) -> None:
        rechecks = TenantCollection(self._database[RECHECKS], {"organization_id": organization_id})
        if not (rows := await rechecks.find(limit=_RECHECKS_PER_BATCH)):
            return
        # The transaction that left a recheck may be the one that added the endpoint.
        await self._outbox.endpoints.catch_up()
        after, until = rows[0]["at"] - _MARGIN, now() + _FIRST_WARNING
        if organization_id != OPERATOR_ID:
            await self._send(self._deadlines_in(organization_id, rows, after, until))
        elif any(row["key_ids"] is None for row in rows):
            await self._send(deadlines_between(self._database, after, until))
        await rechecks.delete({"_id": {"$in": [row["_id"] for row in rows]}})

    async def _deadlines_in(
        self, organization_id: str, rechecks: list[Document], after: datetime, until: datetime
    ) -> AsyncIterator[Deadline]:
        for organization in (await Directory(self._database).organizations([organization_id])).values():
            where: Document = {"$or": secret_ended_by(organization, until), "revoked_at": None}
            if all(row["key_ids"] for row in rechecks):
                where["_id"] = {"$in": [key_id for row in rechecks for key_id in row["key_ids"]]}
            keys = TenantCollection(self._database[KEYS], {"organization_id": organization_id})
            async for documents, _ in keys.slices(where, without=["metadata"]):
                for key in map(KeyRecord.from_document, documents):
                    for deadline in deadlines_of(key, organization):
                        if after < deadline.at <= until:
                            yield deadline

    async def _send(self, deadlines: AsyncIterator[Deadline]) -> None:
        notices: list[Notice] = []
        async for deadline in deadlines:
            # A disabled key has stopped already, and so has one that was imported past its time.
            if deadline.key.enabled and deadline.key.created_at < deadline.at:
                notices.append(_notice(deadline))
            if len(notices) == SLICE:
                await send_once(self._database, self._outbox, notices)
                notices = []
        await send_once(self._database, self._outbox, notices)


def _notice(deadline: Deadline) -> Notice:
    """Return the notice for the last threshold that a deadline has passed. Skipped thresholds get none."""
    key, _, cause, at = deadline
    days = next((days for days in (0, *_WARNING_DAYS) if at <= now() + days * _DAY), max(_WARNING_DAYS))
    data: Document = {
        "targetId": key.id,
        "targetName": key.name,
        "environment": key.environment,
        "start": key.start,
        "ownerId": key.owner_id,
        "expiresAt" if cause == "expiry" or not days else "rotateBy": at,
    }
    if days:
        event_type, data["withinDays"] = "key.expiring" if cause == "expiry" else "key.rotationDue", days
    else:
        event_type, data["cause"] = "key.expired", cause
    event = Event(event_type, key.organization_id, data)
    return Notice(event, f"{key.id}/{at.isoformat()}/{days}", max(at, now()) + _DAY, None if days else at)
