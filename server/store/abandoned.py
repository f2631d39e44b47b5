"""Aborting the transactions of a server that was killed or paused. They would block writers for a minute."""

import logging
import time
from typing import Any

from motor.motor_asyncio import AsyncIOMotorClient
from pymongo.errors import OperationFailure
from pymongo.read_preferences import ReadPreference

from server.store.mongo_faults import UNAUTHORIZED, explain
from server.store.mongo_url import APP_NAME

log = logging.getLogger(__name__)

_IDLE_SECONDS = 1
# Conflicts between live servers are over long before this.
_SUSPECT_AFTER_SECONDS = 3
_SECONDS_BETWEEN_WARNINGS = 300
_IDLE = {
    "appName": APP_NAME,
    "transaction.timeInactiveMicros": {"$gt": _IDLE_SECONDS * 1_000_000},
    "active": False,
}
_NO_RIGHTS = (
    "This MongoDB user may not see or end another user's transactions. Give every server the same user, "
    "or grant the actions inprog and killAnySession on the cluster."
)


class AbandonedTransactions:
    def __init__(self, client: AsyncIOMotorClient[dict[str, Any]]) -> None:
        # Transactions live on the primary, wherever the URL sends reads.
        self._admin = client.get_database("admin", read_preference=ReadPreference.PRIMARY)
        self._quiet_until = 0.0

    async def abort(self, blocked_seconds: float) -> None:
        """Abort tenantrpc's idle transactions, or log why the one that blocks the caller may remain."""
        try:
            obstacle = await self._abort_idle()
        except OperationFailure as error:
            obstacle = _obstacle(error)
        if obstacle and blocked_seconds > _SUSPECT_AFTER_SECONDS and time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            log.warning(
                "a change is blocked, perhaps by a transaction that a stopped server abandoned, and that "
                "cannot be aborted; MongoDB ends it within about a minute. %s",
                obstacle,
            )

    async def _abort_idle(self) -> str | None:
        obstacle = None
        try:
            sessions = await self._idle_sessions(all_users=True)
        except OperationFailure as error:
            sessions = await self._idle_sessions(all_users=False)
            obstacle = None if sessions else _obstacle(error)
        # One by one, so that a refusal for another user's session does not spare our own.
        for session in sessions:
            try:
                await self._admin.command("killSessions", [{"id": session["id"], "uid": session["uid"]}])
            except OperationFailure as error:
                obstacle = _obstacle(error)
        return obstacle

    async def _idle_sessions(self, *, all_users: bool) -> list[dict[str, Any]]:
        found = self._admin.aggregate([{"$currentOp": {"allUsers": all_users}}, {"$match": _IDLE}])
        return [entry["lsid"] for entry in await found.to_list(None)]


def _obstacle(error: OperationFailure) -> str:
    return _NO_RIGHTS if error.code == UNAUTHORIZED else explain(error)
