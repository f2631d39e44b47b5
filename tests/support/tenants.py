"""A database with something in every collection, and ways to see what it holds of one organization."""

import asyncio
import json
from functools import partial

from server.jobs.tenant_jobs import TenantJobs
from server.records.store import AppStore
from server.services.operator.holdings import NO_TENANTS_DATA
from server.store.backup import restore_backup
from server.store.database import connect
from server.store.deletions import SECONDS_BETWEEN_PASSES
from server.store.ids import new_id, now
from server.usage.rollups import roll_up
from tests.releases.released import HERE, Release
from tests.support.api import Client
from tests.support.people import BEHIND_PROXY
from tests.support.waiting import eventually

RELEASE = Release(HERE / "format-1")
CALLERS = RELEASE.manifest["callers"]
NOTE = "pays late"
STILL_TO_BILL = {"statements", "deleted_customers"}
"""The collections that keep something of a deleted organization."""


async def restore(url):
    async with connect(url) as database:
        await asyncio.to_thread(restore_backup, database, RELEASE.backup, [])


class Filled:
    """A server on a release's data, with what has been stored only since. Two tenants have some of each."""

    @classmethod
    async def start(cls, serve, url, clock):
        await restore(url)
        clock.move_to(RELEASE.moment)
        filled = cls()
        server = filled.server = await serve(mongo_url=url, procedures=str(RELEASE.app), **BEHIND_PROXY)
        filled.database, filled.operator = server.runtime.database, await server.new_operator()
        filled.admin, filled.neighbour = filled.client("admin"), filled.client("other admin")
        plan = await filled.operator.new_plan(prepaid=True, quota={"max": 1000, "period": "month"})
        for each in (filled.admin, filled.neighbour):
            await filled.operator.call("orgs.update", id=each.org, plan=plan, metadata={"note": NOTE})
            await filled.operator.grant(each, 100, "payment-7731")
            await each.call("parcels.list")
            await each.refused("no.such")
            await each.call("usage.get")
            await each.call("auth.createToken", headers={"Idempotency-Key": "first"})
            await roll_up(filled.database, each.org, 3)
            store = AppStore(server.runtime.app_storage, each.org, "live")
            await store.atomically(partial(store.next_number, "parcels"))
            jobs = TenantJobs(store, server.runtime.jobs, server.runtime.backlog)
            await jobs.enqueue("parcels.sort", b"", None, None, "req_1")
        await server.runtime.billing.flush()

        async def checkpoints_are_saved():
            return len(await filled.database["checkpoints"].distinct("organization_id")) == 2

        await eventually(checkpoints_are_saved)
        return filled

    def client(self, name):
        caller = CALLERS[name]
        return Client(self.server.http, self.server.url, caller["organization"], caller["key"], caller["id"])


async def documents(database):
    """Every row that may hold a tenant's data, with its collection's name.

    Sizes are left out, since they change in the background.
    """
    names = set(await database.handle.list_collection_names()) - {*NO_TENANTS_DATA, "sizes"}
    where, without = {"recurring": None}, {"stored_bytes": False}
    return [(name, row) for name in sorted(names) async for row in database[name].find(where, without)]


async def ids_of(database, organization_id):
    """The organization's id, and those of its keys, members, personas and the like."""
    rows = [row for _, row in await documents(database) if row.get("organization_id") == organization_id]
    return {organization_id} | {row["_id"] for row in rows if isinstance(row["_id"], str)}


async def traces(database, ids):
    """The collections in which any of `ids` is still written, apart from the deletion's one audit event."""
    return {
        name
        for name, row in await documents(database)
        if row.get("action") != "organization.deleted" and any(map(str(row).__contains__, ids))
    }


async def purged(database):
    """Wait until every purge job has made its first pass."""

    async def none_is_left():
        return not await database["sweeps"].count_documents({"passes": 0})

    await eventually(none_is_left)


async def make_later_passes(database, clock):
    """Move the clock on from pass to pass, until a running server has made the last."""
    await purged(database)
    for passes, seconds in enumerate(SECONDS_BETWEEN_PASSES, 1):

        async def made(passes=passes):
            return not await database["sweeps"].count_documents({"passes": passes})

        clock.shift(seconds)
        await eventually(made)


async def add_records(database, organization_id, count, **data):
    tenant = {"organization_id": organization_id, "environment": "live", "collection": "bulk"}
    rows = [{"_id": new_id("rec"), **tenant, "data": {"at": now(), **data}} for _ in range(count)]
    await database["own_records"].insert_many(rows)


def read_export(text):
    """An export's data by type of line. It must be complete."""
    start, *lines, end = map(json.loads, text.splitlines())
    found = {}
    for line in lines:
        found.setdefault(line["type"], []).append(line["data"])
    assert start["type"] == "start"
    counts = {kind: len(rows) for kind, rows in found.items()}
    assert end == {"type": "end", "data": {"complete": True, "counts": counts}}
    return found
