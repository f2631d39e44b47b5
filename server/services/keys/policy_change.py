"""Recording the secrets that a policy has ended, before that policy is edited.

Policies are not written to keys. Loosening one would therefore bring back every secret that it had ended,
however long ago and whoever holds it by now. So those ends are written to the keys first. That alters no
key's state, so a crash between two batches does no harm.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from server.auth.records import OrganizationRecord, PolicyStep
from server.services.admin_transaction import AdminTransaction
from server.services.keys.deadlines import policy_end_expression
from server.services.keys.lifecycle import store_pending
from server.store.database import Document
from server.store.ids import now

_KEYS_PER_TRANSACTION = 500


class _End(NamedTuple):
    steps: list[PolicyStep]
    counted_from: str
    field: str
    """The key's field in which this end is recorded."""
    among: Document


class EndKeeper:
    """Records the ends for one edit of the settings, a batch in each transaction."""

    def __init__(self) -> None:
        self._last_ids: dict[str, str] = {}

    async def keep_ended(self, tx: AdminTransaction, settings: Collection[str]) -> bool:
        """Write a batch, and return whether the edit may be stored now. `settings` names those that differ.

        It may once one scan of all keys finds nothing left, since more can end between two batches.
        """
        is_done = True
        for steps, counted_from, field, among in _ends(tx.organization, settings):
            end, after = policy_end_expression(steps, counted_from), self._last_ids.pop(field, "")
            is_unwritten = {"$or": [{"$not": [f"${field}"]}, {"$gt": [f"${field}", end]}]}
            has_ended = {"revoked_at": None, "$expr": {"$and": [{"$lte": [end, now()]}, is_unwritten]}}
            if await store_pending(tx, among | has_ended):
                return False
            rows = await tx.keys.aggregate(
                among | has_ended | {"_id": {"$gt": after}},
                [{"$sort": {"_id": 1}}, {"$limit": _KEYS_PER_TRANSACTION}, {"$project": {"lookups": True}}],
            )
            tx.invalidated += [lookup for row in rows for lookup in row["lookups"]]
            pipeline: Any = [{"$set": {field: end}}]
            await tx.keys.update_all({"_id": {"$in": [row["_id"] for row in rows]}}, pipeline)
            if len(rows) == _KEYS_PER_TRANSACTION:
                self._last_ids[field] = rows[-1]["_id"]
                return False
            is_done = is_done and not after
        return is_done


def _ends(organization: OrganizationRecord, settings: Collection[str]) -> Iterator[_End]:
    if "max_key_lifetime_days" in settings and (steps := organization.lifetime_steps):
        yield _End(steps, "created_at", "expires_at", {})
    if "max_secret_age_days" in settings and (steps := organization.secret_age_steps):
        yield _End(steps, "rotated_at", "secret_ended_at", {})
        yield _End(
            steps, "previous_issued_at", "previous_expires_at", {"previous_expires_at": {"$gt": now()}}
        )
