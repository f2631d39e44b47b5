"""One change stream on `own_records` for all the watchers of a process, open only while there are any.

MongoDB's event for a write does not say what the record was before, nor for a deletion whose it was. So an
update or a deletion first rewrites the record as it is, with `data` named `past`, in the same transaction.
No reader sees that version, but the stream does.
"""

import asyncio
import contextlib
import logging
import threading
from collections import deque
from collections.abc import Callable, Collection, Mapping
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

from bson.raw_bson import RawBSONDocument
from pymongo.read_concern import ReadConcern

from schemas.errors import ApiError
from server.records.declarations import APP_RECORDS, TENANT_FIELDS
from server.store.connect.mongo_faults import explain
from server.store.database import Database, Document, StoreError
from server.store.indexes.reconciler import in_thread, wait_briefly

log = logging.getLogger(__name__)

Topic = tuple[str, ...]
"""An organization, an environment and a collection."""

_BACKLOG_BYTES = 16 * 1024 * 1024
_BYTES_OF_AN_EVENT = 512
_AWAIT_MILLISECONDS = 250
_EVENTS_IN_HANDOVER = 8
_INTERRUPTED = "The watch was interrupted, and may have missed changes. Connect again."
_TOO_SLOW = "Changes came faster than this stream was read, and some were lost. Connect again."


def as_past(document: Document) -> Document:
    """Return the version of a record that is written just before its change. It is no larger, so it fits."""
    return {"past" if name == "data" else name: value for name, value in document.items()}


def as_silent(document: Document) -> Document:
    """Mark a revision that changes how a record is stored, not how it reads. Watchers skip it."""
    return {**document, "silent_revision": document["revision"]}


def is_silent(document: Mapping[str, Any]) -> bool:
    return "silent_revision" in document and document["silent_revision"] == document["revision"]


class Event(NamedTuple):
    """A record before and after a write, still encoded. Empty where there was none, or it is not known."""

    before: bytes
    after: bytes
    is_new: bool

    @property
    def size(self) -> int:
        return len(self.before) + len(self.after) + _BYTES_OF_AN_EVENT


class Inbox:
    """The events that one watcher has yet to read. The inboxes of a topic share the events' memory."""

    def __init__(self, topic: Topic) -> None:
        self.topic = topic
        self._events: deque[Event] = deque()
        self.backlog_bytes = 0
        self._failure: tuple[str, str] | None = None
        self._has_news = asyncio.Event()

    def put(self, event: Event) -> None:
        if not self._failure:
            self._events.append(event)
            self.backlog_bytes += event.size
            self._has_news.set()

    def fail(self, reason: str, message: str) -> None:
        self._failure, self.backlog_bytes = self._failure or (reason, message), 0
        self._events.clear()
        self._has_news.set()

    def require_whole(self) -> None:
        if self._failure:
            raise ApiError(*self._failure)

    def take(self) -> Event | None:
        self.require_whole()
        if not self._events:
            self._has_news.clear()
            return None
        self.backlog_bytes -= self._events[0].size
        return self._events.popleft()

    async def wait(self) -> None:
        await self._has_news.wait()


class _Stream:
    """One opening of the change stream. It has a dedicated thread, so it takes none from the queries."""

    def __init__(self, database: Database) -> None:
        self.inboxes: dict[str, dict[Topic, set[Inbox]]] = {}
        """By organization, and then by topic."""
        self.is_settled = asyncio.Event()
        """Set once it is open, or has failed."""
        self.is_over = False
        self._database = database
        self._loop = asyncio.get_running_loop()
        self._room = threading.Semaphore(_EVENTS_IN_HANDOVER)

    async def run(self, previous: asyncio.Task[None] | None) -> None:
        try:
            if previous:
                await asyncio.wait([previous])
            if not self.is_over:
                await in_thread(self._read)
        except StoreError as error:
            if not self.is_over:
                log.warning("the change stream failed, so every watch ends. %s", explain(error))
        finally:
            self.is_over = True
            for topics in self.inboxes.values():
                for inbox in chain(*topics.values()):
                    inbox.fail("STORE_UNAVAILABLE", _INTERRUPTED)
            self.is_settled.set()

    def _read(self) -> None:
        """The driver resumes the stream after a failover, or raises if it cannot."""
        handle = self._database.handle.delegate
        undecoded = handle.codec_options.with_options(document_class=RawBSONDocument)
        stream = handle.get_collection(APP_RECORDS, codec_options=undecoded).watch(
            [{"$project": {"operationType": True, "documentKey": True, "fullDocument": True}}],
            full_document="updateLookup",
            max_await_time_ms=_AWAIT_MILLISECONDS,
        )
        with stream:
            # A write from just before the stream's start may not have committed yet. This waits for it.
            handle.get_collection("meta", read_concern=ReadConcern("linearizable")).find_one(
                {"_id": "format"}
            )
            self._in_loop(self.is_settled.set)
            past: dict[str, RawBSONDocument] = {}
            while stream.alive and not self.is_over:
                if (change := stream.try_next()) and "documentKey" in change:
                    self._note(change, past)

    def _note(self, change: Any, past: dict[str, RawBSONDocument]) -> None:
        record_id, after = change["documentKey"]["_id"], change.get("fullDocument")
        if after and "past" in after:
            past[record_id] = after
            return
        before = past.pop(record_id, None)
        topic: tuple[Any, ...] = tuple(map((after or before or {}).get, TENANT_FIELDS))
        if topic not in self.inboxes.get(topic[0], ()) or (after and is_silent(after)):
            return
        is_new = change["operationType"] == "insert"
        event = Event(bytes(before.raw) if before else b"", bytes(after.raw) if after else b"", is_new)
        while not self.is_over:
            if self._room.acquire(timeout=1):
                self._in_loop(self._deliver, topic, event)
                return

    def _in_loop(self, work: Callable[..., None], *arguments: Any) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(work, *arguments)

    def _deliver(self, topic: Topic, event: Event) -> None:
        self._room.release()
        topics = self.inboxes.get(topic[0], {})
        _shed_backlog(topics.values())
        for inbox in topics.get(topic, ()):
            inbox.put(event)


def _shed_backlog(topics: Collection[set[Inbox]]) -> None:
    """End an organization's watches, the furthest behind first, until its backlog as a whole fits."""
    backlog = attrgetter("backlog_bytes")
    # The inboxes of a topic share their events, so the longest holds all of the topic's.
    while sum(max(map(backlog, inboxes)) for inboxes in topics) > _BACKLOG_BYTES:
        longest = max(map(backlog, chain(*topics)))
        for inbox in chain(*topics):
            if inbox.backlog_bytes == longest:
                inbox.fail("OVERLOADED", _TOO_SLOW)


class ChangeFeed:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._stream: _Stream | None = None
        self._reading: asyncio.Task[None] | None = None

    async def join(self, inbox: Inbox) -> None:
        """Return once every later write is sure to reach `inbox`. Call `leave` even if this fails."""
        if self._stream is None or self._stream.is_over:
            self._stream = _Stream(self._database)
            self._reading = asyncio.create_task(self._stream.run(self._reading))
        self._stream.inboxes.setdefault(inbox.topic[0], {}).setdefault(inbox.topic, set()).add(inbox)
        await self._stream.is_settled.wait()
        inbox.require_whole()

    def leave(self, inbox: Inbox) -> None:
        stream, topic = self._stream, inbox.topic
        if stream and inbox in (topics := stream.inboxes.get(topic[0], {})).get(topic, ()):
            topics[topic].remove(inbox)
            if not topics[topic]:
                del topics[topic]
            if not topics:
                del stream.inboxes[topic[0]]
            if not stream.inboxes:
                stream.is_over = True

    async def aclose(self) -> None:
        if self._stream and self._reading:
            self._stream.is_over = True
            await wait_briefly(self._reading)
