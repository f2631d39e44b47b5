"""The daily bound on what an organization's unmetered calls store.

Whatever they store for long has an audit event of about its own size, so the events are what is counted. The
count is in the organization's document, which every admin transaction has locked, so it needs no Redis.
"""

import math
from datetime import timedelta

from schemas.base import format_time
from schemas.errors import ApiError
from server.auth.records import OrganizationRecord
from server.rpc.context import Context
from server.store.database import Document
from server.store.ids import now

# About what an event takes beside its changes.
EVENT_BYTES = 400

_DAY = timedelta(days=1)


def spend_audit_bytes(ctx: Context, organization: OrganizationRecord, size: int) -> Document:
    """Return the organization's fields with `size` counted, or refuse if the day's allowance is used up.

    The call that passes the allowance is let through, so that no import is too large for it.
    """
    if not (size and ctx.grows) or ctx.procedure.metered or ctx.caller.is_operator:
        return {}
    today = now().replace(hour=0, minute=0, second=0, microsecond=0)
    used = organization.audit_bytes if organization.audit_day == today else 0
    most = ctx.runtime.settings.max_audit_bytes_per_day
    if used >= most:
        raise ApiError(
            "QUOTA_EXCEEDED",
            f"This organization's changes to keys, members and settings have stored their {most:,} bytes for "
            "today. Revoking, disabling and removing still work. Wait for 00:00 UTC, or ask the operator.",
            limit=most,
            remaining=0,
            limitedBy="organization",
            windowSeconds=int(_DAY.total_seconds()),
            resetAt=format_time(today + _DAY),
            retryAfterSeconds=math.ceil((today + _DAY - now()).total_seconds()),
        )
    return {"audit_day": today, "audit_bytes": used + size}
