"""Notices that calls give rise to: a quota or the credits running out, and a key being refused.

A call only notes its cause in memory. Should the process die before the notice is stored, the next call
finds the same cause, since a limit that is low stays low.

A new endpoint gets the warnings that hold, unless another endpoint of its organization has had them.
"""

import contextlib
import time
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from server.audit import audit_event
from server.auth.caller import Caller
from server.auth.records import KeyRecord
from server.bounded import BoundedDict
from server.events.event import Event, from_audit
from server.events.outbox import Outbox
from server.ratelimit.status import RateLimitStatus
from server.ratelimit.windows import CalendarWindow, Credits
from server.services.webhooks.notices import Notice, send_once
from server.store.database import Database
from server.store.ids import now
from server.tasks import repeating
from server.usage.tally import HOUR
from server.write_behind import WriteBehind

_SEND_SECONDS = 0.5
_MOST_CAUSES = 100_000
_MARGIN = timedelta(days=1)


class CallNotices:
    """The meter's `Watcher`."""

    def __init__(self, database: Database, outbox: Outbox) -> None:
        self._database = database
        self._outbox = outbox
        self._noted: BoundedDict[bool] = BoundedDict(_MOST_CAUSES)
        self._unsent = WriteBehind(self._write, batch_size=500)
        self._endpoints_version = outbox.endpoints.version

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["CallNotices"]:
        async with repeating(self._send, _SEND_SECONDS, "queue notices for webhooks"):
            yield self

    def note_low(self, caller: Caller, ledger_id: str, status: RateLimitStatus) -> None:
        window = status.window
        is_exhausted = status.remaining <= 0 or not status.allowed
        # A new period, a new max and a new grant each make a new cause.
        cause = f"{ledger_id}/{window.name}/{window.amount}/{round(status.reset_at)}"
        if (name := f"{cause}/{is_exhausted}") not in self._noted:
            self._note(name, partial(_low_notices, caller, status, cause, is_exhausted))

    def note_refusal(self, key: KeyRecord, reason: str, address: str | None) -> None:
        if (cause := f"{key.id}/{int(time.time()) // HOUR}/{reason}") not in self._noted:
            self._note(cause, partial(_refusal_notices, key, reason, address, cause))

    def _note(self, name: str, make: Callable[[], list[Notice]]) -> None:
        if len(self._unsent.pending) < _MOST_CAUSES:
            self._noted[name] = True
            self._unsent.pending[name] = make

    async def _send(self) -> None:
        if self._endpoints_version != (version := self._outbox.endpoints.version):
            # What nobody wanted before, a new endpoint may.
            self._endpoints_version = version
            self._noted.clear()
        if self._outbox.endpoints.is_reachable:
            await self._unsent.flush()

    async def _write(self, batch: dict[str, Callable[[], list[Notice]]], _: int) -> None:
        await send_once(
            self._database, self._outbox, [notice for make in batch.values() for notice in make()]
        )


def _low_notices(caller: Caller, status: RateLimitStatus, cause: str, is_exhausted: bool) -> list[Notice]:
    """The warning, and once nothing is left the last notice too: one call may pass both thresholds."""
    window, resets_at = status.window, None
    data: dict[str, Any]
    if isinstance(window, Credits):
        warning, last, data = "credits.low", "credits.exhausted", {"balance": status.remaining}
    else:
        warning, last = "quota.nearlyUsed", "quota.exhausted"
        if isinstance(window, CalendarWindow):
            resets_at = datetime.fromtimestamp(round(status.reset_at), UTC)
        holder = {"key": caller.key, "owner": caller.owner}.get(status.holder or "") or caller.organization
        data = {
            "limitedBy": status.holder,
            "targetId": holder.id,
            "targetName": holder.name,
            "environment": holder.environment if isinstance(holder, KeyRecord) else "live",
            "period": window.period if isinstance(window, CalendarWindow) else "lifetime",
            "appliesTo": window.applies_to,
            "limit": window.amount,
            "remaining": max(status.remaining, 0),
            "resetAt": resets_at,
        }
    types = ([warning] if window.amount else []) + ([last] if is_exhausted else [])
    until = resets_at + _MARGIN if resets_at else None
    return [Notice(Event(name, caller.organization.id, data), cause, until) for name in types]


def _refusal_notices(key: KeyRecord, reason: str, address: str | None, cause: str) -> list[Notice]:
    refusal = audit_event(
        "key.refused",
        actor={"type": "key", "id": key.id, "name": key.name},
        target_id=key.id,
        target_name=key.name,
        environment=key.environment,
        reason=reason,
        ip=address,
    )
    return [Notice(from_audit(key.organization_id, refusal), cause, now() + _MARGIN)]
