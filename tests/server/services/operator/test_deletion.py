import asyncio
from datetime import timedelta

import pytest
from pydantic import BaseModel

from schemas.base import format_time
from server.auth import key_format
from server.rpc.declare.router import collect
from server.services.operator.deletion import REMOVERS
from server.services.operator.holdings import HOLDINGS
from server.store import deletions
from server.store.ids import now
from tenantrpc import Context, Router
from tests.support import metered
from tests.support.chat import new_chat
from tests.support.people import (
    BEHIND_PROXY,
    PASSWORD,
    invite,
    join,
    new_email,
    portal_link,
    token_of,
    visitor,
)
from tests.support.streams import subscribe
from tests.support.tenants import NOTE, STILL_TO_BILL, documents, ids_of, make_later_passes, purged, traces
from tests.support.waiting import eventually


class Note(BaseModel):
    id: str


@pytest.fixture(autouse=True)
def eager_purges(monkeypatch):
    monkeypatch.setattr("server.jobs.runner._POLL_SECONDS_WITHOUT_APP_JOBS", 0.1)


async def test_nothing_of_the_tenant_is_left_and_the_neighbours_lose_nothing(filled, clock):
    admin, database = filled.admin, filled.database
    await (await join(admin, "member")).call("auth.whoami")
    await (await new_chat(admin)).send()
    await admin.call("usage.get")
    await admin.call("webhooks.create", url="https://example.com/", events=["key.expiring"])
    await admin.new_key(expiresAt=format_time(now() + timedelta(days=1)))
    await eventually(lambda: database["webhook_deliveries"].find_one())
    ids = await ids_of(database, admin.org)
    # A server empties these by itself. The command's test has the first two, and an import's the last two.
    passing = {"parked_usage", "sweeps", "webhook_outbox", "webhook_rechecks", "key_imports", "staged_keys"}
    passing.add("sizes")
    assert (
        await traces(database, ids) - passing
        == {each.collection for each in HOLDINGS} - passing - STILL_TO_BILL
    )
    others = [
        (name, row)
        for name, row in await documents(database)
        if not any(map(str(row).__contains__, {*ids, filled.operator.id})) and name != "accounts"
    ]

    assert await filled.operator.call("orgs.delete", id=admin.org) == {"deleted": True}
    await make_later_passes(database, clock)

    assert await traces(database, ids) == STILL_TO_BILL
    kept = str([row for name, row in await documents(database) if name in STILL_TO_BILL])
    assert [each for each in ("Example", NOTE, "parcels", *ids) if each in kept] == [admin.org]
    left = await documents(database)
    assert [each for each in others if each not in left] == []
    assert await filled.neighbour.outcome("parcels.list") == "OK"
    [event] = (await filled.operator.call("audit.list", targetId=admin.org))["items"]
    assert (event["action"], event["organizationId"], event["targetName"], event["actor"]["id"]) == (
        "organization.deleted",
        None,
        "Example",
        filled.operator.id,
    )


async def test_every_way_in_ends_at_once_on_every_server_before_any_row_is_purged(
    serve, cleared_mongo_url, clock, monkeypatch
):
    may_purge = asyncio.Event()

    async def advance_later(*arguments):
        await may_purge.wait()
        await deletions.advance_purge(*arguments)

    # The rows stay for as long as the test looks at them.
    monkeypatch.setattr("server.services.operator.jobs.advance_purge", advance_later)
    options = {"mongo_url": cleared_mongo_url, "procedures": metered.__file__, **BEHIND_PROXY}
    one, two = await serve(**options), await serve(**options)
    database, operator = one.runtime.database, await one.new_operator()
    admin = (await operator.new_tenant(externalId="customer-1042")).but(url=two.url)
    neighbour, email = (await one.new_organization()).but(url=two.url), new_email()
    shared_there = await join(neighbour, email=email)
    shared_here, alone, link = await join(admin, email=email), await join(admin), await invite(admin)
    used, unused = [token_of(await portal_link(operator, admin)) for _ in range(2)]
    through_portal = visitor(admin)
    await through_portal.call("session.usePortalLink", token=used)
    streams = [await subscribe(each, "work.stream", {"seconds": 600}) for each in (admin, alone)]

    await operator.call("orgs.delete", id=admin.org)

    assert await admin.outcome() == "AUTH_INVALID_KEY"
    assert await operator.acting_in(admin).but(url=two.url).outcome() == "ORG_MISMATCH"
    assert [await each.outcome() for each in (shared_here, alone, through_portal)] == [
        "AUTH_SESSION_EXPIRED"
    ] * 3
    assert await visitor(admin).outcome("session.usePortalLink", token=unused) == "NOT_FOUND"
    assert [(await each.finish()).outcome for each in streams] == ["AUTH_INVALID_KEY", "AUTH_SESSION_EXPIRED"]
    accepting = visitor(admin).outcome("session.acceptInvite", token=token_of(link), password=PASSWORD)
    assert [await accepting, await alone.login_outcome()] == ["AUTH_INVALID_CREDENTIALS"] * 2
    assert await alone.outcome("session.logout") == "OK"
    assert await shared_there.organizations() == [neighbour.org]
    assert await shared_here.login_outcome() == "OK"
    assert await operator.outcome("orgs.get", id=admin.org) == "NOT_FOUND"
    again = await operator.new_tenant(externalId="customer-1042")
    assert again.org != admin.org
    assert await database["members"].count_documents({"organization_id": admin.org}) == 5

    may_purge.set()
    await purged(database)
    assert await database["accounts"].distinct("email") == [email]
    assert await (await shared_here.signed_in_again()).organizations() == [neighbour.org]
    assert [await each.outcome() for each in (shared_there, again)] == ["OK", "OK"]


async def test_what_is_written_after_the_first_pass_goes_too(serve, cleared_mongo_url, clock):
    server = await serve(mongo_url=cleared_mongo_url)
    database, operator = server.runtime.database, await server.new_operator()
    admin = await operator.tenant_on(quota={"max": 100, "period": "month"})
    key = await admin.new_key()
    ids = await ids_of(database, admin.org)
    late, has_begun, may_end = Router("late"), asyncio.Event(), asyncio.Event()

    @late.mutation("write", scope=None)
    async def write(ctx: Context) -> None:
        has_begun.set()
        await may_end.wait()
        await ctx.spend(1)
        await ctx.collection("notes", Note).insert({})

    other = await serve(mongo_url=cleared_mongo_url, routes=collect([late]))
    call = asyncio.create_task(key.but(url=other.url).call("late.write"))
    await has_begun.wait()
    await operator.call("orgs.delete", id=admin.org)
    await purged(database)
    may_end.set()
    await call
    await other.stop()
    written_late = {"own_records", "usage", "key_usage", "billing", "checkpoints", "counters"}
    assert written_late <= await traces(database, ids)

    await make_later_passes(database, clock)
    # The server still has this key in its cache, and would count a wrong secret against it.
    guess = admin.key[:-46] + "0" * 40
    assert await admin.but(key=guess + key_format.checksum(guess)).outcome() == "AUTH_INVALID_KEY"
    await server.runtime.usage.flush(admin.org)
    await server.runtime.billing.flush()
    assert await traces(database, ids) == STILL_TO_BILL


async def test_neither_an_endless_purge_nor_a_failing_one_holds_up_another(
    serve, cleared_mongo_url, monkeypatch
):
    server = await serve(mongo_url=cleared_mongo_url)
    database, operator = server.runtime.database, await server.new_operator()
    endless, failing, small = [(await server.new_organization()).org for _ in range(3)]

    async def remove(_, __, tenant):
        if tenant["organization_id"] == failing:
            raise RuntimeError
        await asyncio.sleep(0.01)
        return tenant["organization_id"] == endless

    monkeypatch.setitem(REMOVERS, "own_records", remove)
    monkeypatch.setattr(deletions, "_TIME_SLICE_SECONDS", 0.05)
    for each in (endless, failing, small):
        await operator.call("orgs.delete", id=each)

    async def only_those_are_left():
        return set(await database["sweeps"].distinct("organization_id", {"passes": 0})) == {endless, failing}

    await eventually(only_those_are_left)
    assert not await database["keys"].count_documents({"organization_id": small})


async def test_a_repeat_is_harmless_and_an_unknown_id_is_refused(serve, cleared_mongo_url):
    server = await serve(mongo_url=cleared_mongo_url)
    operator, admin = await server.new_operator(), await server.new_organization()
    together = await asyncio.gather(*(operator.outcome("orgs.delete", id=admin.org) for _ in range(3)))
    assert [*together, await operator.outcome("orgs.delete", id=admin.org)] == ["OK"] * 4
    for wrong in ("org_unknown", "operator", "org_"):
        assert await operator.outcome("orgs.delete", id=wrong) == "NOT_FOUND"
    assert len((await operator.call("audit.list", action="organization.deleted"))["items"]) == 1
