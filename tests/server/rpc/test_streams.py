"""Subscriptions as an operator would write them."""

import asyncio
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime, timedelta

import pytest
import time_machine
from pydantic import BaseModel

from server.rpc.declare.router import collect
from server.settings import SetupError
from tenantrpc import ApiError, Context, Router
from tests.support.api import rpc
from tests.support.chat import eventually
from tests.support.node import run_node
from tests.support.streams import subscribe


class Count(BaseModel):
    count: int


class Tick(BaseModel):
    number: int
    at: datetime = datetime(2030, 1, 31, 9, tzinfo=UTC)


class Clock:
    """`running` holds the keys whose generators have started and not yet ended."""

    def __init__(self):
        self.running = []
        self.strikes = asyncio.Event()
        router = Router("clock")

        @router.subscription("ticks", scope="chat")
        async def ticks(ctx: Context, params: Count) -> AsyncIterator[Tick]:
            for number in range(params.count):
                yield Tick(number=number)

        @router.subscription("hours", scope="chat")
        async def hours(ctx: Context) -> AsyncIterator[int]:
            self.running.append(ctx.key_id)
            try:
                yield 0
                await self.strikes.wait()
                yield 1
            finally:
                self.running.remove(ctx.key_id)

        @router.subscription("broken", scope=None, public=True)
        async def broken(ctx: Context, params: Count) -> AsyncIterator[int]:
            yield 0
            raise ApiError("NOT_FOUND") if params.count else RuntimeError("a private detail")

        @router.subscription("flood", scope="chat")
        async def flood(ctx: Context) -> AsyncIterator[str]:
            self.running.append(ctx.key_id)
            try:
                while True:
                    yield "x" * 60_000
            finally:
                self.running.remove(ctx.key_id)

        self.routes = collect([router])


@pytest.fixture
def tower():
    return Clock()


@pytest.fixture
async def server(serve, tower):
    return await serve(routes=tower.routes, max_streams_per_key=2)


async def listening(client):
    stream = await subscribe(client, "clock.hours")
    assert await stream.next() == 0
    return stream


@pytest.mark.parametrize("path", ["/api/trpc", "/trpc"])
async def test_the_stock_client(admin, path):
    assert await run_node("subscription.mjs", path, client=admin) == "passed\n"


async def test_the_wire_and_the_description(server, admin):
    response = await admin.request("GET", '/trpc/clock.ticks?input={"count":1}')
    assert await response.text() == (
        "event: connected\ndata: {}\n\n"
        'data: {"number":0,"at":"2030-01-31T09:00:00.000Z"}\n\n'
        "event: return\ndata: \n\n"
    )
    assert response.headers["X-RateLimit-Remaining"] == "999"
    assert response.headers["X-Request-ID"]
    methods = {each["name"]: each for each in server.runtime.api.document["methods"]}
    method = methods["clock.ticks"]
    assert (method["x-resumable"], methods["chat.streamMessage"]["x-resumable"]) == (False, True)
    assert (method["x-kind"], method["result"]["schema"]) == (
        "subscription",
        {"$ref": "#/components/schemas/Tick"},
    )


async def test_a_subscription_is_no_call(admin):
    error = await admin.refused("clock.ticks", count=1)
    assert (error.reason, error.headers["X-RateLimit-Remaining"]) == ("METHOD_NOT_ALLOWED", "1000")
    assert "/trpc/clock.ticks" in error.message
    assert await admin.but(key=None).outcome("clock.ticks") == "AUTH_MISSING_KEY"
    for response in [
        await admin.post([rpc("auth.whoami"), rpc("clock.hours")]),
        await admin.request("GET", "/trpc/auth.whoami,clock.hours?batch=1"),
    ]:
        passed, refused = await response.json()
        assert ("result" in passed, refused["error"]["data"]["reason"]) == (True, "METHOD_NOT_ALLOWED")


async def test_a_failure_ends_the_stream_after_the_events_before_it(admin):
    for count, reason in enumerate(["INTERNAL", "NOT_FOUND"]):
        stream = await (await subscribe(admin.but(key=None), "clock.broken", {"count": count})).finish()
        assert (stream.events, stream.outcome) == ([0], reason)
        assert "private" not in str(stream.error)


async def test_open_streams_are_capped_and_a_client_that_leaves_frees_one(admin, tower):
    other = await admin.new_key()
    streams = [await listening(other), await listening(other), await listening(admin)]
    refused = await (await subscribe(other, "clock.hours")).finish()
    assert refused.outcome == "RATE_LIMIT_EXCEEDED"
    assert refused.error["data"].keys() >= {
        "limit",
        "remaining",
        "windowSeconds",
        "resetAt",
        "retryAfterSeconds",
    }
    assert refused.response.headers["X-RateLimit-Remaining"] == "998"
    streams.pop(0).drop()
    await eventually(lambda: len(tower.running) == 2)
    streams.append(await listening(other))
    tower.strikes.set()
    assert [(await each.finish()).events for each in streams] == [[0, 1]] * 3


async def test_no_event_follows_a_loss_of_rights_on_any_server(serve, mongo_url, tower, monkeypatch):
    # With the watch asleep, only the check before each event stands in the way.
    monkeypatch.setattr("server.rpc.streams._WATCH_SECONDS", 60)
    first, second = [await serve(mongo_url=mongo_url, routes=tower.routes) for _ in range(2)]
    admin = await first.new_organization()
    persona = await admin.new_persona()
    leaving, demoted = await admin.new_member(), await admin.new_member(role="partner")
    changes = [
        ("AUTH_KEY_REVOKED", {}, "apiKeys.revoke", {}),
        ("AUTH_KEY_DISABLED", {}, "apiKeys.update", {"enabled": False}),
        ("SCOPE_MISSING", {}, "apiKeys.update", {"scopes": ["personas:read"]}),
        ("SCOPE_MISSING", {}, "apiKeys.update", {"scopes": ["chat"]}),
        ("SCOPE_MISSING", {}, "apiKeys.update", {"personaId": persona}),
        ("AUTH_OWNER_INACTIVE", {"ownerId": leaving}, "members.update", {"id": leaving, "active": False}),
        (
            "SCOPE_MISSING",
            {"ownerId": demoted, "role": "partner"},
            "members.update",
            {"id": demoted, "role": "member"},
        ),
        ("OK", {}, "apiKeys.update", {"name": "wider", "scopes": ["chat", "personas:read", "sources:read"]}),
    ]
    streams, calls = [], []
    for _, settings, method, params in changes:
        key = await admin.new_key(**settings)
        streams.append(await listening(key.but(url=second.url)))
        calls.append(admin.call(method, **{"id": key.id} | params))
    await asyncio.gather(*calls)
    tower.strikes.set()
    assert [((await each.finish()).outcome, each.events) for each in streams] == [
        (reason, [0, 1] if reason == "OK" else [0]) for reason, *_ in changes
    ]


async def test_a_silent_stream_ends_at_revocation_expiry_and_shutdown(server, admin, tower):
    revoked = await admin.new_key()
    expiring = await admin.new_key(expiresAt=(datetime.now(UTC) + timedelta(hours=1)).isoformat())
    streams = [await listening(client) for client in (revoked, expiring, admin)]
    await admin.call("apiKeys.revoke", id=revoked.id)
    assert (await streams[0].finish()).outcome == "AUTH_KEY_REVOKED"
    with time_machine.travel(time.time() + 7200):
        assert (await streams[1].finish()).outcome == "AUTH_KEY_EXPIRED"
    server.runtime.stopping.set()
    assert (await streams[2].finish()).outcome == "OVERLOADED"
    assert tower.running == []


async def test_a_client_that_stops_reading_does_not_outlast_its_key(serve, tower):
    admin = await (await serve(routes=tower.routes, max_streams_per_key=1)).new_organization()
    key = await admin.new_key(rateLimitEnabled=False)
    stream = await subscribe(key, "clock.flood")
    await eventually(lambda: tower.running)
    await asyncio.sleep(0.5)
    await admin.call("apiKeys.update", id=key.id, enabled=False)
    await eventually(lambda: not tower.running)
    await admin.call("apiKeys.update", id=key.id, enabled=True)
    # The key's one slot is free again only once the server has hung up.
    async with asyncio.timeout(60):
        while (await (await subscribe(key, "clock.ticks", {"count": 1})).finish()).outcome != "OK":
            await asyncio.sleep(0.1)
    stream.drop()


async def test_a_silent_stream_is_kept_alive_by_pings(admin, monkeypatch):
    monkeypatch.setattr("server.transports.sse._PING_SECONDS", 0.05)
    stream = await listening(admin)
    assert await stream.frame() == {"event": "ping", "data": ""}
    stream.drop()


def test_a_wrong_declaration_says_what_is_wrong():
    async def returns(ctx: Context) -> int:
        return 1

    async def untyped(ctx: Context) -> int:
        yield 1

    router = Router("wrong")
    for declare, handler, words in [
        (router.subscription, returns, "not an async function that yields"),
        (router.subscription, untyped, "type of its events"),
        (router.query, untyped, "only a subscription may"),
    ]:
        with pytest.raises(SetupError, match=words):
            declare("name", scope=None)(handler)
