"""Keeping the indexes of an app's records as the running apps declare them.

During a deploy, two versions of an app want different indexes. So each process keeps a *registration* in
`meta`, under a lease, that lists those it needs. An index is dropped only when no registration lists it.

A process that means to drop one first says so in its own registration, and then reads the others. One that
starts does the same, so at least one of the two sees the other.

An old version's indexes are dropped within 5 seconds after its last process stops, or 35 if that was killed.
If two versions together need more than 62, some new ones wait until then. A server with no app drops nothing.
An index that duplicates keep from being built is tried again at each start, and at growing intervals of up to
ten minutes.
"""

import asyncio
import contextlib
import logging
import secrets
import threading
from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial
from time import monotonic
from typing import Any

import pymongo
from pymongo.errors import OperationFailure

from server.records.declarations import APP_RECORDS, INDEX_PREFIX, Collection, DeclaredIndex
from server.records.uniqueness import describe_duplicates
from server.store.connect.mongo_faults import ExplainedError, explain
from server.store.database import Database, StoreError
from server.store.indexes.builds import build, stored_indexes
from server.store.indexes.reconciler import Reconciler, in_thread, wait_briefly
from server.store.lease import Lease
from server.tasks import repeating

log = logging.getLogger(__name__)

_LEASE = Lease("until", 30)
_LOOK_SECONDS = 5.0
_MAKE_WAY_SECONDS = 0.25
_REGISTRATIONS = {"_id": {"$gt": "indexes/", "$lt": "indexes0"}}
_NO_SUCH_INDEX = 27
_CANNOT_CREATE = 67
_NO_ROOM = (
    "MongoDB allows 64 indexes on own_records. Those of the app's other versions are dropped once their "
    "servers have stopped."
)


class DeclaredIndexes:
    """Builds an app's indexes in the background, and knows which of them can be relied on."""

    def __init__(self, database: Database, collections: Iterable[Collection[Any]]) -> None:
        self._database = database
        self._records, self._meta = database[APP_RECORDS].delegate, database["meta"].delegate
        self._wanted = {name: index for each in collections for name, index in each.declared_indexes.items()}
        self._registration = {"_id": f"indexes/{secrets.token_hex(8)}"}
        self._looking = threading.Lock()
        self._is_registered = self._has_stopped = False
        self._ready: set[str] = set()
        self._unneeded: set[str] = set()
        self._trusted_until = 0.0
        self._reconciler = Reconciler()

    def is_ready(self, index: DeclaredIndex) -> bool:
        """Whether MongoDB has the index, and will keep it for as long as a write takes."""
        return index.name in self._ready and monotonic() < self._trusted_until

    @contextlib.asynccontextmanager
    async def maintained(self) -> AsyncIterator[None]:
        async def begin() -> None:
            await self._maintain()
            await self._reconciler.wait()

        beginning = asyncio.create_task(begin())
        try:
            await wait_briefly(asyncio.shield(beginning))
            async with repeating(self._maintain, _LOOK_SECONDS, "check the app's indexes", finish=False):
                yield
        finally:
            self._has_stopped = True
            beginning.cancel()
            await self._reconciler.aclose()
            await wait_briefly(beginning, in_thread(self._release))

    async def _maintain(self) -> None:
        """Renew the registration, drop what no process needs, and have what is missing built."""
        # An outage is logged elsewhere, and the next check tries again.
        with contextlib.suppress(StoreError):
            await in_thread(self._look)
            if had_unneeded := bool(self._unneeded):
                await self._alter(self._drop_unneeded)
            if self._missing():
                build_missing = partial(self._alter, self._build_missing)
                # A build that failed for lack of room need not wait out its pause.
                has_more_room = had_unneeded and not self._unneeded
                self._reconciler.start("the app's indexes", build_missing, restart=has_more_room)

    async def _alter(self, work: Callable[[], None]) -> None:
        """Run `work` in a thread, and meanwhile abort the slow transactions that it would wait for."""

        async def make_way() -> None:
            with contextlib.suppress(StoreError):
                await self._database.abandoned.make_way(self._database.handle.name, APP_RECORDS)

        async with repeating(make_way, _MAKE_WAY_SECONDS, "make way for an index", finish=False):
            await in_thread(work)

    def _missing(self) -> list[DeclaredIndex]:
        missing = [index for name, index in self._wanted.items() if name not in self._ready]
        return sorted(missing, key=lambda index: not index.unique)

    # The rest blocks, and runs in threads.

    def _look(self) -> None:
        with self._looking:
            self._renew(dropping=set())

    def _renew(self, dropping: set[str]) -> None:
        """Renew this process's registration, and then read the others and the indexes."""
        if self._has_stopped:
            self._unneeded = set()
            return
        started = monotonic()
        with pymongo.timeout(_LOOK_SECONDS):
            if self._wanted or dropping or self._is_registered:
                self._is_registered = True
                renewed = _LEASE.extend(needs=list(self._wanted), drops=list(dropping))
                self._meta.update_one(self._registration, renewed, upsert=True)
            registrations = list(self._meta.find(_REGISTRATIONS | _LEASE.held))
            stored = stored_indexes(self._records)
        needed = {name for each in registrations for name in each["needs"]}
        doomed = {name for each in registrations for name in each["drops"]}
        self._unneeded = {name for name in stored if name.startswith(INDEX_PREFIX)} - needed
        self._ready = {name for name, index in stored.items() if index.is_ready} - doomed
        self._trusted_until = started + _LEASE.seconds / 2

    def _drop_unneeded(self) -> None:
        with self._looking:
            self._renew(dropping=(candidates := self._unneeded))
            try:
                for name in candidates & self._unneeded:
                    self._drop(name)
            finally:
                self._renew(dropping=set())

    def _drop(self, name: str) -> None:
        try:
            # It must not outlast the registration that announces it.
            with pymongo.timeout(max(self._trusted_until - monotonic(), 0.001)):
                self._records.drop_index(name)
            log.info("dropped the index %s, which no running server declares", name)
        except OperationFailure as error:
            if error.code != _NO_SUCH_INDEX:
                log.warning("could not drop the index %s. %s", name, explain(error))

    def _build_missing(self) -> None:
        """Build one by one, so that an index which the data does not fit does not block the others."""
        faults = []
        for index in self._missing():
            if self._has_stopped:
                return
            if index.unique and (duplicates := describe_duplicates(self._records, index)):
                faults.append(duplicates)
                continue
            try:
                build(self._records, [index.model])
            except OperationFailure as error:
                cause = _NO_ROOM if error.code == _CANNOT_CREATE else explain(error)
                faults.append(f"An index of {index.collection} was refused. {cause}")
        self._look()
        if faults:
            raise ExplainedError(" ".join(dict.fromkeys(faults)))

    def _release(self) -> None:
        """Delete this process's registration, and those of processes that were killed."""
        with self._looking, pymongo.timeout(_LOOK_SECONDS):
            if self._is_registered:
                self._meta.delete_many({"$or": [self._registration, _REGISTRATIONS | _LEASE.expired]})
