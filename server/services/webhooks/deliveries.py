"""Stored deliveries: one event for one endpoint, from its first attempt until its log expires.

Pending ones wait in *queues*, one for each endpoint and each organization whose events it gets. So at the
operator's endpoints too, one organization's flood neither delays nor pushes out another's events.
"""

import logging
import random
import secrets
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from schemas.webhooks import DeliveryState
from server.auth.records import OPERATOR_ID
from server.events.endpoints import WEBHOOKS, WebhookRecord, read_endpoints
from server.events.outbox import OUTBOX, entries_of
from server.fairness.slots import slots_of
from server.services.webhooks.sender import TIMEOUT_SECONDS, Outcome
from server.store.bulk import Update, write_all
from server.store.database import Database, Document, Session
from server.store.deletions import remove_batch, schedule_purge
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection

log = logging.getLogger(__name__)

DELIVERIES = "webhook_deliveries"

declare_index(DELIVERIES, "state", "queue", "due_at")
declare_index(DELIVERIES, "organization_id", "webhook_id", "attempted_at")
declare_index(DELIVERIES, "organization_id", "webhook_id", "state", "_id")
declare_index(DELIVERIES, "expires_at", expireAfterSeconds=0)

# The schedule that Standard Webhooks suggests: ten attempts in a little over three days.
RETRY_SECONDS = (5, 300, 1800, 2 * 3600, 5 * 3600, 10 * 3600, 14 * 3600, 20 * 3600, 24 * 3600)
# Other processes take a delivery over if its attempt has not ended after this long.
ATTEMPT_LEASE_SECONDS = 2 * TIMEOUT_SECONDS
# How many deliveries a queue keeps. A large one counts as one for each _BYTES_PER_SLOT.
QUEUE_SLOTS: dict[DeliveryState, int] = {"pending": 25_000, "failed": 25_000, "succeeded": 1000}

_BYTES_PER_SLOT = 2048
_TRIMS_WHILE_FILLING = 20
_ATTEMPTS_KEPT = 20
_LOG_LIFE = timedelta(days=7)
_OUTBOX_ROWS_PER_BATCH = 100
_OUTBOX_BYTES_PER_BATCH = 256 * 1024


class Queue(NamedTuple):
    owner_id: str
    webhook_id: str
    source: str

    @property
    def name(self) -> str:
        return "/".join(self)


def new_delivery(queue: Queue, event: Document) -> Document:
    """A pending delivery of an outbox's event. Its id follows from both, so it is stored only once."""
    return {
        "_id": f"dlv_{event['id'].removeprefix('evt_')}{queue.webhook_id[-12:]}",
        "organization_id": queue.owner_id,
        "webhook_id": queue.webhook_id,
        "queue": queue.name,
        "event_id": event["id"],
        "type": event["type"],
        "body": event["body"],
        "places": -(-len(event["body"].encode()) // _BYTES_PER_SLOT),
        "attempts": [],
        "created_at": event["at"],
        **pending_again(is_requested=False),
    }


def pending_again(*, is_requested: bool) -> Document:
    """The fields that start a delivery's schedule. A requested one is tried even on a disabled endpoint."""
    fresh = {"state": "pending", "due_at": now(), "failures": 0, "claim": None, "expires_at": None}
    return fresh | {"is_requested": is_requested}


def log_of(database: Database, endpoint: WebhookRecord) -> TenantCollection:
    own = {"organization_id": endpoint.organization_id, "webhook_id": endpoint.id}
    return TenantCollection(database[DELIVERIES], own)


def _ended(state: DeliveryState) -> Document:
    return {"state": state, "due_at": None, "claim": None, "expires_at": now() + _LOG_LIFE}


class Deliveries:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._rows = database[DELIVERIES]

    async def outbox_sources(self) -> list[str]:
        """The organizations that have events in the outbox."""
        return await self._database[OUTBOX].distinct("source")

    async def fan_out(self, source: str) -> None:
        """Make deliveries of an organization's oldest events in the outbox.

        Each step is safe to repeat, so it needs no lock, and a crash half-way loses nothing.
        """
        outbox = self._database[OUTBOX]
        taken, size = [], 0
        found: defaultdict[Queue, list[Document]] = defaultdict(list)
        cursor = outbox.find({"source": source}, limit=_OUTBOX_ROWS_PER_BATCH, batch_size=10).sort("_id")
        async for row in cursor:
            taken.append(row["_id"])
            for event in entries_of(row):
                size += len(event["body"])
                for webhook_id in event["to"]:
                    found[Queue(row["organization_id"], webhook_id, source)].append(event)
            if size > _OUTBOX_BYTES_PER_BATCH:
                await cursor.close()
                break
        for queue, events in found.items():
            await slots_of(source).yield_to_others()
            await self.add(queue, [new_delivery(queue, event) for event in events])
        await outbox.delete_many({"_id": {"$in": taken}})

    async def add(self, queue: Queue, deliveries: list[Document]) -> None:
        inserts = [Update({"_id": each["_id"]}, {"$setOnInsert": each}, upsert=True) for each in deliveries]
        await write_all(self._rows, inserts)
        # At random, so that the processes need no shared count.
        added = sum(each["places"] for each in deliveries)
        if random.random() < added * _TRIMS_WHILE_FILLING / QUEUE_SLOTS["pending"]:
            await self._trim(queue)

    async def _trim(self, queue: Queue) -> None:
        """Delete a queue's oldest deliveries in each state that has more than it may keep."""
        for state, slots in QUEUE_SLOTS.items():
            where: Document = {"state": state, "queue": queue.name}
            newer = {"$sum": "$places", "window": {"documents": ["unbounded", "current"]}}
            stages: list[Document] = [
                {"$match": where},
                {"$project": {"places": True}},
                {"$setWindowFields": {"sortBy": {"_id": -1}, "output": {"taken": newer}}},
                {"$match": {"taken": {"$gt": slots}}},
                {"$limit": 1},
            ]
            for first in await self._rows.aggregate(stages).to_list(None):
                done = await self._rows.delete_many(where | {"_id": {"$lte": first["_id"]}})
                if state == "pending" and (count := done.deleted_count):
                    log.warning(
                        "the webhook %s is too far behind; dropped %d events", queue.webhook_id, count
                    )
                    await self._database[WEBHOOKS].update_one(
                        {"_id": queue.webhook_id}, {"$inc": {"dropped": count}}
                    )

    async def due_queues(self) -> list[Queue]:
        # MongoDB skips from queue to queue in the index, however long each is.
        names = await self._rows.distinct("queue", {"state": "pending", "due_at": {"$lte": now()}})
        return [Queue(*name.split("/")) for name in names]

    async def lease_next(self, queue: Queue) -> Document | None:
        """Lease the delivery that has been due the longest. It is due again if no outcome follows."""
        lease = {"claim": secrets.token_hex(8), "due_at": now() + timedelta(seconds=ATTEMPT_LEASE_SECONDS)}
        due = {"state": "pending", "queue": queue.name, "due_at": {"$lte": now()}}
        found = await self._rows.find_one_and_update(due, {"$set": lease}, sort=[("due_at", 1)])
        return found | lease if found else None

    async def release(self, leased: Iterable[Document]) -> None:
        """Let another process make these attempts at once."""
        await write_all(self._rows, [Update(_mine(each), {"$set": {"due_at": now()}}) for each in leased])

    async def record(
        self, delivery: Document, outcome: Outcome, at: datetime, seconds: float, *, may_retry: bool
    ) -> bool:
        """Log an attempt, and schedule the next if there is to be one. Returns whether it was given up."""
        failures = delivery["failures"]
        is_last = not may_retry or outcome.status == 410 or failures >= len(RETRY_SECONDS)
        is_given_up = bool(outcome.error) and is_last
        if outcome.error and not is_given_up:
            wait = max(RETRY_SECONDS[failures], min(outcome.retry_after, RETRY_SECONDS[-1]))
            due_at = now() + timedelta(seconds=wait * random.uniform(1, 1.1))
            fields = {"due_at": due_at, "failures": failures + 1, "claim": None, "is_requested": False}
        else:
            fields = _ended("failed" if is_given_up else "succeeded")
        attempt = {"$push": _logged(outcome, at, seconds), "$max": {"attempted_at": at}}
        done = await self._rows.update_one(_mine(delivery), {"$set": fields, **attempt})
        if not done.matched_count:
            # It was requested again meanwhile, or the lease expired. The later attempt sets its state.
            await self._rows.update_one({"_id": delivery["_id"]}, attempt)
            if not outcome.error:
                # Or its endpoint was disabled meanwhile, and there is no later attempt.
                await self._rows.update_one({"_id": delivery["_id"], "state": "failed"}, {"$set": fields})
        return is_given_up

    async def give_up(
        self, endpoint: WebhookRecord, *, spare_requested_since: datetime | None = None
    ) -> None:
        """Fail what is pending for a disabled endpoint. It stays in the log, to be sent again on request."""
        own: Document = {
            "organization_id": endpoint.organization_id,
            "webhook_id": endpoint.id,
            "state": "pending",
        }
        unsent = Outcome(None, "Not sent: the endpoint was disabled.")
        if spare_requested_since:
            own["$nor"] = [{"is_requested": True, "due_at": {"$gte": spare_requested_since}}]
        await self._rows.update_many(own, {"$set": _ended("failed"), "$push": _logged(unsent, now(), 0)})

    async def discard(self, queue: Queue) -> None:
        await remove_batch(self._database, DELIVERIES, {"state": "pending", "queue": queue.name})

    async def has_succeeded_since(self, queue: Queue, moment: datetime) -> bool:
        own = {"organization_id": queue.owner_id, "webhook_id": queue.webhook_id, "state": "succeeded"}
        return (
            await self._rows.find_one(own | {"expires_at": {"$gt": moment + _LOG_LIFE}}, ["_id"]) is not None
        )


async def purge_operators_log(database: Database, organization_id: str, session: Session) -> None:
    """Remove a deleted organization's events from the log of the operator's endpoints, once they are sent."""
    if endpoints := await read_endpoints(database, [OPERATOR_ID], session):
        queues = [Queue(OPERATOR_ID, each.id, organization_id).name for each in endpoints]
        where = {"state": {"$in": ["succeeded", "failed"]}, "queue": {"$in": queues}}
        await schedule_purge(database, organization_id, [DELIVERIES], where, session)


def _mine(delivery: Document) -> Document:
    return {"_id": delivery["_id"], "claim": delivery["claim"]}


def _logged(outcome: Outcome, at: datetime, seconds: float) -> Document:
    attempt = {
        "at": at,
        "status": outcome.status,
        "error": outcome.error,
        "duration_ms": round(seconds * 1000),
    }
    return {"attempts": {"$each": [attempt], "$slice": -_ATTEMPTS_KEPT}}
