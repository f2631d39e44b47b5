"""Rollups make reports read less, and never change what they say."""

from datetime import timedelta

import pytest

from server.store.ids import now
from server.store.tenant import TenantCollection
from server.usage.rollups import roll_up
from server.usage.store import ROLLUPS, USAGE, UsageStore
from server.usage.tally import HOUR, Tally
from tests.support.waiting import eventually

DAYS = 9


@pytest.fixture
async def server(serve, cleared_mongo_url):
    return await serve(mongo_url=cleared_mongo_url, usage_retention_days=DAYS)


async def add_calls(server, key, *hours_ago, environment="live"):
    """One call of `old.call` in each of these hours."""
    this_hour = int(now().timestamp()) // HOUR * HOUR
    calls = {(this_hour - each * HOUR, "old.call", "INTERNAL", False): 1 for each in hours_ago}
    tally = Tally(key.id, "k", key.org, environment, calls)
    await UsageStore(server.runtime.database).add(str(now()), [tally])


async def failed(client):
    """The failed calls of the whole retention, as each kind of rollup has them."""
    since = (now() - timedelta(days=DAYS)).isoformat()
    keys = (await client.call("usage.topKeys", since=since))["items"]
    summary = await client.call("usage.summary", since=since, interval="day")
    return summary["failed"], sum(key["failed"] for key in keys)


async def test_a_busy_organization_gets_rollups_and_its_reports_read_them(
    serve, empty_mongo_url, monkeypatch
):
    monkeypatch.setattr("server.usage.rollups._BUSY_ROWS_A_DAY", 20)
    server = await serve(mongo_url=empty_mongo_url, usage_retention_days=DAYS)
    busy, quiet = await server.new_organization(), await server.new_organization()
    database = server.runtime.database
    await add_calls(server, quiet, 1, 50)
    await add_calls(server, busy, *range(168))
    await server.runtime.jobs.wake("rollups")

    async def longest_are_made():
        length = {"$eq": [{"$subtract": ["$until", "$hour"]}, 4 * 86_400_000]}
        return await database[ROLLUPS].count_documents({"state": "ready", "$expr": length}) >= 2

    await eventually(longest_are_made)
    assert await database[ROLLUPS].distinct("organization_id") == [busy.org]
    assert (await database[ROLLUPS].index_information())["retention"]["expireAfterSeconds"] == DAYS * 86_400
    await database.handle.command("profile", 2)
    assert (await failed(busy), await failed(quiet)) == ((168, 168), (2, 2))
    reports = {"command.aggregate": USAGE, "command.pipeline.$merge": {"$exists": False}}
    reads = await database["system.profile"].find(reports).to_list(None)
    assert len(reads) >= 4 and max(read["docsExamined"] for read in reads) < 50


async def test_a_late_count_is_in_the_next_report_even_if_it_comes_during_a_rollup(
    server, admin, monkeypatch
):
    await add_calls(server, admin, 100)
    await roll_up(server.runtime.database, admin.org, DAYS)
    await add_calls(server, admin, 100)
    assert await failed(admin) == (2, 2)

    aggregate, added = TenantCollection.aggregate, []

    async def with_a_late_count(self, where, stages):
        if "$merge" not in stages[-1] or len(added) == 2:
            return await aggregate(self, where, stages)
        (rollup,) = await aggregate(self, where, stages[:-1])
        added.append(await add_calls(server, admin, 100))
        return await aggregate(self, {}, [{"$limit": 1}, {"$replaceWith": {"$literal": rollup}}, stages[-1]])

    monkeypatch.setattr(TenantCollection, "aggregate", with_a_late_count)
    await roll_up(server.runtime.database, admin.org, DAYS)
    assert await failed(admin) == (4, 4)


async def test_a_report_is_whole_when_a_rollup_is_dropped_under_it(server, admin, monkeypatch):
    await add_calls(server, admin, 100)
    await roll_up(server.runtime.database, admin.org, DAYS)
    aggregate = TenantCollection.aggregate

    async def after_a_drop(self, where, stages):
        if "$unionWith" in stages[0]:
            await server.runtime.database[ROLLUPS].delete_many({})
        return await aggregate(self, where, stages)

    monkeypatch.setattr(TenantCollection, "aggregate", after_a_drop)
    assert await failed(admin) == (1, 1)


async def test_days_too_large_for_a_rollup_are_read_from_their_rows(server, admin, monkeypatch):
    monkeypatch.setattr("server.usage.rollups._MOST_ROWS", 1)
    for key in (admin, await admin.new_key(), await admin.new_key()):
        await add_calls(server, key, 100)
    await roll_up(server.runtime.database, admin.org, DAYS)
    assert await server.runtime.database[ROLLUPS].count_documents({"state": "too large"})
    assert await failed(admin) == (3, 3)


async def test_a_partner_and_a_test_key_see_nothing_of_the_others_in_a_rollup(server, admin):
    partner = await admin.new_key(role="partner", scopes=["usage:read"])
    tester = await admin.new_key(role="admin", scopes=["*"], environment="test")
    await add_calls(server, admin, 100, 101, 102, 103)
    await add_calls(server, partner, 100, 101)
    await add_calls(server, tester, 100, environment="test")
    await roll_up(server.runtime.database, admin.org, DAYS)
    assert [await failed(each) for each in (admin, partner, tester)] == [(7, 7), (2, 2), (1, 1)]


async def test_tokens_survive_spilling_and_rollups(server, admin):
    store, tally = UsageStore(server.runtime.database), Tally(admin.id, "k", admin.org, "live")
    for hours_ago in (100, 101, 101):
        hour = (int(now().timestamp()) // HOUR - hours_ago) * HOUR
        call = hour, "chat.sendMessage", "OK", False
        tally.add(call, 0 if call in tally.calls else 1)
        tally.add_tokens(call, 120, 7)
    await store.spill([tally, tally])
    await store.add("batch", list((await store.take_spilled()).values()))
    await roll_up(server.runtime.database, admin.org, DAYS)
    await server.runtime.database[USAGE].delete_many({})

    since = (now() - timedelta(days=DAYS)).isoformat()
    (key,) = (await admin.call("usage.topKeys", since=since))["items"]
    summary = await admin.call("usage.summary", since=since, interval="day")
    assert [(each["promptTokens"], each["completionTokens"]) for each in (key, summary)] == [(720, 42)] * 2
