import asyncio
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from schemas.base import format_time
from server.services.statements.closing import CLOSING
from server.store.ids import now
from tests.support import metered
from tests.support.people import BEHIND_PROXY, join
from tests.support.streams import subscribe
from tests.support.tenants import purged
from tests.support.waiting import eventually

APP = {"procedures": metered.__file__, "webhook_allow_networks": "127.0.0.0/8", **BEHIND_PROXY}


def at(month, day, hour=0, minute=0):
    return datetime(2091, month, day, hour, minute, tzinfo=UTC)


def quota(most, overage="bill", **others):
    return {"max": most, "period": "month", "overage": overage, **others}


def kinds(statement):
    """Each line's plan, and its included, overage and credit units."""
    rows = [
        (line["plan"], line["includedUnits"], line["overageUnits"], line["creditUnits"])
        for line in statement["lines"]
    ]
    assert [sum(row[1:]) for row in rows] == [line["units"] for line in statement["lines"]]
    return rows


def span(statement):
    return tuple(datetime.fromisoformat(statement[name]) for name in ("start", "end"))


@pytest.fixture
async def server(serve, cleared_mongo_url, clock):
    clock.move_to(at(1, 20, 9, 30))
    return await serve(mongo_url=cleared_mongo_url, **APP)


async def statement(operator, tenant, moment=None):
    return await operator.call("statements.get", organizationId=tenant.org, at=moment and format_time(moment))


async def final(server, operator, tenant, moment):
    await server.runtime.jobs.wake(CLOSING)

    async def if_final():
        return (found := await statement(operator, tenant, moment))["final"] and found

    return await eventually(if_final)


@pytest.mark.parametrize("store", ["memory", "mongodb", "redis"])
async def test_units_add_up_through_changes_of_plan_and_across_a_periods_end(
    request, serve, cleared_mongo_url, clock, store
):
    clock.move_to(at(2, 10))
    options = APP | {"mongo_url": cleared_mongo_url}
    if store == "redis":
        options["redis_url"] = request.getfixturevalue("redis_url")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("server.settings.Settings.has_peers", store != "memory")
        servers = [await serve(**options) for _ in range(1 if store == "memory" else 2)]
    operator = await servers[0].new_operator()
    small, large = (
        await operator.new_plan(quota=quota(30)),
        await operator.new_plan(quota=quota(50, "credits")),
    )
    admin = await operator.new_tenant(plan=small, billingAnchor="2090-12-31T06:00:00Z")
    await operator.grant(admin, 25)

    async def rush(calls):
        callers = [admin.but(url=servers[n % len(servers)].url) for n in range(calls)]
        outcomes = Counter(await asyncio.gather(*(each.outcome("work.five") for each in callers)))
        await asyncio.gather(*(each.runtime.billing.flush() for each in servers))
        return outcomes

    assert await admin.outcome("work.one") == "OK"
    assert await rush(10) == {"OK": 10}
    clock.move_to(at(2, 14))
    # Overage stays overage, so the larger plan has 20 left to include.
    await operator.call("orgs.update", id=admin.org, plan=large)
    assert await rush(12) == {"OK": 9, "CREDITS_EXHAUSTED": 3}
    clock.move_to(at(2, 28, 5, 59))
    await operator.call("orgs.update", id=admin.org, plan=small)
    assert await rush(2) == {"OK": 2}
    stream = await subscribe(admin, "work.stream", {"seconds": 60})
    await stream.next()
    clock.move_to(at(2, 28, 6))
    stream.drop()
    assert await rush(7) == {"OK": 7}
    assert not (await statement(operator, admin, at(2, 1)))["final"]

    clock.move_to(at(2, 28, 6, 1))
    february = await final(servers[0], operator, admin, at(2, 1))
    assert span(february) == (at(1, 31, 6), at(2, 28, 6))
    assert kinds(february) == [(small, 30, 21, 0), (large, 20, 0, 25), (small, 0, 20, 0)]
    changes = [at(2, 10), at(2, 14), at(2, 28, 5, 59), at(2, 28, 6)]
    assert [line["from"] for line in february["lines"]] == [format_time(each) for each in changes[:-1]]
    assert [line["until"] for line in february["lines"]] == [format_time(each) for each in changes[1:]]

    async def has_the_streams_cost():
        return kinds(await statement(operator, admin)) == [(small, 30, 7, 0)]

    await eventually(has_the_streams_cost)
    march = await statement(operator, admin)
    assert (span(march), march["final"]) == ((at(2, 28, 6), at(3, 31, 6)), False)
    assert await operator.balance(admin) == 0
    await asyncio.gather(*(each.runtime.usage.flush(admin.org) for each in servers))
    for each in (february, march):
        own = await admin.call("usage.statement", at=each["start"])
        assert own | {"organizationId": admin.org, "externalId": None} == each
        period, units = {"since": each["start"], "until": each["end"]}, sum(n["units"] for n in each["lines"])
        billed = await operator.call("usage.get", interval="month", **period)
        assert sum(item["units"] for item in billed["items"]) == units
        assert (await admin.call("usage.get", interval="day", **period))["units"] == units


async def test_the_servers_faults_use_up_no_included_units(operator):
    for period in ("day", "month", "lifetime"):
        admin = await operator.tenant_on(quota=quota(8, "credits", period=period))
        await operator.grant(admin, 4)
        assert await admin.outcome("work.five") == "OK"
        assert await admin.outcome("work.five", fail="crash", units=1) == "INTERNAL"
        allowance = await admin.call("organization.allowance")
        assert (allowance["windows"][0]["remaining"], allowance["credits"]) == (3, 4)
        assert await admin.outcome("work.one", units=10) == "OK"
        assert kinds(await statement(operator, admin)) == [(admin.record["plan"], 8, 0, 8)]
        assert await admin.outcome("work.free") == "CREDITS_EXHAUSTED"
        # An overdraft does not stop what the quota includes.
        await operator.call("orgs.resetLimits", id=admin.org)
        assert await admin.outcome("work.five") == "OK"


async def test_what_each_kind_of_plan_states(operator):
    only_five = quota(5, appliesTo="work.five")
    for limits, expected in [
        ({}, (13, 0, 0)),
        ({"quota": quota(12, "refuse")}, (13, 0, 0)),
        ({"prepaid": True}, (0, 0, 13)),
        ({"quota": only_five}, (8, 5, 0)),
        ({"quota": only_five, "prepaid": True}, (5, 5, 3)),
    ]:
        admin = await operator.tenant_on(**limits)
        await operator.grant(admin, 100)
        outcomes = [await admin.outcome("work.five") for _ in range(2)]
        assert [*outcomes, await admin.outcome("work.one", units=2)] == ["OK"] * 3
        await operator.acting_in(admin).call("work.five")
        assert kinds(await statement(operator, admin)) == [(admin.record["plan"], *expected)], limits
        assert await operator.balance(admin) == 100 - expected[2]


async def test_overage_sends_the_quotas_notices_and_limits_nothing(operator, receiver):
    admin = await operator.tenant_on(quota=quota(10))
    await receiver.subscribe(admin, "quota.nearlyUsed", "quota.exhausted")
    await admin.call("work.one", units=7)
    await receiver.wait_for(1)
    stream = await (await subscribe(admin, "work.meter", {"units": 1})).finish()
    assert (stream.outcome, len(stream.events)) == ("OK", 30)
    await receiver.wait_for(2)
    assert receiver.types == ["quota.exhausted", "quota.nearlyUsed"]
    response = await admin.request("GET", "/trpc/work.one")
    assert (response.status, response.headers.get("X-RateLimit-Remaining")) == (200, None)
    assert (await admin.call("usage.summary"))["units"] == await operator.billed(admin) == 40


async def test_a_final_statement_never_changes_and_late_totals_go_on_the_next(
    server, operator, clock, receiver
):
    admin = await operator.tenant_on(quota=quota(3))
    plan = admin.record["plan"]
    await receiver.subscribe(admin, "statement.closed")
    await admin.call("work.five")
    await server.runtime.billing.flush()
    # As a server that is cut off from MongoDB holds them.
    async with server.runtime.billing._buffer.paused():
        await admin.call("work.one")
        clock.move_to(at(2, 1, 0, 1))
        await server.runtime.jobs.wake(CLOSING)
        [event] = await receiver.wait_for(1)
    january = await statement(operator, admin, at(1, 1))
    assert (kinds(january), january["final"]) == ([(plan, 3, 2, 0)], True)
    assert event.body["data"] | {"externalId": None} == january
    assert kinds(await statement(operator, admin)) == [(plan, 0, 1, 0)]

    clock.move_to(at(2, 20))
    await operator.call("orgs.update", id=admin.org, plan=None, billingAnchor="2091-01-15T12:00:00+01:00")
    cut_short = await final(server, operator, admin, at(2, 1))
    assert (span(cut_short), kinds(cut_short)) == ((at(2, 1), at(2, 15, 11)), [(plan, 0, 1, 0)])
    assert kinds(await statement(operator, admin)) == [(plan, 0, 0, 0), (None, 0, 0, 0)]
    assert await statement(operator, admin, at(1, 31)) == january
    before = await statement(operator, admin, datetime(2090, 12, 31, tzinfo=UTC))
    assert (before["lines"], before["end"]) == ([], january["start"])


async def test_a_deleted_organization_keeps_its_statements_for_90_days(server, operator, clock):
    plan = await operator.new_plan(quota=quota(1))
    gone, stays = [await operator.new_tenant(plan=plan, externalId=name) for name in ("gone", "stays")]
    await gone.call("work.one")
    clock.move_to(at(2, 3))
    await gone.call("work.five")
    await operator.call("orgs.delete", id=gone.org)
    await purged(server.runtime.database)
    assert await operator.billed(gone) == 0

    last = await statement(operator, gone)
    assert (kinds(last), last["final"], last["externalId"]) == ([(plan, 1, 4, 0)], True, "gone")
    assert last["lines"][0]["until"] == format_time(now())
    assert kinds(await statement(operator, gone, at(1, 5))) == [(plan, 1, 0, 0)]
    first = await operator.call("statements.list", limit=1)
    second = await operator.call("statements.list", limit=1, cursor=first["nextCursor"])
    listed = {each["organizationId"]: each for each in first["items"] + second["items"]}
    assert (listed.keys(), listed[gone.org], second["nextCursor"]) == ({gone.org, stays.org}, last, None)
    [only] = (await operator.call("statements.list", at=format_time(at(3, 1))))["items"]
    assert only["organizationId"] == stays.org
    refusal = await operator.refused("statements.get", organizationId=gone.org, at=format_time(at(3, 1)))
    assert refusal.reason == "NOT_FOUND"
    expiries = await server.runtime.database["statements"].distinct(
        "expires_at", {"organization_id": gone.org}
    )
    assert sorted(expiries) == [each + timedelta(days=90) for each in (at(2, 1), at(2, 3))]


async def test_only_a_live_admin_reads_the_statement_and_its_usage_has_the_keyless_units(operator):
    admin = await operator.new_tenant()
    person = await join(admin, "admin")
    await person.call("work.five")
    by_key = (await admin.call("usage.get", groupBy=["key"]))["items"]
    assert [(item["count"], item["units"]) for item in by_key if item["keyId"] is None] == [(0, 5)]
    assert kinds(await person.call("usage.statement")) == [(None, 5, 0, 0)]
    for settings in ({"role": "partner"}, {"role": "admin", "environment": "test"}):
        key = await admin.new_key(scopes=["usage:read"], **settings)
        assert await key.outcome("usage.statement") == "SCOPE_MISSING"


async def test_consecutive_periods_of_any_time_zone_share_no_unit(operator, clock):
    admin = await operator.new_tenant()
    for moment in (at(1, 20, 10), at(1, 31, 18), at(1, 31, 23), at(2, 1, 3), at(2, 10)):
        clock.move_to(moment)
        await admin.call("work.one")
    for zone, expected in {"Z": 3, "+01:00": 2, "+05:30": 2, "-05:00": 4}.items():
        for interval in ("hour", "day", "month"):
            units = []
            for month in (1, 2):
                since, until = (f"2091-0{each}-01T00:00:00{zone}" for each in (month, month + 1))
                found = await operator.call("usage.get", since=since, until=until, interval=interval)
                units.append(sum(item["units"] for item in found["items"]))
            assert units == [expected, 5 - expected], (zone, interval)


async def test_bad_times_are_refused(operator):
    admin = await operator.new_tenant()
    refusal = await operator.refused("orgs.update", id=admin.org, billingAnchor="2091-01-15T09:00:00+05:30")
    assert (refusal.paths, "2091-01-15T03:00:00Z" in refusal.message) == ([["billingAnchor"]], True)
    assert (await admin.refused("usage.statement", at="9999-12-31T00:00:00Z")).paths == [["at"]]
    assert (await admin.call("usage.statement", at="1970-01-01T00:00:00Z"))["lines"] == []
