"""A limit heals after a call on a server whose clock is wrong."""

from datetime import UTC, datetime

import pytest

DAY = 86_400
MID_MONTH = datetime(2100, 1, 15, 12, tzinfo=UTC)


async def passing(client, calls=5):
    return [await client.outcome("persona.list") for _ in range(calls)].count("OK")


@pytest.mark.parametrize("counters", ["memory", "mongodb", "redis"])
async def test_a_plans_month_heals_and_its_counts_outlive_a_restart(
    serve, empty_mongo_url, mongo_url, request, clock, counters
):
    options = {} if counters == "memory" else {"mongo_url": empty_mongo_url}
    if counters == "redis":
        options["redis_url"] = request.getfixturevalue("redis_url")
    clock.move_to(MID_MONTH)
    server = await serve(**options)
    admin = await (await server.new_operator()).tenant_on(quota={"max": 3, "period": "month"})
    for days in (400, 200):
        clock.shift(days * DAY)
        assert await passing(admin, 1) == 1
        clock.move_to(MID_MONTH)
    assert await passing(admin) == 3
    assert (await admin.refused("persona.list")).data["resetAt"] == "2100-02-01T00:00:00.000Z"

    await server.stop()
    admin = admin.but(url=(await serve(**options)).url)
    assert await passing(admin) == 0
    for _ in range(2):
        clock.shift(31 * DAY)
        assert await passing(admin) == 3


@pytest.mark.parametrize(
    "limit",
    [
        {"quota": {"max": 3, "period": "day"}},
        *(
            {"rateLimitMax": 3, "rateLimitTimeWindow": 60_000, "rateLimitStrategy": strategy}
            for strategy in ("fixed-window", "moving-window", "sliding-window-counter")
        ),
    ],
    ids=["quota", "fixed", "moving", "sliding"],
)
async def test_a_keys_limit_heals_and_a_clock_that_is_behind_refills_nothing(admin, clock, limit):
    clock.move_to(MID_MONTH)
    key = await admin.new_key(scopes=["personas:read"], **limit)
    clock.shift(400 * DAY)
    assert await passing(key) == 3
    clock.move_to(MID_MONTH)
    assert await passing(key) == 3
    clock.shift(-400 * DAY)
    await passing(key, 1)
    clock.move_to(MID_MONTH)
    assert await passing(key) == 0
    clock.shift(DAY)
    assert await passing(key) == 3


async def test_clocks_that_differ_by_seconds_share_a_new_month(admin, clock):
    clock.move_to(datetime(2100, 2, 1, 0, 0, 2, tzinfo=UTC))
    key = await admin.new_key(scopes=["personas:read"], quota={"max": 3, "period": "month"})
    assert await passing(key) == 3
    clock.shift(-5)
    assert await passing(key) == 0
