"""Notices that time gives rise to: a key is about to expire, has expired, or must soon be rotated.

A scan finds the deadlines that have come within 7 days, 1 day or no time since the scan before. An edit can
move a deadline past those thresholds, so it leaves a recheck.

What expired while no server ran is reported afterwards, up to 30 days late.
"""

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
from server.store.database import Database, Document
from server.store.ids import now
from server.store.tenant import TenantCollection

SCAN_EVERY = timedelta(seconds=10)

_DAY = timedelta(days=1)
_WARNING_DAYS = (1, 7)
_FIRST_WARNING = max(_WARNING_DAYS) * _DAY
_LONGEST_CATCH_UP = 30 * _DAY
# Longer than any transaction.
_MARGIN = timedelta(minutes=1)
_RECHECKS_PER_BATCH = 50
_SCAN = {"_id": "deadline_scan"}


class DeadlineNotices:
    def __init__(self, database: Database, outbox: Outbox) -> None:
        self._database = database
        self._outbox = outbox

    async def scan(self) -> datetime:
        """Scan, unless nobody has an endpoint, and return when to scan next."""
        meta, until = self._database["meta"], now()
        if await self._database[WEBHOOKS].find_one({}, ["_id"]):
            earliest, last = until - _LONGEST_CATCH_UP, await meta.find_one(_SCAN)
            after = max(last["until"], earliest) if last else earliest
            for days in (0, *_WARNING_DAYS):
                await self._send(deadlines_between(self._database, after + days * _DAY, until + days * _DAY))
            # A server of an older release scans once `due_at` has passed, and never if it is missing.
            done = {"$max": {"until": until}, "$set": {"due_at": until + SCAN_EVERY}}
            await meta.update_one(_SCAN, done, upsert=True)
        return until + SCAN_EVERY

    async def recheck(self) -> None:
        """Make the rechecks, a batch of each organization's in turn."""
        while organization_ids := await self._database[RECHECKS].distinct("organization_id"):
            for organization_id in organization_ids:
                await self._recheck(organization_id)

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
