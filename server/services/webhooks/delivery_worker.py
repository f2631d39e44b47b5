"""Sending the deliveries that are due, in every process, with a concurrency limit for each organization."""

import asyncio
import contextlib
import logging
import random
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from time import monotonic

from server.events.endpoints import WebhookRecord
from server.events.outbox import Outbox
from server.services.webhooks.deliveries import Deliveries, Queue
from server.services.webhooks.endpoints import disable
from server.services.webhooks.sender import Sender
from server.services.webhooks.signing import signed_headers
from server.store.database import Database, Document, StoreError
from server.store.ids import now

log = logging.getLogger(__name__)

POLL_SECONDS = 1.0
# An attempt keeps its slot at least this long, which bounds what a tenant can aim at an address.
SECONDS_A_SUCCESS = 0.04
SECONDS_A_FAILURE = 1.0

_SLOTS_PER_ENDPOINT = 4
_SLOTS_PER_ORGANIZATION = 8
_SLOTS = 256
_FAN_OUTS = 4
_TIME_SLICE_SECONDS = 1
_GATHERING_SECONDS = 0.05
_RELEASE_SECONDS = 1


class DeliveryWorker:
    """Finds the queues that are due, and works on each for a time slice, as far as it has slots."""

    def __init__(self, database: Database, outbox: Outbox, sender: Sender) -> None:
        self._database = database
        self._outbox = outbox
        self._sender = sender
        self._deliveries = Deliveries(database)
        self._tasks: set[asyncio.Task[None]] = set()
        self._taken: Counter[str] = Counter()
        """The slots that each endpoint, and each endpoint's owner, holds."""
        self._waiting: set[str] = set()
        """The owners that have a queue waiting for a slot."""
        self._leased: dict[str, Document] = {}
        self._fanning_out: dict[str, asyncio.Task[None]] = {}
        self._fan_out_slots = asyncio.Semaphore(_FAN_OUTS)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        polling = asyncio.create_task(self._poll())
        try:
            yield
        finally:
            tasks = [polling, *self._tasks, *self._fanning_out.values()]
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            with contextlib.suppress(StoreError, TimeoutError):
                await asyncio.wait_for(self._deliveries.release(self._leased.values()), _RELEASE_SECONDS)

    async def _poll(self) -> None:
        has_work = self._outbox.has_work
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    await has_work.wait()
            await asyncio.sleep(_GATHERING_SECONDS)
            has_work.clear()
            if not self._outbox.endpoints.is_reachable:
                continue
            with self._tried_again_later("look for webhook deliveries"):
                for source in await self._deliveries.outbox_sources():
                    if source not in self._fanning_out:
                        self._fanning_out[source] = asyncio.create_task(self._fan_out(source))
                queues = await self._deliveries.due_queues()
                random.shuffle(queues)
                self._waiting = {queue.owner_id for queue in queues if not self._start_task(queue)}

    async def _fan_out(self, source: str) -> None:
        with self._tried_again_later("queue events for webhooks"):
            async with self._fan_out_slots:
                await self._deliveries.fan_out(source)
            self._outbox.has_work.set()
        del self._fanning_out[source]

    @contextlib.contextmanager
    def _tried_again_later(self, what: str) -> Iterator[None]:
        """Swallow a failure: all of the work is in the store, where a later poll finds it."""
        try:
            yield
        except Exception:
            # The lease reports an outage, once.
            if self._outbox.endpoints.is_reachable:
                log.warning("could not %s", what, exc_info=True)

    def _has_slot(self, queue: Queue) -> bool:
        """An organization's first attempt never waits for others, nor an endpoint's for its siblings."""
        by_endpoint, by_owner = self._taken[queue.webhook_id], self._taken[queue.owner_id]
        is_within_limits = by_endpoint < _SLOTS_PER_ENDPOINT and by_owner < _SLOTS_PER_ORGANIZATION
        return not by_owner or (len(self._tasks) < _SLOTS and (not by_endpoint or is_within_limits))

    def _start_task(self, queue: Queue) -> bool:
        if not self._has_slot(queue):
            return False
        slots = Counter([queue.webhook_id, queue.owner_id])
        task = asyncio.create_task(self._work_on(queue))
        self._tasks.add(task)
        self._taken += slots

        def release_slots(_: object) -> None:
            self._tasks.discard(task)
            self._taken -= slots
            if queue.owner_id in self._waiting:
                self._outbox.has_work.set()

        task.add_done_callback(release_slots)
        return True

    async def _work_on(self, queue: Queue) -> None:
        ends_at = monotonic() + _TIME_SLICE_SECONDS
        with self._tried_again_later("deliver to a webhook"):
            while delivery := await self._deliveries.lease_next(queue):
                if queue.owner_id not in self._waiting:
                    self._start_task(queue)
                started = monotonic()
                self._leased[delivery["_id"]] = delivery
                try:
                    has_succeeded = await self._deliver(queue, delivery)
                finally:
                    # One that a shutdown cut off stays, to be released.
                    if not _is_cancelled():
                        self._leased.pop(delivery["_id"], None)
                least = SECONDS_A_SUCCESS if has_succeeded else SECONDS_A_FAILURE
                await asyncio.sleep(max(0, started + least - monotonic()))
                if monotonic() > ends_at:
                    self._outbox.has_work.set()
                    return

    async def _deliver(self, queue: Queue, delivery: Document) -> bool:
        endpoint = await self._outbox.endpoints.find(queue.owner_id, queue.webhook_id)
        if endpoint is None:
            await self._deliveries.discard(queue)
        elif not (endpoint.enabled or delivery["is_requested"]):
            await self._deliveries.give_up(endpoint, spare_requested_since=endpoint.created_at)
        else:
            return await self._attempt(queue, endpoint, delivery)
        return False

    async def _attempt(self, queue: Queue, endpoint: WebhookRecord, delivery: Document) -> bool:
        at, started, body = now(), monotonic(), delivery["body"].encode()
        outcome = await self._sender.post(
            endpoint.url, signed_headers(endpoint, delivery["event_id"], body), body
        )
        seconds, may_retry = monotonic() - started, endpoint.enabled
        if await self._deliveries.record(delivery, outcome, at, seconds, may_retry=may_retry) and may_retry:
            if outcome.status == 410:
                await disable(self._database, endpoint, "gone")
            elif not await self._deliveries.has_succeeded_since(queue, delivery["created_at"]):
                await disable(self._database, endpoint, "failing")
        return outcome.error is None


def _is_cancelled() -> bool:
    task = asyncio.current_task()
    return bool(task and task.cancelling())
