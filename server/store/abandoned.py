"""Aborting the transactions of a server that was killed or paused. They would block writers for a minute."""

import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any

from motor.motor_asyncio import AsyncIOMotorClient
from pymongo.errors import OperationFailure
from pymongo.read_preferences import ReadPreference

from server.observability.log_throttle import LogThrottle
from server.store.connect.mongo_faults import UNAUTHORIZED, explain
from server.store.connect.mongo_url import APP_NAME

log = logging.getLogger(__name__)

Entry = dict[str, Any]
"""What MongoDB reports of one operation or idle transaction."""

_IDLE_MICROSECONDS = 1_000_000
_SECONDS_BETWEEN_LOOKS = 0.1
# Conflicts between live servers are over long before this.
_SUSPECT_AFTER_SECONDS = 3
_IDLE = {"appName": APP_NAME, "transaction": {"$exists": True}, "active": False}
_NO_RIGHTS = (
    "This MongoDB user may not see or end another user's transactions. Give every server the same user, "
    "or grant the actions inprog and killAnySession on the cluster."
)


class AbandonedTransactions:
    def __init__(self, client: AsyncIOMotorClient[dict[str, Any]]) -> None:
        # Transactions live on the primary, wherever the URL sends reads.
        self._admin = client.get_database("admin", read_preference=ReadPreference.PRIMARY)
        self._warnings = LogThrottle(seconds=300)
        self._next_look = 0.0
        self._first_seen: dict[tuple[bytes, int, int], int] = {}

    async def abort(self, blocked_seconds: float) -> None:
        """Abort tenantrpc's idle transactions, or log why the one that blocks the caller may remain."""
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        try:
            obstacle = await self._abort(_IDLE, self._standing_still)
        except OperationFailure as error:
            obstacle = _obstacle(error)
        if obstacle and blocked_seconds > _SUSPECT_AFTER_SECONDS and self._warnings.allows():
            log.warning(
                "a change is blocked, perhaps by a transaction that a stopped server abandoned, and that "
                "cannot be aborted; MongoDB ends it within about a minute. %s",
                obstacle,
            )

    async def make_way(self, database: str, collection: str) -> None:
        """Abort the slow transactions, live ones too, if a change of indexes waits for a collection.

        It waits for every open transaction, and all other writers wait behind it. A live one runs again.
        """
        names = [f"{database}.{collection}", f"{database}.$cmd"]
        slow = {**_IDLE, "transaction.timeOpenMicros": {"$gt": _IDLE_MICROSECONDS}}
        with contextlib.suppress(OperationFailure):
            waiting, _ = await self._find({"waitingForLock": True, "ns": {"$in": names}})
            if waiting:
                await self._abort(slow, list)

    async def _abort(self, where: Entry, choose: Callable[[list[Entry]], list[Entry]]) -> str | None:
        entries, obstacle = await self._find(where)
        # One by one, so that a refusal for another user's session does not stop us aborting ours.
        for entry in choose(entries):
            session = entry["lsid"]
            try:
                await self._admin.command("killSessions", [{"id": session["id"], "uid": session["uid"]}])
            except OperationFailure as error:
                obstacle = _obstacle(error)
        return obstacle

    def _standing_still(self, entries: list[Entry]) -> list[Entry]:
        """Return the transactions that have done nothing for a second. A live server keeps its own active.

        MongoDB reports only totals of idle and active time, so this takes two samples.
        """
        before, self._first_seen, found = self._first_seen, {}, []
        for entry in entries:
            state = entry["transaction"]
            progress = entry["lsid"]["id"], state["parameters"]["txnNumber"], state["timeActiveMicros"]
            since = self._first_seen[progress] = before.get(progress, state["timeOpenMicros"])
            if state["timeOpenMicros"] - since > _IDLE_MICROSECONDS:
                found.append(entry)
        return found

    async def _find(self, where: Entry) -> tuple[list[Entry], str | None]:
        """The entries that match, and why there may be none if this user cannot see them all."""

        async def among(*, all_users: bool) -> list[Entry]:
            found = self._admin.aggregate([{"$currentOp": {"allUsers": all_users}}, {"$match": where}])
            return await found.to_list(None)

        try:
            return await among(all_users=True), None
        except OperationFailure as error:
            entries = await among(all_users=False)
            return entries, None if entries else _obstacle(error)


def _obstacle(error: OperationFailure) -> str:
    return _NO_RIGHTS if error.code == UNAUTHORIZED else explain(error)
