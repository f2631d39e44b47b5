import asyncio
from datetime import UTC, datetime

import pytest
import time_machine

from server.services.operator import reports
from server.usage import billing
from tests.support import metered
from tests.support.waiting import eventually


@pytest.fixture
async def server(serve, cleared_mongo_url):
    return await serve(mongo_url=cleared_mongo_url, procedures=metered.__file__)


async def all_pages(operator, **params):
    items, cursor = [], None
    while True:
        page = await operator.call("usage.get", **params, cursor=cursor)
        items += page["items"]
        if not (cursor := page["nextCursor"]):
            return items


async def test_units_are_summed_by_bucket_and_paged_without_gap_or_repeat(server, operator, monkeypatch):
    first, second = [await server.new_organization() for _ in range(2)]
    tester = await first.new_key(environment="test", rateLimitMax=5)
    for moment in ((1, 31, 22), (1, 31, 23), (2, 1, 0), (2, 3, 5)):
        with time_machine.travel(datetime(2090, *moment, 30, tzinfo=UTC), tick=False):
            await first.call("work.one", units=2)
            await second.call("work.five")
    with time_machine.travel(datetime(2090, 2, 3, 5, 30, tzinfo=UTC), tick=False):
        assert [await tester.outcome("work.five") for _ in range(2)] == ["OK", "RATE_LIMIT_EXCEEDED"]
    span = {"since": "2090-01-15T00:00:00Z", "until": "2090-03-01T00:00:00Z"}

    def rows(items, *names):
        return [tuple(item[name] for name in (*names, "count", "refused", "units")) for item in items]

    assert rows(await all_pages(operator, **span, interval="month"), "start", "organizationId") == [
        ("2090-01-01T00:00:00.000Z", first.org, 2, 0, 6),
        ("2090-01-01T00:00:00.000Z", second.org, 2, 0, 10),
        ("2090-02-01T00:00:00.000Z", first.org, 4, 1, 11),
        ("2090-02-01T00:00:00.000Z", second.org, 2, 0, 10),
    ]
    assert rows(await all_pages(operator, **span, interval="day", groupBy=[]), "organizationId") == [
        (None, 4, 0, 16),
        (None, 2, 0, 8),
        (None, 4, 1, 13),
    ]
    apart = {
        "groupBy": ["environment", "procedure"],
        "organizationId": first.org,
        "since": "2090-02-01T00:00:00Z",
    }
    assert rows(await all_pages(operator, **span | apart, interval="month"), "procedure", "environment") == [
        ("work.five", "test", 2, 1, 5),
        ("work.one", "live", 2, 0, 6),
    ]

    for interval in ("hour", "day", "month"):
        for group_by in (["organization"], [], ["procedure", "organization", "environment"]):
            params = span | {"interval": interval, "groupBy": group_by}
            whole = await all_pages(operator, **params)
            with monkeypatch.context() as patch:
                patch.setattr(reports, "_DOCUMENTS_A_PAGE", 2)
                assert [await all_pages(operator, **params, limit=limit) for limit in (1, 3)] == [whole] * 2


@pytest.mark.parametrize("cursor", ["nonsense", "e30=", "WzFd", "eyJzdGFydCI6MWUzMH0=", "é"])
async def test_a_wrong_cursor_is_named(operator, cursor):
    assert (await operator.refused("usage.get", cursor=cursor)).paths == [["cursor"]]


async def test_a_batch_whose_answer_was_lost_counts_once(server, operator, admin, monkeypatch):
    write = billing.write_once

    async def answer_is_lost(collection, writes):
        await write(collection, writes)
        if writes:
            raise ConnectionError

    with monkeypatch.context() as patch:
        patch.setattr(billing, "write_once", answer_is_lost)
        await admin.call("work.five")
        with pytest.raises(ConnectionError):
            await server.runtime.billing.flush()
        await admin.call("work.one")
    assert await operator.billed(admin) == 6


async def test_an_absurd_total_holds_up_nobodys_bill(server, operator, admin, stranger):
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    await admin.call("auth.whoami")
    assert await operator.billed(admin) == 1
    await server.runtime.database[billing.BILLING].update_many({}, {"$set": {"units": 2**63 - 10**11}})
    await admin.call("apiKeys.verify", key=admin.key, cost=10**12)
    await stranger.call("work.five")
    assert (await operator.billed(admin), await operator.billed(stranger)) == (2**53 - 1, 5)


async def test_a_lone_server_stores_the_totals_of_many_organizations_unasked(serve, monkeypatch):
    monkeypatch.setattr(billing, "_BATCH_SIZE", 2)
    lone = await serve(procedures=metered.__file__)
    tenants = [await lone.new_organization() for _ in range(5)]
    await asyncio.gather(*(tenant.call("work.five") for tenant in tenants))

    async def is_stored():
        billed = {"organization_id": {"$in": [tenant.org for tenant in tenants]}, "units": 5}
        return await lone.runtime.database[billing.BILLING].count_documents(billed) == 5

    await eventually(is_stored)
