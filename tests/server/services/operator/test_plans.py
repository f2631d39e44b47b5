import asyncio
from collections import Counter

import pytest

from tests.support.api import rpc
from tests.support.chat import new_chat
from tests.support.people import join
from tests.support.streams import subscribe
from tests.support.waiting import eventually

HOUR = 3_600_000


def monthly(most, **more):
    return {"max": most, "period": "month", **more}


async def passing(client, name="work.one", most=20):
    """How many calls pass before the first refusal."""
    for passed in range(most):
        if await client.outcome(name) != "OK":
            return passed
    return most


async def left_of(admin, key):
    return [
        each["remaining"] for each in (await admin.call("apiKeys.allowances", ids=[key.id]))[0]["windows"]
    ]


async def test_a_call_is_charged_to_key_owner_and_plan_or_to_none(operator):
    admin = await operator.tenant_on(quota=monthly(12))
    owner = await admin.new_member(limits={"windows": [{"max": 8, "timeWindow": HOUR}]})
    first, second = [await admin.new_key(ownerId=owner, rateLimitMax=6) for _ in range(2)]
    third = await admin.new_key(rateLimitMax=6)

    for key, passes, holder, limit in [
        (first, 6, "key", 6),
        (second, 2, "owner", 8),
        (third, 4, "organization", 12),
    ]:
        headers = (await key.post(rpc("work.one"))).headers
        assert (headers["X-RateLimit-Limit"], headers["X-RateLimit-Remaining"]) == (
            str(limit),
            str(passes - 1),
        )
        assert await passing(key) == passes - 1
        refused = await key.refused("work.one")
        assert (refused.status, refused.data["limitedBy"], refused.data["limit"]) == (429, holder, limit)
        assert int(refused.headers["Retry-After"]) == refused.data["retryAfterSeconds"] > 0
        assert await left_of(admin, key) == [6 - passes]
    assert await operator.billed(admin) == 12


@pytest.mark.parametrize(
    ("limits", "reason"),
    [
        ({"quota": monthly(3)}, "QUOTA_EXCEEDED"),
        ({"quota": {"max": 3, "period": "lifetime"}}, "QUOTA_EXCEEDED"),
        ({"windows": [{"max": 3, "timeWindow": HOUR}]}, "RATE_LIMIT_EXCEEDED"),
        ({"prepaid": True}, "CREDITS_EXHAUSTED"),
    ],
)
async def test_with_nothing_left_a_tenant_manages_everything_and_refills_nothing(operator, limits, reason):
    admin = await operator.tenant_on(**limits)
    await operator.grant(admin, 3)
    assert await passing(admin) == 3

    person = await (await join(admin)).signed_in_again()
    await admin.call("apiKeys.resetLimits", id=admin.id)
    await admin.call("organization.update", maxKeys=10**6, monthlyMessageLimit=None)
    assert await admin.outcome("organization.update", plan=None) == "INVALID_INPUT"
    fresh = await person.new_key(rateLimitEnabled=False)
    fresh = admin.but(key=(await admin.call("apiKeys.rotate", id=fresh.id))["key"], id=fresh.id)
    owned = await admin.new_key(ownerId=await admin.new_member(limits={"quota": monthly(100)}))
    for caller in (admin, person, fresh, owned, await admin.new_key(environment="test")):
        assert await caller.outcome("work.one") == reason
    assert (await (await subscribe(fresh, "work.stream")).finish()).outcome == reason
    assert (await admin.call("apiKeys.verify", key=fresh.key))["reason"] == reason
    assert (await fresh.request("GET", "/auth/verify")).status == 429

    for name in (
        "usage.get",
        "audit.list",
        "members.list",
        "apiKeys.list",
        "organization.allowance",
        "work.help",
    ):
        assert [await admin.outcome(name), await person.outcome(name)] == ["OK", "OK"], name
    await admin.call("apiKeys.revoke", id=fresh.id)
    assert await operator.billed(admin) == 3


async def test_a_member_gains_nothing_by_sibling_keys_or_a_sign_in(admin):
    person = await join(admin, role="member")
    await admin.call("members.update", id=person.id, limits={"quota": monthly(4)})
    key = admin.but(key=(await person.call("apiKeys.create", name="Mine", scopes=["keys:write"]))["key"])
    assert [await person.outcome("work.one"), await passing(key)] == ["OK", 3]
    for caller in (person, await key.new_key(), await key.new_key(environment="test")):
        assert (await caller.refused("work.one")).data["limitedBy"] == "owner"
    assert await person.outcome("members.update", id=person.id, limits=None) == "SCOPE_MISSING"
    assert [each["remaining"] for each in (await person.call("organization.allowance"))["ownerWindows"]] == [
        0
    ]

    raised = await admin.call("members.update", id=person.id, limits={"quota": monthly(6)})
    assert raised["limits"] == {"windows": [], "quota": monthly(6, appliesTo=None)}
    assert await passing(key) == 2
    assert (await admin.call("members.update", id=person.id, name="Renamed"))["limits"] == raised["limits"]
    assert (await admin.call("members.update", id=person.id, limits={}))["limits"] is None
    assert await passing(key) == 20


async def test_a_change_of_plan_or_to_a_plan_keeps_the_count(operator):
    free, daily = (
        await operator.new_plan(quota=monthly(2)),
        await operator.new_plan(quota={"max": 7, "period": "day"}),
    )
    admin = await operator.new_tenant(plan=free)
    assert await passing(admin) == 2
    await operator.call("plans.set", id=free, limits={"quota": monthly(3)})
    assert await passing(admin) == 1
    await operator.call("orgs.update", id=admin.org, limits={"quota": monthly(5)})
    assert await passing(admin) == 2
    await operator.call("orgs.update", id=admin.org, plan=daily, limits=None)
    assert await passing(admin) == 2
    await operator.call("orgs.update", id=admin.org, limits={"quota": None})
    assert await passing(admin) == 20
    await operator.call("orgs.update", id=admin.org, plan=free, limits=None)
    assert await passing(admin) == 0


async def test_a_quota_refills_with_the_month(operator, clock):
    admin = await operator.tenant_on(quota=monthly(2))
    assert await passing(admin) == 2
    clock.shift((await admin.refused("work.one")).data["retryAfterSeconds"])
    assert await passing(admin) == 2


async def test_a_verification_charges_the_plan_once(operator):
    admin = await operator.tenant_on(quota=monthly(10))
    key = await admin.new_key()
    remaining = [
        (await admin.call("apiKeys.verify", key=key.key, cost=cost))["remaining"] for cost in (1, 3, 0)
    ]
    assert (remaining, await operator.billed(admin)) == ([9, 6, 6], 4)


async def test_applies_to_must_name_something_that_is_metered(operator, admin):
    for target in ("wrok", "apiKeys", "work.help"):
        limits = {"windows": [{"max": 1, "timeWindow": HOUR, "appliesTo": target}]}
        for refused in (
            await operator.refused("plans.set", id="typo", limits=limits),
            await operator.refused("orgs.update", id=admin.org, limits=limits),
            await admin.refused("members.create", name="Typo", limits=limits),
        ):
            assert refused.paths == [["limits", "windows", 0, "appliesTo"]]
    await operator.call("orgs.update", id=admin.org, limits={"quota": monthly(5, appliesTo="mutation")})
    assert [await passing(admin, "work.five"), await passing(admin)] == [1, 20]


async def test_caps_on_keys_and_members_are_the_lower_of_plan_and_setting(operator):
    admin = await operator.tenant_on(maxKeys=3, maxMembers=2)
    await admin.call("organization.update", maxKeys=1)
    assert "raise maxKeys" in (await admin.refused("apiKeys.create", name="More")).message
    await admin.call("organization.update", maxKeys=100)
    keys = await asyncio.gather(*(admin.outcome("apiKeys.create", name="More") for _ in range(5)))
    members = await asyncio.gather(*(admin.outcome("members.create", name="More") for _ in range(5)))
    assert Counter(keys + members) == {"OK": 4, "KEY_LIMIT_REACHED": 3, "MEMBER_LIMIT_REACHED": 3}
    assert (
        await admin.outcome("apiKeys.import", keys=[{"name": "Old", "hash": "5e" * 32}])
        == "KEY_LIMIT_REACHED"
    )
    left = await admin.call("organization.allowance")
    assert (left["keyCount"], left["memberCount"], left["limits"]["maxKeys"]) == (3, 2, 3)


async def test_a_plans_messages_count_both_environments_over_two_servers(serve, mongo_url):
    servers = [await serve(mongo_url=mongo_url) for _ in range(2)]
    admin = await (await servers[0].new_operator()).tenant_on(monthlyMessageLimit=5)
    await admin.call("organization.update", monthlyMessageLimit=1000)
    tester = await admin.new_key(role="admin", scopes=["*"], environment="test")
    chats = [await new_chat(admin), (await new_chat(tester)).through(servers[1])]
    assert Counter(await asyncio.gather(*(chat.outcome() for chat in chats * 6))) == {
        "OK": 5,
        "QUOTA_EXCEEDED": 7,
    }
    assert (await chats[0].refused()).data["limitedBy"] == "organization"
    assert (await admin.call("organization.allowance"))["messageCount"] == 5


async def test_a_plan_bounds_the_apps_scopes_and_locks_no_key_in_place(operator):
    admin = await operator.tenant_on(scopes=["work:basic"])
    key = await admin.new_key(scopes=["work:premium", "work:basic", "chat"])
    for caller in (admin, key):
        assert "plan" in (await caller.refused("work.premium")).message
        assert (await caller.request("GET", "/auth/verify?scope=work:premium")).status == 403
        shown = (await caller.request("GET", "/auth/verify")).headers["X-Key-Scopes"].split()
        assert {"work:basic", "chat"} == set(shown) & {"work:basic", "chat", "work:premium", "*"}
    await admin.call("apiKeys.rotate", id=key.id)
    await admin.call("apiKeys.rotate", id=admin.id)
    assert await operator.outcome("plans.set", id="wrong", limits={"scopes": ["chat"]}) == "INVALID_INPUT"
    await operator.call("orgs.update", id=admin.org, limits={"scopes": None})
    assert await key.outcome("work.premium") == "OK"


async def test_concurrent_calls_are_capped_and_a_refused_one_costs_nothing(operator):
    admin = await operator.tenant_on(maxConcurrentCalls=2, quota=monthly(100))
    streams = [await subscribe(admin, "work.stream", {"seconds": 600}) for _ in range(2)]
    for stream in streams:
        await stream.next()
    refused = await admin.refused("work.one")
    assert (refused.status, refused.reason) == (429, "TOO_MANY_CONCURRENT_CALLS")
    assert (refused.data["retryStrategy"], refused.data["limitedBy"]) == ("backoff", "organization")
    assert (await admin.call("organization.allowance"))["windows"][0]["remaining"] == 100 - 2 * 12

    streams[0].drop()
    await eventually(lambda: passing(admin, most=1))
    lines = {"trpc-accept": "application/jsonl"}
    batch = await admin.request("GET", "/trpc/work.one,work.one,work.one?batch=1", headers=lines)
    assert (await batch.text()).count('"result"') == 3
    streams[1].drop()


async def test_an_organization_with_no_plan_has_no_limit(admin):
    left = await admin.call("organization.allowance")
    assert (left["plan"], left["windows"], left["credits"], left["keyCount"]) == (None, [], None, None)
    assert await admin.call("work.one") is None


async def test_a_refill_restores_the_windows_and_the_quota_but_not_the_credits(operator):
    limits = {"quota": {"max": 6, "period": "lifetime"}, "windows": [{"max": 7, "timeWindow": 3_600_000}]}
    admin = await operator.tenant_on(**limits, prepaid=True)
    await operator.grant(admin, 100)
    for _ in range(2):
        assert [await admin.outcome("work.five") for _ in range(2)] == ["OK", "QUOTA_EXCEEDED"]
        refilled = await operator.call("orgs.resetLimits", id=admin.org)
    assert (refilled["credits"], await operator.billed(admin)) == (90, 10)


async def test_a_plans_metadata_stays_and_is_the_operators_alone(operator):
    plan, prices = await operator.new_plan(), {"price.$usd": "0.002"}
    await operator.call("plans.set", id=plan, limits={}, metadata=prices)
    admin = await operator.new_tenant(plan=plan)
    assert (await operator.call("plans.set", id=plan, limits={"maxKeys": 3}))["metadata"] == prices
    seen = [await admin.call(each) for each in ("organization.allowance", "audit.list", "usage.statement")]
    assert "0.002" not in str(seen)
