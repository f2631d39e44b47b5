"""Keeping the indexes of `own_records` as the running apps declare them.

During a deploy, two versions of an app want different indexes. So each process keeps a *claim* in `meta`
that lists those it needs, and an index is dropped only when no claim has it. A process that means to drop
one first says so in its own claim, and then reads the others; one that starts does the same. At least one
of the two therefore sees the other.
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
from server.store.indexes.background import finish_building
from server.store.indexes.builds import build, in_thread, stored_indexes, wait_briefly
from server.tasks import repeating

log = logging.getLogger(__name__)

_CLAIM_SECONDS = 30
_LOOK_SECONDS = 5.0
_MAKE_WAY_SECONDS = 0.25
_CLAIMS = {"_id": {"$gt": "indexes/", "$lt": "indexes0"}}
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
        self._claim = {"_id": f"indexes/{secrets.token_hex(8)}"}
        self._looking = threading.Lock()
        self._has_claim = self._has_stopped = False
        self._ready: set[str] = set()
        self._unclaimed: set[str] = set()
        self._trusted_until = 0.0
        self._builder: asyncio.Task[None] | None = None

    def is_ready(self, index: DeclaredIndex) -> bool:
        """Whether MongoDB has the index, and will keep it for as long as a write takes."""
        return index.name in self._ready and monotonic() < self._trusted_until

    @contextlib.asynccontextmanager
    async def tended(self) -> AsyncIterator[None]:
        async def begin() -> None:
            await self._tend()
            if self._builder:
                await asyncio.wait([self._builder])

        beginning = asyncio.create_task(begin())
        try:
            await wait_briefly(asyncio.shield(beginning))
            async with repeating(self._tend, _LOOK_SECONDS, "check the app's indexes", finish=False):
                yield
        finally:
            self._has_stopped = True
            tasks = [task for task in (beginning, self._builder) if task]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await wait_briefly(in_thread(self._release))

    async def _tend(self) -> None:
        # An outage is logged elsewhere, and the next turn tries again.
        with contextlib.suppress(StoreError):
            await in_thread(self._look)
            if self._unclaimed:
                await self._change(self._drop_unclaimed)
                if self._builder and self._missing() and not self._unclaimed:
                    # It may be pausing after a failure for lack of room.
                    self._builder.cancel()
                    self._builder = None
            if self._missing() and (self._builder is None or self._builder.done()):
                job = partial(self._change, self._build_missing)
                self._builder = asyncio.create_task(finish_building("the app's indexes", job))

    async def _change(self, work: Callable[[], None]) -> None:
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
        """Renew the claim, and then read the others and the indexes. Claims lapse by the database's clock."""
        if self._has_stopped:
            self._unclaimed = set()
            return
        started = monotonic()
        with pymongo.timeout(_LOOK_SECONDS):
            if self._wanted or dropping or self._has_claim:
                self._has_claim = True
                until = {"$add": ["$$NOW", int(_CLAIM_SECONDS * 1000)]}
                claim = {"needs": list(self._wanted), "drops": list(dropping), "until": until}
                self._meta.update_one(self._claim, [{"$set": claim}], upsert=True)
            claims = list(self._meta.find({**_CLAIMS, "$expr": {"$gt": ["$until", "$$NOW"]}}))
            stored = stored_indexes(self._records)
        needed = {name for claim in claims for name in claim["needs"]}
        doomed = {name for claim in claims for name in claim["drops"]}
        self._unclaimed = {name for name in stored if name.startswith(INDEX_PREFIX)} - needed
        self._ready = {name for name, index in stored.items() if index.is_ready} - doomed
        self._trusted_until = started + _CLAIM_SECONDS / 2

    def _drop_unclaimed(self) -> None:
        with self._looking:
            self._renew(dropping=(candidates := self._unclaimed))
            try:
                for name in candidates & self._unclaimed:
                    self._drop(name)
            finally:
                self._renew(dropping=set())

    def _drop(self, name: str) -> None:
        try:
            # It must not outlast the claim that announces it.
            with pymongo.timeout(max(self._trusted_until - monotonic(), 0.001)):
                self._records.drop_index(name)
            log.info("dropped the index %s, which no running server declares", name)
        except OperationFailure as error:
            if error.code != _NO_SUCH_INDEX:
                log.warning("could not drop the index %s. %s", name, explain(error))

    def _build_missing(self) -> None:
        """One by one, so that an index which the data does not fit does not cost the others."""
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
        """Give up this process's claim, and clear away those of processes that were killed."""
        with self._looking, pymongo.timeout(_LOOK_SECONDS):
            if self._has_claim:
                self._meta.delete_many(
                    {"$or": [self._claim, {**_CLAIMS, "$expr": {"$lt": ["$until", "$$NOW"]}}]}
                )
