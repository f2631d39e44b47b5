"""Disabling the keys that an organization's `disableUnusedAfterDays` finds unused.

Uses are counted in memory and written later, so no authenticator can know that a key is unused. Each
organization is looked at once an hour.
"""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from functools import partial

from schemas.base import PageRequest
from server.auth.records import KEYS, ORGANIZATIONS, KeyRecord, OrganizationRecord
from server.jobs.due import work_through
from server.services.admin_transaction import AdminTransaction, Author, command_transaction
from server.services.keys.bulk import stop_keys
from server.services.keys.deadlines import secret_ended_by
from server.services.keys.views import disable_at
from server.store.database import Database, Document
from server.store.ids import now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection
from server.usage.recorder import UsageRecorder
from server.usage.store import SPILLED_USAGE, KeyUsage

_POLICY = Author({"type": "policy", "id": None, "name": "Unused keys policy"})
_BETWEEN_LOOKS = timedelta(hours=1)
# A use made just in time may still be in another process's memory.
_COUNTS_LAG = timedelta(minutes=15)
_KEYS_PER_TRANSACTION = 200
_IS_ON = {"disable_unused_after_days": {"$gt": 0}}

declare_index(ORGANIZATIONS, "unused_look_at", partialFilterExpression=_IS_ON)


async def disable_unused(database: Database, usage: UsageRecorder) -> datetime | None:
    """Look at the organizations that are due, and return when the next one is."""

    async def look(found: Document) -> None:
        await _look_at(database, usage, OrganizationRecord.from_document(found))
        later = {"unused_look_at": now() + _BETWEEN_LOOKS}
        await database[ORGANIZATIONS].update_one({"_id": found["_id"]}, {"$set": later})

    return await work_through(database[ORGANIZATIONS], _IS_ON, "unused_look_at", look)


def _enabled(organization: OrganizationRecord) -> Document:
    return {"revoked_at": None, "enabled": True, "$nor": secret_ended_by(organization, now())}


def _is_unused(key: KeyRecord, organization: OrganizationRecord, usage: Mapping[str, KeyUsage]) -> bool:
    due = disable_at(key, organization, usage.get(key.id, KeyUsage()))
    # The keys of a suspended organization cannot be used.
    return due is not None and due + _COUNTS_LAG <= now() and not organization.suspended


async def _look_at(database: Database, recorder: UsageRecorder, organization: OrganizationRecord) -> None:
    keys = TenantCollection(database[KEYS], {"organization_id": organization.id})
    old_enough = {"created_at": {"$lte": now() - timedelta(days=organization.disable_unused_after_days or 0)}}
    request = PageRequest(limit=_KEYS_PER_TRANSACTION)
    while True:
        found, cursor = await keys.page(request, _enabled(organization) | old_enough, without=["metadata"])
        usage = await recorder.totals([each["_id"] for each in found])
        await keys.slots.yield_to_others()
        if ids := [
            each["_id"] for each in found if _is_unused(KeyRecord.from_document(each), organization, usage)
        ]:
            await _add_spilled_uses(database, ids, usage)
            await command_transaction(database, organization.id, partial(_disable, ids, usage))
        if cursor is None:
            return
        request.cursor = cursor


async def _add_spilled_uses(database: Database, key_ids: list[str], usage: dict[str, KeyUsage]) -> None:
    """Count the uses that a stopped server set aside. They are written only when the next one starts."""
    among: Document = {"$match": {"tallies.key_id": {"$in": key_ids}}}
    latest: Document = {"$group": {"_id": "$tallies.key_id", "at": {"$max": "$tallies.last_used_at"}}}
    async for row in database[SPILLED_USAGE].aggregate([among, {"$unwind": "$tallies"}, among, latest]):
        written = usage.get(row["_id"], KeyUsage()).last_used_at
        usage[row["_id"]] = KeyUsage(0, max(filter(None, [written, datetime.fromtimestamp(row["at"], UTC)])))


async def _disable(key_ids: list[str], usage: Mapping[str, KeyUsage], tx: AdminTransaction) -> None:
    """Judge the keys again under the organization's lock, since they or the policy may have changed."""
    tx.author = _POLICY
    where = _enabled(tx.organization) | {"_id": {"$in": key_ids}}
    keys = map(KeyRecord.from_document, await tx.keys.find(where, without=["metadata"]))
    unused = [key for key in keys if _is_unused(key, tx.organization, usage)]
    await stop_keys(tx, unused, "key.updated", enabled=False)
