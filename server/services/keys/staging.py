"""Where the keys of a large import wait, so that no transaction has to hold them all.

They are *staged* in batches, where they authenticate nobody. One admin transaction then *accepts* the import,
by storing its record. From then on its staged keys are *pending*: they are the organization's, and whatever
goes by all of its keys must count them, store them first, or wait for them. `finishing.py` moves them to the
other keys.
"""

import asyncio
from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import orjson

from schemas.errors import ApiError
from server.auth.records import KeyRecord
from server.fairness.slots import SLICE, queue_timeout
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, Author
from server.store.database import Database, Document
from server.store.deletions import remove_batch
from server.store.ids import first_id_at, now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection

STAGED_KEYS = "staged_keys"
IMPORTS = "key_imports"
STALLED_IMPORTS = "stalled-imports"

declare_index(STAGED_KEYS, "organization_id", "import_id", "batch")
declare_index(STAGED_KEYS, "lookup")
declare_index(IMPORTS, "organization_id")

# The recurring job STALLED_IMPORTS takes over an import that has made no progress for this long.
STALLED_AFTER = timedelta(seconds=3)

_BATCH_BYTES = 512 * 1024
_POLL_SECONDS = 0.1
# Far apart, so that no import is accepted while its keys are being discarded, even if clocks differ.
_ACCEPTED_WITHIN = timedelta(minutes=10)
_ABANDONED_AFTER = timedelta(hours=1)


class Pending(NamedTuple):
    """The keys of an accepted import that are still staged, and who imported them."""

    keys: TenantCollection
    author: Author


async def in_batches(ctx: Context, keys: Sequence[KeyRecord]) -> list[list[KeyRecord]]:
    """Cut keys into batches that each make a small transaction."""
    batches: list[list[KeyRecord]] = [[]]
    size = 0
    async for key in ctx.slots.paced(keys):
        if len(batches[-1]) == SLICE or size > _BATCH_BYTES:
            batches.append([])
            size = 0
        batches[-1].append(key)
        size += len(orjson.dumps(key.fields()))
    return batches


async def stage(ctx: Context, import_id: str, batches: Sequence[Sequence[KeyRecord]]) -> None:
    tenant = {"organization_id": ctx.organization_id, "import_id": import_id}
    staged = TenantCollection(ctx.runtime.database[STAGED_KEYS], tenant)
    for number, batch in enumerate(batches):
        await ctx.slots.yield_to_others()
        await staged.insert(*(key.to_document() | {"batch": number} for key in batch))


def require_in_time(oldest: KeyRecord) -> None:
    if now() - oldest.created_at > _ACCEPTED_WITHIN:
        raise ApiError("OVERLOADED", "The import took too long, and nothing was imported. Send it again.")


async def accept(tx: AdminTransaction, import_id: str) -> None:
    """Make an import's staged keys pending. It must be in time, and the organization's only one under way."""
    record = {"import_id": import_id, "author": tx.author._asdict(), "stalled_at": now() + STALLED_AFTER}
    # Every list of keys looks for it, and reads by id share their queries.
    await tx.collection(IMPORTS).insert({"_id": tx.organization.id, **record})
    tx.woken.add(STALLED_IMPORTS)


async def pending_in(tx: AdminTransaction) -> Pending | None:
    tenant = {"organization_id": tx.organization.id}
    record = await tx.database[IMPORTS].find_one(tenant, session=tx.session)
    if record is None:
        return None
    keys = TenantCollection(
        tx.database[STAGED_KEYS], tenant | {"import_id": record["import_id"]}, session=tx.session
    )
    return Pending(keys, Author(**record["author"]))


async def wait_for_import(ctx: Context) -> None:
    """Return once the import that is under way, if any, has stored all of its keys."""
    imports = TenantCollection(ctx.runtime.database[IMPORTS], {"organization_id": ctx.organization_id})
    if under_way := await imports.get(ctx.organization_id):
        async with queue_timeout("long calls"):
            while await imports.count({"import_id": under_way["import_id"]}):
                await asyncio.sleep(_POLL_SECONDS)
        await ctx.recheck_caller()


async def staged_keys(database: Database, lookups: list[str]) -> list[KeyRecord]:
    """The staged keys with these lookups, in any organization, pending or not."""
    found = await database[STAGED_KEYS].find({"lookup": {"$in": lookups}}).to_list(None)
    return [KeyRecord.from_document(each) for each in found]


async def discard(database: Database, organization_id: str, import_id: str) -> None:
    """Remove the staged keys of an import that can never be accepted."""
    where = {"organization_id": organization_id, "import_id": import_id}
    while await remove_batch(database, STAGED_KEYS, where):
        pass


async def discard_abandoned(database: Database) -> None:
    """Remove what was staged by a call that died. A TTL index would take pending keys too."""
    old = {"_id": {"$lt": first_id_at("key", now() - _ABANDONED_AFTER)}}
    by_import: Document = {"_id": "$import_id", "organization_id": {"$first": "$organization_id"}}
    for each in await database[STAGED_KEYS].aggregate([{"$match": old}, {"$group": by_import}]).to_list(None):
        if not await database[IMPORTS].find_one({"import_id": each["_id"]}):
            await discard(database, each["organization_id"], each["_id"])
