"""Idempotency records, by which all processes agree that a call with an Idempotency-Key runs once.

The process that stores a record runs the call. It holds a lease on the record meanwhile, and then stores the
encrypted reply in it. A record with neither a lease nor a reply belongs to a call that was cut off.
"""

import asyncio
import contextlib
import math
import secrets
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from schemas.errors import ApiError
from server.store.batching.writes import LARGEST_WRITE_BYTES, BulkBatcher
from server.store.bulk import Update
from server.store.database import Database, Document, DuplicateError
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.store.lease import Lease
from server.store.tenant import TenantCollection
from server.store.transactions import Guard, Transaction
from server.tasks import repeating

IDEMPOTENCY_RECORDS = "idempotency_claims"

declare_index(IDEMPOTENCY_RECORDS, "organization_id", "_id")
declare_index(IDEMPOTENCY_RECORDS, "expires_at", expireAfterSeconds=0)

_KEPT = timedelta(days=1)
_LEASE = Lease("leased_until", 15)
_RENEW_SECONDS = 3
# About what a record takes beside its reply.
_RECORD_BYTES = 400


@dataclass(eq=False)
class IdempotencyRecord:
    id: str
    organization_id: str
    call: Document
    """The digests by which a repeat is known to be of the same call."""
    is_atomic: bool
    attempt: str = field(default_factory=lambda: secrets.token_hex(8))
    expires_at: datetime = field(default_factory=lambda: now() + _KEPT)

    @property
    def tenant(self) -> Document:
        return {"organization_id": self.organization_id}

    @property
    def this_attempt(self) -> Document:
        """The filter that matches the stored record only if this attempt stored it."""
        return {"_id": self.id, "attempt": self.attempt}

    async def commit_with(self, transaction: Transaction) -> None:
        """Write a commit marker in the transaction, or refuse if an earlier attempt has committed one.

        That is what lets an atomic mutation run again after a crash. The marker is a document of its own, so
        that renewing the lease does not conflict with the transaction.
        """
        markers = transaction.collection(IDEMPOTENCY_RECORDS, self.tenant)
        await self.require_uncommitted(markers)
        marker = {"attempt": self.attempt, "expires_at": self.expires_at}
        await markers.upsert({"_id": f"{self.id}/committed"}, {"$set": marker})

    async def require_uncommitted(self, markers: TenantCollection) -> None:
        found = await markers.get(f"{self.id}/committed")
        if found and found["attempt"] != self.attempt and found["expires_at"] > now():
            raise ApiError(
                "IDEMPOTENCY_INTERRUPTED",
                "The first call with this Idempotency-Key took effect, but its result was lost. Look it up.",
            )


class IdempotencyStore:
    """Stores one process's records and renews their leases. It retries an outcome that it could not write."""

    def __init__(self, database: Database, guard: Guard, honored_since: datetime) -> None:
        self._stored = database[IDEMPOTENCY_RECORDS]
        self._writes = BulkBatcher(self._stored)
        self._guard = guard
        self._honored_since = honored_since
        self._held: set[IdempotencyRecord] = set()
        self._unwritten: dict[IdempotencyRecord, Document | None] = {}
        self._day = now().date()
        self._bytes_today: Counter[str] = Counter()

    @property
    def window_seconds(self) -> int:
        """For how long a repeat is recognized. That is under a day just after an upgrade."""
        return math.ceil(min(_KEPT, now() - self._honored_since).total_seconds())

    def count_today(self, record: IdempotencyRecord, reply: bytes) -> int:
        """Add a record's size to its organization's count for the day in this process, and return that."""
        if self._day != (today := now().date()):
            self._day, self._bytes_today = today, Counter()
        self._bytes_today[record.organization_id] += _RECORD_BYTES + len(reply)
        return self._bytes_today[record.organization_id]

    async def begin(self, record: IdempotencyRecord) -> Document | None:
        """Store the record and return None, or return the earlier one, with `is_running` added."""
        try:
            earlier = await self._guard(self._insert_or_find(record))
        except BaseException:
            # It may have been stored all the same, and would then pass for a call that was cut off.
            self._unwritten[record] = None
            raise
        if earlier is None:
            self._held.add(record)
        return earlier

    async def _insert_or_find(self, record: IdempotencyRecord) -> Document | None:
        # An upsert, since an insert cannot read MongoDB's clock. It clashes with another attempt's record.
        leased = _LEASE.extend(**record.call, is_atomic=record.is_atomic, expires_at=record.expires_at)
        upsert = Update(record.this_attempt | record.tenant, leased, upsert=True, hint="_id_")
        if await self._writes.write(upsert, record.organization_id):
            return None
        records = self._records_of(record)
        while True:
            for stored in await records.aggregate(
                {"_id": record.id}, [{"$set": {"is_running": _LEASE.is_held}}]
            ):
                if stored["attempt"] == record.attempt:
                    return None
                is_same = stored["call_digest"] == record.call["call_digest"]
                may_run_again = is_same and stored["is_atomic"] and "reply" not in stored
                if stored["expires_at"] > now() and (stored["is_running"] or not may_run_again):
                    return stored
                await records.delete({name: stored[name] for name in ("_id", "attempt", "leased_until")})
            with contextlib.suppress(DuplicateError):
                await records.upsert(record.this_attempt, leased)
                return None

    async def require_uncommitted(self, record: IdempotencyRecord) -> None:
        await self._guard(record.require_uncommitted(self._records_of(record)))

    async def end(self, record: IdempotencyRecord, outcome: Document | None) -> None:
        """Release the lease and store the fields of `outcome`. With None, delete the record.

        An unavailable store does not fail the call, which has run.
        """
        self._unwritten[record] = outcome
        with contextlib.suppress(Exception):
            await self._write(record, outcome)

    async def _write(self, record: IdempotencyRecord, outcome: Document | None) -> None:
        if outcome is None:
            await self._guard(self._records_of(record).delete(record.this_attempt))
        else:
            ended = {"$set": {**outcome, "leased_until": None}}
            update = Update(record.this_attempt | record.tenant, ended, hint="_id_")
            is_small = len(outcome.get("reply") or b"") <= LARGEST_WRITE_BYTES
            if not (is_small and await self._guard(self._writes.write(update, record.organization_id))):
                await self._guard(self._records_of(record).update_all(record.this_attempt, ended))
        self._held.discard(record)
        self._unwritten.pop(record, None)

    async def maintain(self) -> None:
        """Retry the outcomes that are not written, and renew the leases of running calls."""
        await asyncio.gather(
            *(self._write(*each) for each in self._unwritten.items()), return_exceptions=True
        )
        if self._held:
            running = {
                "_id": {"$in": [record.id for record in self._held]},
                "attempt": {"$in": [record.attempt for record in self._held]},
                "leased_until": {"$ne": None},
            }
            await self._guard(self._stored.update_many(running, _LEASE.extend()))

    def _records_of(self, record: IdempotencyRecord) -> TenantCollection:
        return TenantCollection(self._stored, record.tenant)


@contextlib.asynccontextmanager
async def open_idempotency_store(database: Database, guard: Guard) -> AsyncIterator[IdempotencyStore]:
    first_start = await database["meta"].find_one_and_update(
        {"_id": "idempotency"}, {"$min": {"honored_since": now()}}, upsert=True, return_document=True
    )
    store = IdempotencyStore(database, guard, first_start["honored_since"])
    async with repeating(store.maintain, _RENEW_SECONDS, "renew the leases of running mutations"):
        yield store
