"""Idempotency-Key and tokens across processes."""

import asyncio
import uuid

import aiohttp
import pytest

from server.rpc.idempotency.records import IDEMPOTENCY_RECORDS
from server.store.database import connect
from server.store.ids import now
from tests.support import payments
from tests.support.api import RpcError
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def servers(launch_two):
    return launch_two("--procedures", payments.__file__)


@pytest.mark.parametrize(
    ("method", "params", "counted_by"),
    [
        ("payments.make", {}, lambda admin: admin.call("payments.count")),
        ("payments.makeAtomic", {}, lambda admin: admin.call("payments.count")),
        ("apiKeys.create", {"name": "once"}, lambda admin: admin.call("apiKeys.list", search="once")),
    ],
)
async def test_twenty_concurrent_repeats_over_two_servers_run_once(
    servers, new_admin, mongo_url, method, params, counted_by
):
    admin, once = await new_admin(mongo_url, servers[0]), {"Idempotency-Key": str(uuid.uuid4())}

    async def until_answered(client):
        while True:
            try:
                return await client.call(method, headers=once, **params)
            except RpcError as error:
                assert error.reason == "IDEMPOTENCY_IN_PROGRESS"
                await asyncio.sleep(0.05)

    results = await asyncio.gather(*(until_answered(admin.but(url=each.url)) for each in servers * 10))
    assert results == [results[0]] * 20
    count = await counted_by(admin)
    assert (len(count) if isinstance(count, list) else count) == 1


@pytest.mark.parametrize(
    ("method", "change"), [("revoke", {}), ("update", {"enabled": False}), ("update", {"scopes": ["chat"]})]
)
async def test_a_token_ends_on_every_server_with_its_key(servers, new_admin, mongo_url, method, change):
    admin = await new_admin(mongo_url, servers[0])
    key = await admin.new_key(scopes=["chat", "personas:read"])
    token = (await key.call("auth.createToken", scopes=["chat"]))["token"]
    pages = [key.but(key=token, url=each.url) for each in reversed(servers)]
    assert [await page.outcome() for page in pages] == ["OK", "OK"]
    await admin.call(f"apiKeys.{method}", id=key.id, **change)
    assert [(await page.refused("auth.whoami")).status for page in pages] == [401, 401]


async def test_what_a_crash_leaves(servers, launch, new_admin, mongo_url, tmp_path):
    doomed = launch("--mongo-url", mongo_url, "--procedures", payments.__file__)
    admins = {method: await new_admin(mongo_url, doomed) for method in ("make", "makeAtomic")}

    def pay(method, url):
        once = {"Idempotency-Key": "order-1"}
        return (
            admins[method]
            .but(url=url)
            .outcome(f"payments.{method}", hold=str(tmp_path / method), headers=once)
        )

    async def both_have_written():
        return all((tmp_path / method).exists() for method in admins)

    cut_off = asyncio.gather(*(pay(method, doomed.url) for method in admins), return_exceptions=True)
    await eventually(both_have_written)
    doomed.process.kill()
    assert all(isinstance(each, aiohttp.ClientError) for each in await cut_off)
    assert [await pay(method, servers[0].url) for method in admins] == ["IDEMPOTENCY_IN_PROGRESS"] * 2

    async with connect(mongo_url) as database:  # In place of waiting for the leases to run out.
        theirs = {"organization_id": {"$in": [each.org for each in admins.values()]}}
        await database[IDEMPOTENCY_RECORDS].update_many(theirs, {"$set": {"leased_until": now()}})
    assert [await pay(method, servers[0].url) for method in admins] == ["IDEMPOTENCY_INTERRUPTED", "OK"]
    for admin in admins.values():
        assert await admin.but(url=servers[1].url).call("payments.count") == 1
