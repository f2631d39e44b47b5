import asyncio

from server.services.operator import keys as operator_keys
from tests.support.api import rpc
from tests.support.chat import new_chat
from tests.support.people import PASSWORD, new_email, token_of, visitor


async def test_an_operator_acts_as_an_admin_and_uses_none_of_the_allowance(operator):
    admin = await operator.tenant_on(
        quota={"max": 1, "period": "day"}, prepaid=True, monthlyMessageLimit=0, scopes=[]
    )
    await admin.call("organization.update", keysMayManageKeys=False)
    inside = operator.acting_in(admin)
    assert "_operator_live_" in operator.key
    identity = await inside.call("auth.whoami")
    assert (identity["organizationId"], identity["role"], identity["keyId"]) == (
        admin.org,
        "admin",
        operator.id,
    )
    chat = await new_chat(inside)
    assert [await chat.outcome(), await inside.outcome("work.premium")] == ["OK", "OK"]
    await inside.call("work.five", units=100)
    made = await inside.new_key()

    left = await admin.call("organization.allowance")
    assert (left["windows"][0]["remaining"], left["credits"], left["messageCount"]) == (1, 0, 0)
    assert await operator.billed(admin) == 0
    assert operator.id not in str(await admin.call("usage.get"))
    (event,) = (await admin.call("audit.list", targetId=made.id))["items"]
    assert event["actor"] == {"type": "operator", "id": operator.id, "name": "Operator"}


async def test_an_operator_names_one_real_organization(operator, admin):
    inside = operator.acting_in(admin)
    assert await inside.but(org=None).outcome() == "ORG_MISSING"
    for wrong in ("org_unknown", "operator", "x" * 500):
        assert await inside.but(org=wrong).outcome("apiKeys.list") == "ORG_MISMATCH"
    assert await operator.but(org=admin.org).outcome("orgs.list") == "ORG_MISMATCH"
    assert await operator.outcome("orgs.update", id="operator", name="Mine") == "NOT_FOUND"
    assert await operator.outcome("apiKeys.list") == "METHOD_NOT_FOUND"
    assert await inside.outcome("orgs.list") == "METHOD_NOT_FOUND"
    await operator.call("orgs.update", id=admin.org, suspended=True)
    assert await inside.outcome() == "ORG_SUSPENDED"


async def test_a_tenant_cannot_see_check_or_change_an_operators_key(operator, admin):
    assert operator.id not in str(await admin.call("apiKeys.list"))
    assert await admin.outcome("apiKeys.revoke", id=operator.id) == "NOT_FOUND"
    assert await admin.outcome("apiKeys.create", name="Mine", role="operator") == "INVALID_INPUT"
    for verdict in (
        await admin.call("apiKeys.verify", key=operator.key),
        await operator.call("keys.verify", key=operator.key),
    ):
        assert (verdict["valid"], verdict["reason"], verdict["keyId"]) == (False, "AUTH_INVALID_KEY", None)
    assert operator.key not in await (await admin.post(rpc(operator.key))).text()


async def test_address_ranges_hold_on_both_routes_and_are_not_handed_down(server, admin):
    operator = await server.new_operator(allowed_ips=["203.0.113.0/24"])
    inside, office = operator.acting_in(admin), {"X-Forwarded-For": "203.0.113.9"}
    assert [await operator.outcome("orgs.list"), await inside.outcome()] == ["IP_NOT_ALLOWED"] * 2
    await operator.call("orgs.list", headers=office)
    assert (await inside.call("apiKeys.create", name="Theirs", headers=office))["allowedIps"] == []


async def test_a_revoked_key_stops_everywhere_and_so_do_its_links(serve, mongo_url):
    servers = [await serve(mongo_url=mongo_url) for _ in range(2)]
    operator, admin = await servers[0].new_operator(), await servers[0].new_organization()
    member = await admin.new_member(email=new_email())
    link = await operator.acting_in(admin).call("members.invite", id=member)

    async def outcomes():
        there = [operator.but(url=server.url) for server in servers]
        calls = [each.outcome("plans.list") for each in there] + [
            each.acting_in(admin).outcome() for each in there
        ]
        return set(await asyncio.gather(*calls))

    assert await outcomes() == {"OK"}
    await operator_keys.revoke(servers[0].runtime.database, operator.id)
    assert await outcomes() == {"AUTH_KEY_REVOKED"}
    accepting = {"token": token_of(link["url"]), "password": PASSWORD}
    assert await visitor(admin).outcome("session.acceptInvite", **accepting) == "AUTH_INVALID_CREDENTIALS"


async def test_any_tenants_key_is_verified_and_charged(operator):
    plan = await operator.new_plan(quota={"max": 5, "period": "day"})
    admin = await operator.new_tenant(plan=plan, metadata={"tier": "gold"})
    key = await admin.new_key(scopes=["files:read"])
    verdict = await operator.call("keys.verify", key=key.key, scopes=["files:read"], cost=4)
    expected = {"valid": True, "organizationId": admin.org, "plan": plan, "remaining": 1, "keyId": key.id}
    assert verdict.items() >= (expected | {"organizationMetadata": {"tier": "gold"}}).items()
    refused = await operator.call("keys.verify", key=key.key, cost=2)
    assert (refused["reason"], refused["limitedBy"], refused["organizationId"]) == (
        "QUOTA_EXCEEDED",
        "organization",
        admin.org,
    )
    assert await operator.billed(admin) == 4
    for wrong in ({"key": key.key[:-1]}, {"key": key.key, "organizationId": "org_other"}):
        verdict = await operator.call("keys.verify", **wrong)
        assert (verdict["reason"], verdict["organizationId"]) == ("AUTH_INVALID_KEY", None)
