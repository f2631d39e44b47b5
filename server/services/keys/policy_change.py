"""Keeping ended what a policy has ended, when that policy changes.

Policies are not written to keys. Loosening one would therefore bring back every secret that it had ended,
however long ago and whoever holds it by now. So those ends are written down first, in the same change.
"""

from collections.abc import Collection, Sequence
from typing import Any

from server.auth.records import PolicyStep
from server.services.change import Change
from server.services.keys.deadlines import policy_end_expression
from server.store.database import Document
from server.store.ids import now


async def keep_ended(change: Change, settings: Collection[str]) -> None:
    """Call it before `settings`, the names of those that differ, are stored."""
    organization = change.organization
    if "max_key_lifetime_days" in settings:
        await _write_ends(change, organization.lifetime_steps, "created_at", "expires_at", {})
    if "max_secret_age_days" in settings:
        steps, in_grace = organization.secret_age_steps, {"previous_expires_at": {"$gt": now()}}
        await _write_ends(change, steps, "rotated_at", "secret_ended_at", {})
        await _write_ends(change, steps, "previous_issued_at", "previous_expires_at", in_grace)


async def _write_ends(
    change: Change, steps: Sequence[PolicyStep], counted_from: str, field: str, among: Document
) -> None:
    if not steps:
        return
    end = policy_end_expression(steps, counted_from)
    is_unwritten = {"$or": [{"$not": [f"${field}"]}, {"$gt": [f"${field}", end]}]}
    where = among | {"revoked_at": None, "$expr": {"$and": [{"$lte": [end, now()]}, is_unwritten]}}
    for row in await change.keys.aggregate(where, [{"$project": {"lookups": True}}]):
        change.invalidated += row["lookups"]
    pipeline: Any = [{"$set": {field: end}}]
    await change.keys.update_all(where, pipeline)
