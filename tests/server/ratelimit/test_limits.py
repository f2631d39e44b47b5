"""One suite for counters in memory, in MongoDB and in Redis."""

import asyncio
import math
import time
from collections import Counter
from datetime import UTC, datetime

import pytest

from tests.support.api import rpc

every_strategy = pytest.mark.parametrize(
    "strategy", ["fixed-window", "moving-window", "sliding-window-counter"]
)


@pytest.fixture(params=["memory", "mongodb", "redis"])
def counters(request, mongo_url):
    """The settings that put counters in each store."""
    if request.param == "redis":
        return {"redis_url": request.getfixturevalue("redis_url")}
    return {"mongo_url": mongo_url} if request.param == "mongodb" else {}


@pytest.fixture
async def server(serve, counters):
    return await serve(**counters)


async def left(admin, key):
    (allowance,) = await admin.call("apiKeys.allowances", ids=[key.id])
    return [window["remaining"] for window in allowance["windows"]]


@every_strategy
async def test_exactly_the_limit_passes_of_concurrent_calls(admin, strategy):
    key = await admin.new_key(rateLimitMax=25, rateLimitStrategy=strategy)
    assert Counter(await asyncio.gather(*(key.outcome() for _ in range(200)))) == {
        "OK": 25,
        "RATE_LIMIT_EXCEEDED": 175,
    }


@every_strategy
async def test_a_steady_caller_under_the_rate_is_never_refused(admin, strategy, clock):
    key = await admin.new_key(rateLimitMax=5, rateLimitTimeWindow=2000, rateLimitStrategy=strategy)
    for _ in range(30):
        assert await key.outcome() == "OK"
        clock.shift(0.6)


@every_strategy
async def test_a_refusal_has_the_documented_shape_and_its_wait_is_enough(admin, strategy, clock):
    key = await admin.new_key(rateLimitMax=2, rateLimitTimeWindow=60_000, rateLimitStrategy=strategy)
    first = await key.post(rpc("auth.whoami"))
    assert [first.headers[f"X-RateLimit-{name}"] for name in ("Limit", "Remaining")] == ["2", "1"]
    assert time.time() <= int(first.headers["X-RateLimit-Reset"]) <= time.time() + 61
    clock.shift(10.5)
    await key.call("auth.whoami")
    error = await key.refused("auth.whoami")
    assert (error.status, error.code, error.data["code"]) == (429, -32029, "TOO_MANY_REQUESTS")
    details = [error.data[name] for name in ("limit", "remaining", "windowSeconds", "retryAfterSeconds")]
    assert details == [2, 0, 60, 50]
    assert error.headers["Retry-After"] == "50"
    reset_at = datetime.fromisoformat(error.data["resetAt"]).timestamp()
    assert int(error.headers["X-RateLimit-Reset"]) == math.ceil(reset_at)
    clock.shift(49)
    assert await key.outcome() == "RATE_LIMIT_EXCEEDED"
    clock.shift(1)
    assert await key.outcome() == "OK"


@every_strategy
async def test_a_restart_does_not_refill_a_window_or_a_quota(serve, counters, server, admin, strategy, clock):
    key = await admin.new_key(
        rateLimitMax=3, rateLimitStrategy=strategy, quota={"max": 10, "period": "month"}
    )
    for _ in range(2):
        await key.call("auth.whoami")
    await server.stop()
    url = (await serve(**counters)).url
    assert await left(admin.but(url=url), key) == [1, 8]


async def test_a_restart_keeps_counters_that_fill_several_journal_entries(serve, monkeypatch):
    monkeypatch.setattr("server.ratelimit.journal._ENTRY_BYTES", 1)
    first = await serve()
    admin = await first.new_organization()
    keys = [await admin.new_key(rateLimitMax=9) for _ in range(3)]
    for key in (*keys, *keys[1:], keys[2]):
        await key.call("auth.whoami")
    await first.stop()
    admin = admin.but(url=(await serve()).url)
    assert [await left(admin, key) for key in keys] == [[8], [7], [6]]


async def test_each_call_of_a_batch_counts(admin):
    key = await admin.new_key(rateLimitMax=3)
    response = await key.post([rpc("auth.whoami", id=number) for number in range(5)])
    assert ["result" in reply for reply in await response.json()] == [True] * 3 + [False] * 2
    assert (response.status, response.headers["X-RateLimit-Remaining"]) == (200, "0")
    assert "Retry-After" in response.headers


async def test_a_call_refused_before_the_limits_spends_nothing_but_gets_the_headers(admin):
    key = await admin.new_key(rateLimitMax=5)
    await key.call("auth.whoami")
    for response in [
        await key.post(rpc("members.list")),
        await key.post(rpc("no.such")),
        await key.but(org="org_wrong").post(rpc("auth.whoami")),
        await key.request("POST", "/rpc", data="{"),
        await key.request("GET", "/trpc/persona.create"),
        await key.request("GET", "/nowhere"),
    ]:
        assert response.headers["X-RateLimit-Remaining"] == "4"


@every_strategy
async def test_a_refused_call_drains_nothing_else(admin, strategy, clock):
    key = await admin.new_key(
        rateLimitMax=2,
        rateLimitTimeWindow=60_000,
        rateLimitStrategy=strategy,
        quota={"max": 100, "period": "day"},
    )
    await asyncio.gather(*(key.outcome() for _ in range(20)))
    assert await left(admin, key) == [0, 98]


async def test_extra_windows_count_only_what_they_apply_to(admin):
    windows = [
        {"max": 2, "timeWindow": 60_000, "appliesTo": "chat"},
        {"max": 4, "timeWindow": 60_000, "appliesTo": "query"},
        {"max": 1, "timeWindow": 60_000, "appliesTo": "persona.list"},
    ]
    key = await admin.new_key(extraWindows=windows, rateLimitEnabled=False)
    refused = "RATE_LIMIT_EXCEEDED"
    assert [await key.outcome("chat.listSessions") for _ in range(3)] == ["OK", "OK", refused]
    assert [await key.outcome("persona.list") for _ in range(2)] == ["OK", refused]
    assert [await key.outcome() for _ in range(2)] == ["OK", refused]


@pytest.mark.parametrize(("period", "days", "wait"), [("day", 1, 3600), ("month", 28, 86_400 + 3600)])
async def test_a_quota_follows_the_utc_calendar(admin, clock, period, days, wait):
    clock.move_to(datetime(2099, 2, 27, 23, tzinfo=UTC))
    key = await admin.new_key(quota={"max": 1, "period": period})
    await key.call("auth.whoami")
    error = await key.refused("auth.whoami")
    assert (error.reason, error.status) == ("QUOTA_EXCEEDED", 429)
    assert (error.data["retryAfterSeconds"], error.data["windowSeconds"]) == (wait, days * 86_400)
    clock.shift(wait - 1)
    assert await key.outcome() == "QUOTA_EXCEEDED"
    clock.shift(1)
    assert await key.outcome() == "OK"


@every_strategy
async def test_only_a_reset_refills(admin, strategy, clock):
    key = await admin.new_key(rateLimitMax=2, rateLimitStrategy=strategy, quota={"max": 5, "period": "day"})
    await key.post([rpc("auth.whoami")] * 4)
    await admin.call("apiKeys.update", id=key.id, name="renamed", rateLimitMax=3)
    assert await left(admin, key) == [1, 3]
    await admin.call("apiKeys.resetLimits", id=key.id)
    assert await left(admin, key) == [3, 5]
    assert [await key.outcome() for _ in range(4)] == ["OK"] * 3 + ["RATE_LIMIT_EXCEEDED"]


async def test_a_key_with_no_limits_has_no_rate_headers(admin):
    key = await admin.new_key(rateLimitEnabled=False, rateLimitMax=1)
    for _ in range(2):
        response = await key.post(rpc("auth.whoami"))
        assert (response.status, "X-RateLimit-Limit" in response.headers) == (200, False)


async def test_counts_survive_a_move_from_a_lone_server(serve, counters):
    lone = await serve()
    key = await (await lone.new_organization()).new_key(rateLimitMax=1)
    await key.call("auth.whoami")
    await lone.stop()
    assert await key.but(url=(await serve(**counters)).url).outcome() == "RATE_LIMIT_EXCEEDED"
