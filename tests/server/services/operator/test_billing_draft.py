"""With many totals, a lone server saves them as a draft. A second one stands for a start after a crash."""

import orjson
import pytest

from server.usage import billing
from tests.support import metered
from tests.support.waiting import eventually


@pytest.fixture
async def server(serve, monkeypatch):
    monkeypatch.setattr(billing, "_DRAFTED", range(1, 100))
    monkeypatch.setattr(billing, "_DRAFT_SECONDS", 3600)
    monkeypatch.setattr(billing, "_WRITTEN_TOGETHER", 1)
    return await serve(procedures=metered.__file__)


async def draft_of(server):
    return await server.runtime.database["meta"].find_one({"_id": "billing_draft"})


async def stored_units(server, *tenants):
    hours = server.runtime.database[billing.BILLING]
    return [
        sum([hour["units"] async for hour in hours.find({"organization_id": each.org})]) for each in tenants
    ]


@pytest.fixture
async def drafted(server, admin, stranger):
    async def holds_both():
        draft = await draft_of(server)
        return draft and sum(sums[2] for sums in orjson.loads(draft["totals"])[1]) == 11

    await admin.call("work.five")
    await admin.call("work.one")
    await stranger.call("work.five")
    await eventually(holds_both)
    assert await stored_units(server, admin, stranger) == [0, 0]


async def test_a_report_includes_what_is_drafted(drafted, server, operator, admin):
    await admin.call("work.one")
    assert await operator.billed(admin) == 7


async def test_an_hour_is_written_as_soon_as_it_is_over(clock, drafted, server, admin, stranger):
    clock.shift(3600)

    async def is_written():
        return await stored_units(server, admin, stranger) == [6, 5]

    await eventually(is_written, 10)


async def test_a_stop_writes_all_and_leaves_no_draft(drafted, serve, server, admin, stranger):
    await server.stop()
    later = await serve()
    assert (await draft_of(later), await stored_units(later, admin, stranger)) == (None, [6, 5])


@pytest.mark.parametrize("half_written", [False, True])
async def test_the_next_server_bills_a_draft_once(
    drafted, serve, server, admin, stranger, monkeypatch, half_written
):
    write = billing.write_once

    async def first_answer_is_lost(collection, writes):
        await write(collection, writes)
        raise ConnectionError

    if half_written:
        monkeypatch.setattr(billing, "write_once", first_answer_is_lost)
        with pytest.raises(ConnectionError):
            await server.runtime.billing.flush()
        assert await stored_units(server, admin, stranger) == [6, 0]

    # The first server writes no more, as if it were dead.
    async with server.runtime.billing._writing:
        monkeypatch.setattr(billing, "write_once", write)
        operator = await (await serve()).new_operator()
        assert [await operator.billed(each) for each in (admin, stranger)] == [6, 5]
        assert await draft_of(server) is None
    await server.stop()
    assert [await operator.billed(each) for each in (admin, stranger)] == [6, 5]


async def test_a_server_with_peers_writes_every_second(server, serve, mongo_url):
    shared = await serve(mongo_url=mongo_url, procedures=metered.__file__)
    admin = await shared.new_organization()
    await admin.call("work.five")

    async def is_written():
        return await stored_units(shared, admin) == [5]

    await eventually(is_written)


async def test_a_deleted_organization_leaves_nothing_in_the_draft(drafted, server, operator, admin):
    await operator.call("orgs.delete", id=admin.org)
    assert admin.org not in str(await draft_of(server))
