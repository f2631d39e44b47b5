"""One document that lists the latest changed keys, members and organizations."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pymongo
from pymongo.read_concern import ReadConcern

from server.store.database import Database, Document, Session

_KEPT = 512
_READ_TIMEOUT_SECONDS = 1.0


class Changes(NamedTuple):
    position: int
    ids: list[str] | None
    """None when the log no longer reaches back far enough: anything may have changed."""


async def append(database: Database, ids: list[str], session: Session) -> None:
    await database["meta"].update_one(
        {"_id": "changes"},
        {"$inc": {"position": len(ids)}, "$push": {"ids": {"$each": ids, "$slice": -_KEPT}}},
        upsert=True,
        session=session,
    )


class ChangeLogReader:
    def __init__(self, database: Database, *, replicated: bool) -> None:
        # A deposed primary still answers plain reads, with old data. It cannot answer linearizable ones.
        concern = ReadConcern("linearizable" if replicated else "local")
        self._meta = database["meta"].delegate.with_options(read_concern=concern)
        # It has a dedicated thread, so that a queue of slow queries does not look like an outage.
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="change-log")

    async def since(self, position: int) -> Changes:
        log = await asyncio.get_running_loop().run_in_executor(self._thread, self._read, position)
        if log is None:
            return Changes(position, [])
        missed = log["position"] - position
        return Changes(log["position"], log["ids"][-missed:] if 0 < missed <= len(log["ids"]) else None)

    def _read(self, position: int) -> Document | None:
        with pymongo.timeout(_READ_TIMEOUT_SECONDS):
            log: Document | None = self._meta.find_one({"_id": "changes", "position": {"$ne": position}})
            return log

    def close(self) -> None:
        self._thread.shutdown(wait=False)
