"""The disabling of unused keys."""

import asyncio
import time

from server.auth.records import ORGANIZATIONS
from server.services.keys.unused import disable_unused
from server.store.ids import now
from server.usage.store import UsageStore
from server.usage.tally import Tally
from tests.support.api import set_suspended
from tests.support.key_times import DAY, get_key, in_days
from tests.support.waiting import eventually

HOUR = 3600


async def look(admin, *servers):
    """Have the servers do what is due, and return the ids of the disabled keys."""

    async def is_done():
        await asyncio.gather(*(disable_unused(each.runtime.database, each.runtime.usage) for each in servers))
        stored = await servers[0].runtime.database[ORGANIZATIONS].find_one(admin.org)
        return (stored["unused_look_at"] - now()).total_seconds() > HOUR / 2

    await eventually(is_done)
    return [key["id"] for key in await admin.call("apiKeys.list", state="disabled")]


async def test_an_unused_key_is_disabled_once_after_its_notice(serve, mongo_url, clock):
    server, other = await serve(mongo_url=mongo_url), await serve(mongo_url=mongo_url)
    admin, stranger = await server.new_organization(), await server.new_organization()
    idle, used, spilled = [await admin.new_key() for _ in range(3)]
    clock.shift(100 * DAY)
    await admin.call("organization.update", disableUnusedAfterDays=30)
    assert (await get_key(admin, idle))["disableAt"] == in_days(7)
    clock.shift(7 * DAY)
    assert await look(admin, server) == []

    await used.but(url=other.url).call("auth.whoami")
    # Either server may take the look, and the clock is about to skip the second in which counts are written.
    for each in (server, other):
        await each.runtime.usage.flush(admin.org)
    await UsageStore(server.runtime.database).spill(
        [Tally(spilled.id, "k", admin.org, "live", last_used_at=time.time())]
    )
    clock.shift(HOUR)
    assert await look(admin, server, other) == [idle.id]
    assert [await idle.but(url=other.url).outcome(), await stranger.outcome()] == ["AUTH_KEY_DISABLED", "OK"]
    (event,) = (await admin.call("audit.list", action="key.updated"))["items"]
    assert (event["actor"]["type"], event["changes"]) == (
        "policy",
        {"enabled": {"before": True, "after": False}},
    )


async def test_a_serving_process_looks_by_itself(server, clock):
    admin = await server.new_organization()
    idle = await admin.new_key()
    clock.shift(DAY)
    await admin.call("organization.update", disableUnusedAfterDays=8)
    await admin.call("auth.whoami")
    clock.shift(8 * DAY)

    async def is_disabled():
        return (await get_key(admin, idle))["state"] == "disabled"

    await eventually(is_disabled)


async def test_only_an_admin_starts_the_unused_days_afresh(server, admin, clock):
    owner = await admin.new_member()
    member = await admin.new_key(ownerId=owner, scopes=["keys:read", "keys:write"])
    idle = await admin.new_key(ownerId=owner, scopes=[])
    await admin.call("organization.update", disableUnusedAfterDays=30)
    clock.shift(29 * DAY)
    await admin.call("auth.whoami")
    await member.call("apiKeys.update", id=idle.id, enabled=False)
    assert (await member.call("apiKeys.update", id=idle.id, enabled=True))["disableAt"] == in_days(1)
    clock.shift(2 * DAY)
    assert await look(admin, server) == [idle.id]
    assert await member.outcome("apiKeys.update", id=idle.id, enabled=True) == "CEILING_EXCEEDED"
    assert (await admin.call("apiKeys.update", id=idle.id, enabled=True))["disableAt"] == in_days(30)
    clock.shift(DAY)
    assert await look(admin, server) == []


async def test_time_under_suspension_disables_no_key(server, admin, clock):
    database = server.runtime.database
    idle = await admin.new_key()
    await admin.call("organization.update", disableUnusedAfterDays=30)
    await set_suspended(database, admin.org, True)
    clock.shift(60 * DAY)
    await disable_unused(database, server.runtime.usage)
    await set_suspended(database, admin.org, False)
    clock.shift(DAY)
    assert await look(admin, server) == []
    assert (await get_key(admin, idle))["disableAt"] == in_days(6)


async def test_the_order_by_expiry_and_enabling_several_keys_follow_the_policy(admin, clock):
    owner = await admin.new_member()
    manager = await admin.new_key(ownerId=owner, scopes=["keys:write"])
    idle, off = [await admin.new_key(ownerId=owner, scopes=[]) for _ in range(2)]
    await admin.call("apiKeys.disableMany", ids=[off.id])
    clock.shift(40 * DAY)
    ending = await admin.new_key(expiresAt=in_days(10))
    await admin.call("organization.update", disableUnusedAfterDays=30)
    await manager.call("auth.whoami")
    order = [key["id"] for key in (await admin.call("apiKeys.search", sort="expiresAt"))["items"]]
    assert (order[:2], order[-1]) == ([idle.id, ending.id], off.id)

    clock.shift(8 * DAY)
    error = await manager.refused("apiKeys.enableMany", ids=[off.id])
    assert (error.data["field"], error.data["id"]) == ("enabled", off.id)
    await admin.call("apiKeys.enableMany", ids=[off.id])
    assert (await get_key(admin, off))["disableAt"] == in_days(30)
