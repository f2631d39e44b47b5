"""Plans, members' limits and credits, with real processes on each of the three counters' stores."""

import asyncio
import contextlib
import signal
from collections import Counter

import pytest
from redis import Redis

from server.store.connect.embedded import EmbeddedDatabase
from server.store.database import connect
from tests.support import metered
from tests.support.api import new_operator
from tests.support.processes import RedisProcess, ServerProcess
from tests.support.waiting import eventually, under_load

APP = ("--procedures", metered.__file__)
THIRTY = {"max": 30, "period": "month"}


@pytest.fixture(scope="module", params=["memory", "mongodb", "redis"])
def cluster(request, launch_two, mongo_url, tmp_path_factory):
    """The servers, and their database's URL."""
    if request.param != "memory":
        redis = ["--redis-url", request.getfixturevalue("redis_url")] if request.param == "redis" else []
        yield launch_two(*APP, *redis), mongo_url
        return
    folder = tmp_path_factory.mktemp("alone")
    server = ServerProcess(*APP, cwd=folder).wait_until_ready()
    with EmbeddedDatabase(str(folder / "tenantrpc-data")).borrowed() as url:
        pass
    yield [server, server], url
    server.stop()


async def operator_of(url, http, server):
    async with connect(url) as database:
        return await new_operator(database, http, server.url)


@pytest.fixture
async def operator(cluster, http):
    return await operator_of(cluster[1], http, cluster[0][0])


async def rush(keys, servers, calls=200):
    callers = [key.but(url=server.url) for key in keys for server in servers]
    return Counter(await asyncio.gather(*(callers[n % len(callers)].outcome() for n in range(calls))))


async def spent_by(admin, keys):
    allowances = await admin.call("apiKeys.allowances", ids=[key.id for key in keys])
    return [each["windows"][0]["limit"] - each["windows"][0]["remaining"] for each in allowances]


@pytest.mark.parametrize(
    ("plan", "member", "reason"),
    [
        ({"quota": THIRTY}, None, "QUOTA_EXCEEDED"),
        (
            {"windows": [{"max": 30, "timeWindow": 3_600_000}]},
            {"quota": THIRTY | {"max": 99}},
            "RATE_LIMIT_EXCEEDED",
        ),
        (None, {"quota": THIRTY}, "QUOTA_EXCEEDED"),
        ({"prepaid": True}, None, "CREDITS_EXHAUSTED"),
    ],
    ids=["quota", "window", "member", "credits"],
)
async def test_of_200_calls_over_5_keys_exactly_30_pass(cluster, operator, plan, member, reason):
    admin = await (operator.tenant_on(**plan) if plan else operator.new_tenant())
    await operator.grant(admin, 30)
    owner = await admin.new_member(limits=member)
    keys = [await admin.new_key(ownerId=owner, rateLimitMax=35) for _ in range(5)]
    assert await rush(keys, cluster[0]) == {"OK": 30, reason: 170}
    assert sum(await spent_by(admin, keys)) == 30

    async def is_billed():
        return await operator.billed(admin) == 30

    await eventually(is_billed)


async def test_overage_and_credits_take_exactly_what_the_quota_does_not(cluster, operator):
    admin = await operator.tenant_on(quota=THIRTY | {"overage": "bill"})
    await operator.grant(admin, 15)
    assert await rush([admin], cluster[0], 100) == {"OK": 100}
    larger = await operator.new_plan(quota=THIRTY | {"max": 50, "overage": "credits"})
    await operator.call("orgs.update", id=admin.org, plan=larger)
    assert await rush([admin], cluster[0], 100) == {"OK": 35, "CREDITS_EXHAUSTED": 65}

    async def is_stated():
        lines = (await admin.call("usage.statement"))["lines"]
        kinds = [(each["includedUnits"], each["overageUnits"], each["creditUnits"]) for each in lines]
        return kinds == [(30, 70, 0), (20, 0, 15)]

    await eventually(is_stated)


async def test_a_key_that_is_refused_takes_nothing_from_the_plan(cluster, operator):
    admin = await operator.tenant_on(quota=THIRTY)
    keys = [await admin.new_key(rateLimitMax=most) for most in (1, 2, 3, 4, 10)]
    assert await rush(keys, cluster[0]) == {"OK": 20, "RATE_LIMIT_EXCEEDED": 180}
    assert await spent_by(admin, keys) == [1, 2, 3, 4, 10]
    assert await rush([admin], cluster[0], 40) == {"OK": 10, "QUOTA_EXCEEDED": 30}


async def test_a_change_holds_on_every_server_once_it_has_returned(cluster, operator):
    servers = cluster[0]
    plan, larger = await operator.new_plan(quota=THIRTY), await operator.new_plan(quota=THIRTY | {"max": 50})
    admin = await operator.new_tenant(plan=plan)
    assert (await rush([admin], servers, 10))["OK"] == 10
    await operator.call("plans.set", id=plan, limits={"quota": THIRTY | {"max": 12}})
    assert (await rush([admin], servers[::-1], 20))["OK"] == 2
    await operator.call("orgs.update", id=admin.org, plan=larger)
    assert (await rush([admin], servers[::-1], 60))["OK"] == 38


@pytest.mark.parametrize("method", ["members.update", "apiKeys.update"])
async def test_a_key_keeps_its_count_as_its_owners_limits_come_and_go(cluster, operator, method):
    admin, limits = await operator.new_tenant(), {"quota": THIRTY | {"max": 999}}
    limited, free = await admin.new_member(limits=limits), await admin.new_member()
    key = await admin.new_key(ownerId=limited, rateLimitMax=100)
    changes = {
        "members.update": [{"id": limited, "limits": None}, {"id": limited, "limits": limits}],
        "apiKeys.update": [{"id": key.id, "ownerId": free}, {"id": key.id, "ownerId": limited}],
    }
    for turn in range(4):
        caller = key.but(url=cluster[0][turn % 2].url)
        assert [await caller.outcome() for _ in range(10)] == ["OK"] * 10
        await admin.call(method, **changes[method][turn % 2])
    assert (await rush([key], cluster[0], 100))["OK"] == 60


async def test_under_load_credits_keys_and_the_bill_all_agree(cluster, operator):
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 10**6)
    keys = [await admin.new_key(rateLimitMax=10**6) for _ in range(3)]
    callers = [key.but(url=server.url) for key in keys for server in cluster[0]]
    async with under_load(*callers * 2, pause=0) as outcomes:
        failed = [await caller.outcome("work.five", units=2, fail="crash") for caller in callers * 3]
    assert (set(outcomes), set(failed)) == ({"OK"}, {"INTERNAL"})
    assert sum(await spent_by(admin, keys)) == outcomes["OK"] + 7 * len(failed)

    async def agree():
        return 10**6 - await operator.balance(admin) == await operator.billed(admin) == outcomes["OK"]

    await eventually(agree)


@pytest.fixture
def redis(tmp_path):
    process = RedisProcess(tmp_path)
    yield process
    process.stop()


async def saved_credits(url, admin):
    async with connect(url) as database:
        found = await database["checkpoints"].find_one({"ledger_id": admin.org, "name": "credits"})
    return found["counter"][1] - found["counter"][2] if found else 0


async def test_a_lost_redis_restores_no_credits_that_were_saved(launch, redis, mongo_url, http):
    flags = ("--mongo-url", mongo_url, "--redis-url", redis.url, *APP)
    idle, busy = launch(*flags), launch(*flags)
    operator = await operator_of(mongo_url, http, idle)
    admin = await operator.tenant_on(prepaid=True, quota={"max": 1000, "period": "month"})
    await operator.grant(admin, 100)
    await admin.call("work.one")
    await admin.but(url=busy.url).call("work.one", units=88)

    async def is_saved():
        return await saved_credits(mongo_url, admin) == 90

    await eventually(is_saved)
    busy.process.kill()
    Redis.from_url(redis.url).flushall()
    # The survivor still has its old copy of the ledger, and may trust what it read for a second.
    await asyncio.sleep(1.1)
    assert await rush([admin], [idle], 30) == {"OK": 10, "CREDITS_EXHAUSTED": 20}
    assert (await admin.call("organization.allowance"))["windows"][0]["remaining"] == 900


async def test_calls_that_met_a_paused_redis_cost_no_credits(launch, redis, mongo_url, http):
    server = launch("--mongo-url", mongo_url, "--redis-url", redis.url, *APP)
    operator = await operator_of(mongo_url, http, server)
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 100)
    await admin.call("work.one")
    failing = asyncio.ensure_future(admin.outcome("work.five", seconds=2, fail="crash"))

    async def has_balance(expected):
        return (
            await operator.outcome("orgs.get", id=admin.org) == "OK"
            and await operator.balance(admin) == expected
        )

    await eventually(lambda: has_balance(94))
    redis.process.send_signal(signal.SIGSTOP)
    try:
        # These reach Redis's socket, and are carried out when it wakes.
        assert await rush([admin], [server], 10) == {"STORE_UNAVAILABLE": 10}
        assert await failing == "INTERNAL"
        assert await rush([admin], [server], 10) == {"STORE_UNAVAILABLE": 10}
    finally:
        redis.process.send_signal(signal.SIGCONT)
    await eventually(lambda: has_balance(99))
    await admin.call("work.one")
    assert (await operator.balance(admin), await operator.billed(admin)) == (98, 2)


@pytest.mark.parametrize("store", ["memory", "mongodb", "redis"])
async def test_a_clean_stop_keeps_the_bill_equal_to_the_charge_and_kill_9_keeps_a_grant(
    launch, request, tmp_path, mongo_url, http, store
):
    flags = [*APP, *(["--mongo-url", mongo_url] if store != "memory" else [])]
    flags += ["--redis-url", request.getfixturevalue("redis_url")] if store == "redis" else []
    server = launch(*flags)
    where = (
        EmbeddedDatabase(str(tmp_path / "tenantrpc-data")).borrowed()
        if store == "memory"
        else contextlib.nullcontext(mongo_url)
    )
    with where as url:
        operator = await operator_of(url, http, server)
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 1000)
    assert await rush([admin], [server], 50) == {"OK": 50}
    assert server.stop() == 0

    server = launch(*flags)
    operator = operator.but(url=server.url)
    assert (await operator.balance(admin), await operator.billed(admin)) == (950, 50)
    await operator.grant(admin, 7, "payment")
    server.process.kill()
    server.process.wait()
    operator = operator.but(url=launch(*flags).url)
    assert [await operator.balance(admin), await operator.grant(admin, 7, "payment")] == [957, 957]


async def test_a_key_keeps_its_count_as_shared_limits_come_and_go(cluster, operator):
    admin = await operator.tenant_on(quota=THIRTY | {"max": 999})
    key = await admin.new_key(rateLimitMax=30)
    assert await rush([key], cluster[0][:1], 10) == {"OK": 10}
    assert await spent_by(admin.but(url=cluster[0][1].url), [key]) == [10]
    assert await rush([key], cluster[0][:1], 5) == {"OK": 5}
    await operator.call("orgs.update", id=admin.org, plan=None)
    assert await rush([key], cluster[0][::-1], 5) == {"OK": 5}
    await operator.call("orgs.update", id=admin.org, limits={"quota": THIRTY | {"max": 999}})
    assert await rush([key], cluster[0], 20) == {"OK": 10, "RATE_LIMIT_EXCEEDED": 10}


async def test_kill_9_loses_no_count_of_a_key_or_a_member_under_a_plan(launch, mongo_url, http):
    server = launch("--mongo-url", mongo_url, *APP)
    admin = await (await operator_of(mongo_url, http, server)).tenant_on(quota=THIRTY | {"max": 999})
    owner = await admin.new_member(limits={"windows": [{"max": 30, "timeWindow": 3_600_000}]})
    keys = [await admin.new_key(ownerId=owner, rateLimitMax=most) for most in (12, 99)]
    assert await rush(keys, [server], 20) == {"OK": 20}
    server.process.kill()
    server.process.wait()
    successor = [launch("--mongo-url", mongo_url, *APP)]
    assert [(await rush([key], successor, 20))["OK"] for key in keys] == [2, 8]
