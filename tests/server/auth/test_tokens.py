import asyncio
from datetime import datetime, timedelta

import bson
import pytest

from schemas.redaction import redact
from server.auth import key_format
from server.auth.tokens import TOKENS, new_token
from server.ratelimit.windows import Window
from server.rpc.declare.router import collect
from server.services.keys import tokens
from server.store.ids import now
from tenantrpc import Context, Router
from tenantrpc.loader.registry import load_procedures
from tests.support import payments
from tests.support.people import BEHIND_PROXY, join
from tests.support.streams import subscribe


@pytest.fixture
async def server(serve):
    return await serve(procedures=payments.__file__, max_streams_per_key=1, **BEHIND_PROXY)


async def test_a_token_stands_in_for_its_key_until_it_expires(admin, stranger, clock):
    key = await admin.new_key(scopes=["chat", "keys:read", "payments:read"], environment="test")
    made = await key.call("auth.createToken", subject="user-1")
    page = key.but(key=made["token"])
    assert datetime.fromisoformat(made["expiresAt"]) == now() + timedelta(minutes=10)
    narrowed = {"scopes": ["chat", "payments:read"], "subject": "user-1"}
    assert await page.call("auth.whoami") == await key.call("auth.whoami") | narrowed
    assert (await page.call("payments.subject"), await key.call("payments.subject")) == ("user-1", None)
    assert await page.outcome(headers={"X-API-Key": None, "Authorization": f"Bearer {page.key}"}) == "OK"
    assert await page.but(org=stranger.org).outcome() == "ORG_MISMATCH"
    assert await page.but(org=None).outcome() == "ORG_MISSING"
    clock.shift(600)
    assert (await page.refused("auth.whoami")).message == "This token has expired. Get a new one."
    assert await key.outcome("auth.createToken", ttlSeconds=3601) == "INVALID_INPUT"


async def test_a_token_is_no_wider_than_its_key(admin, clock):
    ends = now() + timedelta(minutes=1)
    persona, other = await admin.new_persona(), await admin.new_persona()
    key = await admin.new_key(personaId=persona, allowedIps=["127.0.0.1"], expiresAt=ends.isoformat())
    for scope in ("sources:read", "payments:read"):
        assert await key.outcome("auth.createToken", scopes=[scope]) == "CEILING_EXCEEDED"
    assert datetime.fromisoformat((await key.call("auth.createToken"))["expiresAt"]) == ends
    page = await key.new_token(scopes=["personas:read"])
    assert await page.outcome("persona.get", id=persona) == "OK"
    assert await page.outcome("persona.get", id=other) == "NOT_FOUND"
    assert await page.outcome("chat.listSessions") == "SCOPE_MISSING"
    assert await page.outcome(headers={"X-Forwarded-For": "10.1.2.3"}) == "IP_NOT_ALLOWED"
    assert await (await key.new_token(scopes=[])).outcome("persona.get", id=persona) == "SCOPE_MISSING"


async def test_an_admins_token_manages_nothing_and_makes_no_token(admin, operator):
    assert await admin.outcome("auth.createToken", scopes=["keys:write"]) == "CEILING_EXCEEDED"
    page = await admin.new_token(scopes=["*"])
    scopes = (await page.call("auth.whoami"))["scopes"]
    assert scopes == ["personas:read", "sources:read", "chat", "payments:read"]
    guarded = {name for name, each in load_procedures().items() if not each.public}
    let_in = {
        name for name in guarded if await page.outcome(name) not in ("SCOPE_MISSING", "SESSION_REQUIRED")
    }
    reads = {"auth.whoami", "persona.list", "persona.get", "sources.list", "sources.get"}
    assert let_in == reads | {name for name in guarded if name.startswith("chat.")}
    assert await page.but(path="/operator/rpc", org=None).outcome("orgs.list") == "AUTH_INVALID_KEY"
    assert await operator.acting_in(admin).outcome("auth.createToken") == "CEILING_EXCEEDED"
    assert await (await join(admin)).outcome("auth.createToken") == "AUTH_MISSING_KEY"


@pytest.mark.parametrize("option", ["key_only", "manages_keys"])
async def test_an_apps_procedure_for_keys_refuses_a_token(serve, option):
    services = Router("services")

    @services.query("ask", scope=None, **{option: True})
    async def ask(ctx: Context) -> None: ...

    admin = await (await serve(routes=collect([services]))).new_organization()
    outcomes = [await each.outcome("services.ask") for each in (admin, await admin.new_token())]
    assert outcomes == ["OK", "SCOPE_MISSING"]


async def test_a_token_spends_its_keys_limits_and_the_plan(operator):
    tenant = await operator.tenant_on(quota={"max": 100, "period": "month"})
    key = await tenant.new_key(rateLimitMax=4)
    pages = [await key.new_token(), await key.new_token()]
    outcomes = [await each.outcome() for each in (*pages, *pages, key)]
    assert outcomes == ["OK", "OK"] + ["RATE_LIMIT_EXCEEDED"] * 3
    assert await operator.billed(tenant) == 2


async def test_a_subject_sees_only_its_own_chats(admin):
    persona = await admin.new_persona()
    first, second = await admin.new_token(subject="first"), await admin.new_token(subject="second")
    own, others, keys = [
        await each.call("chat.createSession", personaId=persona) for each in (first, second, admin)
    ]
    later = await admin.new_token(subject="first")
    assert (await later.call("chat.listSessions"))["items"] == [own]
    assert await later.outcome("chat.sendMessage", sessionId=own["id"], message="Hello") == "OK"
    for chat in (others, keys):
        for name in ("getSession", "listMessages", "deleteSession"):
            assert await later.outcome(f"chat.{name}", sessionId=chat["id"]) == "NOT_FOUND"
        message = {"sessionId": chat["id"], "message": "Hello"}
        assert await later.outcome("chat.sendMessage", **message) == "NOT_FOUND"
        assert (await (await subscribe(later, "chat.streamMessage", message)).finish()).outcome == "NOT_FOUND"
    listed = (await admin.call("chat.listSessions"))["items"]
    assert [chat["subject"] for chat in listed] == [None, "second", "first"]


@pytest.mark.parametrize(
    ("change", "undo"),
    [
        ({"enabled": False}, {"enabled": True}),
        ({"scopes": ["chat"]}, {"scopes": ["chat", "personas:read"]}),
        ({"allowedIps": ["127.0.0.0/8"]}, {"allowedIps": None}),
    ],
)
async def test_a_token_ends_for_good_when_its_key_is_disabled_or_narrowed(admin, change, undo):
    key = await admin.new_key(role="partner", scopes=["chat", "personas:read"])
    page = await key.new_token(scopes=["chat"])
    for settings in (change, undo):
        await admin.call("apiKeys.update", id=key.id, **settings)
        assert (await page.refused("auth.whoami")).status == 401
    assert await (await key.new_token()).outcome() == "OK"


async def test_a_token_outlives_a_harmless_change_and_gains_nothing_by_it(admin):
    key = await admin.new_key(scopes=["chat"])
    page = await key.new_token()
    await admin.call("apiKeys.update", id=key.id, name="renamed", scopes=["chat", "personas:read"])
    assert (await page.call("auth.whoami"))["scopes"] == ["chat"]
    key = await admin.new_key(role="admin", scopes=["chat"])
    page = await key.new_token()
    await admin.call("apiKeys.update", id=key.id, scopes=["*"])
    assert (await page.call("auth.whoami"))["scopes"] == ["chat"]


async def test_a_token_ends_with_its_secret_and_its_owners_rights(admin):
    owner = await admin.new_member(role="partner")
    key = await admin.new_key(role="partner", ownerId=owner)
    page = await key.new_token()
    rotated = key.but(key=(await admin.call("apiKeys.rotate", id=key.id, gracePeriodSeconds=60))["key"])
    pages = [page, await key.new_token(), await rotated.new_token()]
    assert [await each.outcome() for each in pages] == ["OK"] * 3
    await admin.call("apiKeys.finishRotation", id=key.id)
    assert [await each.outcome() for each in pages] == ["AUTH_INVALID_KEY", "AUTH_INVALID_KEY", "OK"]
    await admin.call("members.update", id=owner, role="member")
    assert await pages[2].outcome() == "AUTH_KEY_EXPIRED"
    page = await rotated.new_token()
    await admin.call("members.update", id=owner, active=False)
    assert await page.outcome() == "AUTH_OWNER_INACTIVE"


async def test_each_subject_has_its_own_streams_which_end_with_the_token(admin):
    key = await admin.new_key()
    first, second = await key.new_token(subject="first"), await key.new_token(subject="second")
    streams = [await subscribe(each, "payments.watch") for each in (first, second, first)]
    assert (await streams.pop().finish()).outcome == "RATE_LIMIT_EXCEEDED"
    await admin.call("apiKeys.update", id=key.id, scopes=["chat"])
    assert [(await each.finish()).outcome for each in streams] == ["AUTH_KEY_EXPIRED"] * 2


async def test_a_stolen_database_forges_none(server, admin):
    page = await admin.new_token()
    (stored,) = await server.runtime.database[TOKENS].find({"organization_id": admin.org}).to_list(None)
    assert not [
        at for at in range(15, len(page.key) - 8) if page.key[at : at + 8].encode() in bson.encode(stored)
    ]
    body = page.key[:-7] + ("a" if page.key[-7] != "a" else "b")
    for forged in (stored["_id"], new_token("trk", "live"), body + key_format.checksum(body)):
        assert await admin.but(key=forged).outcome() == "AUTH_INVALID_KEY"
    assert redact(f"got {page.key}") == "got [redacted]"


async def test_another_service_learns_the_tokens_scopes_and_subject(admin):
    page = await admin.new_token(scopes=["orders:read"], subject="user-1")
    verdict = await admin.call("apiKeys.verify", key=page.key, scopes=["orders:read"])
    assert (verdict["valid"], verdict["subject"]) == (True, "user-1")
    verdict = await admin.call("apiKeys.verify", key=page.key, scopes=["orders:write"])
    assert verdict["reason"] == "SCOPE_MISSING"


async def test_an_organization_makes_only_so_many_tokens_a_minute(admin, stranger, clock, monkeypatch):
    monkeypatch.setattr(tokens, "_OF_AN_ORGANIZATION", (Window(2, 60, "fixed-window", None),))
    outcomes = [
        await each.outcome("auth.createToken") for each in (admin, admin, await admin.new_key(), stranger)
    ]
    assert outcomes == ["OK", "OK", "RATE_LIMIT_EXCEEDED", "OK"]


@pytest.mark.parametrize(
    ("change", "undo"),
    [
        ({"active": False}, {"active": True}),
        ({"anonymous": True}, {"anonymous": False}),
        ({"role": "member"}, {"role": "partner"}),
    ],
)
async def test_a_token_does_not_come_back_with_its_owners_rights(admin, change, undo):
    owner = await admin.new_member(role="partner")
    key = await admin.new_key(role="partner", ownerId=owner)
    page = await key.new_token()
    await admin.call("members.update", id=owner, name="A harmless change")
    assert await page.outcome() == "OK"
    for fields in (change, undo):
        await admin.call("members.update", id=owner, **fields)
    assert await page.outcome() == "AUTH_KEY_EXPIRED"
    assert await (await key.new_token()).outcome() == "OK"


async def test_a_token_cannot_choose_a_large_cost_but_a_service_can(operator):
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 1_000_000)
    page = await admin.new_token(scopes=[])
    for query in ("cost=900000", "cost=101", "cost=1&cost=101"):
        refused = await page.request("GET", f"/auth/verify?{query}")
        assert (refused.status, (await refused.json())["error"]["data"]["reason"]) == (
            403,
            "CEILING_EXCEEDED",
        )
    assert (await page.request("GET", "/auth/verify?cost=100")).status == 200
    assert (await admin.request("GET", "/auth/verify?cost=1000")).status == 200
    assert (await admin.call("apiKeys.verify", key=page.key, cost=10_000))["valid"]
    assert await operator.balance(admin) == 1_000_000 - 11_100


@pytest.mark.parametrize("counters", ["memory", "mongodb", "redis"])
@pytest.mark.parametrize("has_plan", [False, True])
async def test_a_token_spends_exactly_its_max_units(serve, mongo_url, request, counters, has_plan):
    options = {} if counters == "memory" else {"mongo_url": mongo_url}
    if counters == "redis":
        options["redis_url"] = request.getfixturevalue("redis_url")
    servers = [await serve(procedures=payments.__file__, **options) for _ in range(2 if options else 1)]
    operator = await servers[0].new_operator()
    admin = await operator.tenant_on(quota={"max": 1000, "period": "month"}) if has_plan else None
    admin = admin or await operator.new_tenant()
    key = await admin.new_key(rateLimitMax=40, rateLimitTimeWindow=3_600_000)
    page, other = await key.new_token(maxUnits=7), await key.new_token(maxUnits=7)

    calls = [
        each.but(url=server.url) for each in (page, page, key) for server in servers * (6 // len(servers))
    ]
    outcomes = await asyncio.gather(*(each.outcome("payments.make") for each in calls))
    assert (sorted(outcomes[:12]), outcomes[12:]) == (["OK"] * 7 + ["QUOTA_EXCEEDED"] * 5, ["OK"] * 6)
    refusal = (await page.refused("payments.make")).data
    assert (refusal["limitedBy"], refusal["retryStrategy"]) == ("token", "no_retry")
    assert (await admin.call("apiKeys.verify", key=page.key))["limitedBy"] == "token"
    statuses = [(await other.request("GET", f"/auth/verify?cost={cost}")).status for cost in (8, 7, 1)]
    assert statuses == [429, 200, 429]
    assert not {"X-RateLimit-Reset", "Retry-After"} & {*(await other.request("GET", "/auth/verify")).headers}
    # Two tokens were made, and what was refused cost the key nothing.
    assert (await admin.call("apiKeys.verify", key=key.key, cost=0))["remaining"] == 40 - 2 - 7 - 6 - 7


@pytest.mark.parametrize("scopes", [["*"], ["payments:read"]])
@pytest.mark.parametrize("before", [{}, {"scopes": ["payments:read"]}])
async def test_a_stream_ends_when_its_plan_loses_a_scope(operator, scopes, before):
    plan = await operator.new_plan(**before)
    key = await (await operator.new_tenant(plan=plan)).new_key(role="admin", scopes=scopes)
    streams = [await subscribe(each, "payments.watch") for each in (key, await key.new_token(subject="a"))]
    assert [await each.next() for each in streams] == ["watching"] * 2
    await operator.call("plans.set", id=plan, limits={"scopes": []})
    assert [(await each.finish()).outcome for each in streams] == ["SCOPE_MISSING"] * 2
