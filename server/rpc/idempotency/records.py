"""Claims: the stored records by which all processes agree that a call with an Idempotency-Key runs once.

Whoever stores a claim runs the call. It holds the claim by a lease, and ends it with the sealed reply.
A claim with neither a lease nor a reply belongs to a call that was cut off.
"""

import asyncio
import contextlib
import math
import secrets
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from schemas.errors import ApiError
from server.store.batching.writes import LARGEST_WRITE_BYTES, BulkBatcher
from server.store.bulk import Insert, Update
from server.store.database import Database, Document, DuplicateError
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection
from server.store.transactions import Guard, Transaction
from server.tasks import repeating

IDEMPOTENCY_RECORDS = "idempotency_claims"

declare_index(IDEMPOTENCY_RECORDS, "organization_id", "_id")
declare_index(IDEMPOTENCY_RECORDS, "expires_at", expireAfterSeconds=0)

_KEPT = timedelta(days=1)
_LEASE = timedelta(seconds=15)
_RENEW_SECONDS = 3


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

    async def commit_with(self, transaction: Transaction) -> None:
        """Leave a mark that is stored if and only if the transaction is, or refuse if there is one.

        That is what lets an atomic mutation run again after a crash. It is a document of its own, so that
        renewing the lease does not conflict with the transaction.
        """
        marks = transaction.collection(IDEMPOTENCY_RECORDS, self.tenant)
        mark_id = f"{self.id}/committed"
        found = await marks.get(mark_id)
        if found and found["attempt"] != self.attempt and found["expires_at"] > now():
            raise ApiError(
                "IDEMPOTENCY_INTERRUPTED",
                "The first call with this Idempotency-Key took effect, but its result was lost. Look it up.",
            )
        await marks.upsert(
            {"_id": mark_id}, {"$set": {"attempt": self.attempt, "expires_at": self.expires_at}}
        )


def is_running(stored: Document) -> bool:
    return stored["leased_until"] is not None and stored["leased_until"] > now()


class IdempotencyStore:
    """One process's claims. It renews their leases, and repeats an ending that the store did not take."""

    def __init__(self, database: Database, guard: Guard, honored_since: datetime) -> None:
        self._stored = database[IDEMPOTENCY_RECORDS]
        # Apart, since MongoDB takes inserts and updates in separate commands.
        self._takings, self._endings = BulkBatcher(self._stored), BulkBatcher(self._stored)
        self._guard = guard
        self._honored_since = honored_since
        self._held: set[IdempotencyRecord] = set()
        self._unwritten: dict[IdempotencyRecord, Document | None] = {}

    @property
    def window_seconds(self) -> int:
        """How old a call may be, and a repeat of it still be known. Under a day just after an upgrade."""
        return math.ceil(min(_KEPT, now() - self._honored_since).total_seconds())

    async def take(self, claim: IdempotencyRecord) -> Document | None:
        """Store the claim and return None, or return the earlier one that stands in its way."""
        try:
            earlier = await self._guard(self._insert_or_find(claim))
        except BaseException:
            # It may have been stored all the same, and would then pass for a call that was cut off.
            self._unwritten[claim] = None
            raise
        if earlier is None:
            self._held.add(claim)
        return earlier

    async def _insert_or_find(self, claim: IdempotencyRecord) -> Document | None:
        def new() -> Document:
            own = {"_id": claim.id, **claim.call, "attempt": claim.attempt, "expires_at": claim.expires_at}
            return {**own, "is_atomic": claim.is_atomic, "leased_until": now() + _LEASE}

        if await self._takings.write(Insert(new() | claim.tenant), claim.organization_id):
            return None
        claims = self._of(claim)
        while True:
            with contextlib.suppress(DuplicateError):
                stored = await claims.upsert({"_id": claim.id}, {"$setOnInsert": new()})
                if stored["attempt"] == claim.attempt:
                    return None
                is_same = stored["call_digest"] == claim.call["call_digest"]
                may_run_again = is_same and stored["is_atomic"] and "reply" not in stored
                if stored["expires_at"] > now() and (is_running(stored) or not may_run_again):
                    return stored
                await claims.delete({name: stored[name] for name in ("_id", "attempt", "leased_until")})

    async def end(self, claim: IdempotencyRecord, ending: Document | None) -> None:
        """Give the claim up with these fields, or with None as if it had never been taken.

        A store that is away does not fail the call, which has run.
        """
        self._unwritten[claim] = ending
        with contextlib.suppress(Exception):
            await self._write(claim, ending)

    async def _write(self, claim: IdempotencyRecord, ending: Document | None) -> None:
        own = {"_id": claim.id, "attempt": claim.attempt}
        if ending is None:
            await self._guard(self._of(claim).delete(own))
        else:
            ended = {"$set": {**ending, "leased_until": None}}
            update = Update(own | claim.tenant, ended, hint="_id_")
            is_small = len(ending.get("reply") or b"") <= LARGEST_WRITE_BYTES
            if not (is_small and await self._guard(self._endings.write(update, claim.organization_id))):
                await self._guard(self._of(claim).update_all(own, ended))
        self._held.discard(claim)
        self._unwritten.pop(claim, None)

    async def tend(self) -> None:
        await asyncio.gather(
            *(self._write(*each) for each in self._unwritten.items()), return_exceptions=True
        )
        if self._held:
            own = {
                "_id": {"$in": [claim.id for claim in self._held]},
                "attempt": {"$in": [claim.attempt for claim in self._held]},
                "leased_until": {"$ne": None},
            }
            await self._guard(self._stored.update_many(own, {"$set": {"leased_until": now() + _LEASE}}))

    def _of(self, claim: IdempotencyRecord) -> TenantCollection:
        return TenantCollection(self._stored, claim.tenant)


@contextlib.asynccontextmanager
async def open_idempotency_store(database: Database, guard: Guard) -> AsyncIterator[IdempotencyStore]:
    first_start = await database["meta"].find_one_and_update(
        {"_id": "idempotency"}, {"$min": {"honored_since": now()}}, upsert=True, return_document=True
    )
    claims = IdempotencyStore(database, guard, first_start["honored_since"])
    async with repeating(claims.tend, _RENEW_SECONDS, "renew the claims of running mutations"):
        yield claims
