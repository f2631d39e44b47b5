import asyncio

from server.auth.records import KEYS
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
    assert [await inside.outcome("apiKeys.list"), await admin.outcome()] == ["OK", "ORG_SUSPENDED"]
    assert await (await inside.new_key()).outcome() == "ORG_SUSPENDED"


async def test_a_scope_allows_what_it_names_and_no_more(server, operator, admin):
    async def allowed(*scopes):
        """Return what is not refused for its scope. A call with bad params has passed that check."""
        staff = await server.new_operator(scopes=scopes)
        inside = staff.acting_in(admin)
        names = (await operator.call("console.me"))["procedures"]
        outcomes = {name: await staff.outcome(name, unknown=1) for name in names}
        passed = {name for name in names if outcomes[name] != "SCOPE_MISSING"}
        assert passed == set((await staff.call("console.me"))["procedures"])
        replies = {
            "read": await inside.post(rpc("auth.whoami")),
            "write": await inside.post(rpc("apiKeys.create", {"name": "Theirs"})),
            "proxy": await inside.request("GET", "/auth/verify"),
            "export": await staff.request("GET", f"/operator/export/{admin.org}"),
        }
        # Being stored as disabled is what makes a release that knows no scopes refuse it.
        assert not (await server.runtime.database[KEYS].find_one({"_id": staff.id}))["enabled"]
        passed |= {
            name for name, reply in replies.items() if reply.ok and "SCOPE_MISSING" not in await reply.text()
        }
        return passed - {"console.me", "rpc.discover"}

    assert await allowed("plans:read") == {"plans.list"}
    assert await allowed("plans:write", "webhooks:write") == {"plans.list", "plans.set", "plans.delete"}
    ways_in = {"orgs.create", "orgs.portalLink", "orgs.delete", "write", "proxy"}
    managing = await allowed("orgs:write")
    assert "orgs.update" in managing and not managing & {*ways_in, "read", "export"}
    assert await allowed("orgs:write", "tenant-data:write") == managing | ways_in | {"read"}
    assert await allowed("tenant-data:read") == {"read"}
    assert await allowed("tenant-data:export") == {"export"}
    assert "webhooks.create" in await allowed("webhooks:write", "audit:read", "tenant-data:read")


async def test_only_an_operator_chooses_its_environment(operator, admin):
    inside, on_test = operator.acting_in(admin), {"X-Environment": "test"}
    sandbox = await admin.new_key(role="admin", scopes=["*"], environment="test")
    once = {"Idempotency-Key": "the same"}
    test, again, live = [
        (await inside.call("persona.create", name="Ada", headers=once | each))["id"]
        for each in (on_test, on_test, {"X-Environment": "live"})
    ]
    assert test == again != live
    for header in ("test", "live", "staging"):
        for client, own in [(sandbox, test), (admin, live), (await admin.new_token(), live)]:
            listed = await client.call("persona.list", headers={"X-Environment": header})
            assert [each for each in (test, live) if each in str(listed)] == [own]
    assert (
        await inside.outcome("apiKeys.create", name="A", environment="live", headers=on_test)
        == "CEILING_EXCEEDED"
    )
    for client, name, header, reason in [
        (inside, "members.list", "test", "SCOPE_MISSING"),
        (inside, "auth.whoami", "staging", "INVALID_REQUEST"),
        (operator, "orgs.list", "test", "INVALID_REQUEST"),
    ]:
        refusal = await client.refused(name, headers={"X-Environment": header})
        assert refusal.reason == reason and "X-Environment" in refusal.message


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
