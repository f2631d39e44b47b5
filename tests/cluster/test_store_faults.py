"""How soon the 503 comes is measured in benchmarks/.

Here it only has to come while the store is unavailable.
"""

import asyncio
import signal
from collections import Counter

import pytest

from tests.support.api import rpc
from tests.support.processes import RedisProcess, ServerProcess
from tests.support.replica_set import ReplicaSet
from tests.support.waiting import eventually, is_served


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    redis, mongo = RedisProcess(folder), ReplicaSet(folder)
    yield mongo, redis
    mongo.stop()
    redis.stop()


@pytest.fixture(scope="module", params=["mongodb", "redis"])
def setting(request, stores, tmp_path_factory):
    """A server, and ways to reach and to restart the store that will fail."""
    mongo, redis = stores
    (port,) = mongo.processes
    extra = ["--redis-url", redis.url] if request.param == "redis" else []
    server = ServerProcess("--mongo-url", mongo.url, *extra, cwd=tmp_path_factory.mktemp("server"))
    if request.param == "redis":
        yield server.wait_until_ready(), "Redis", lambda: redis.process, redis.start
    else:
        yield server.wait_until_ready(), "MongoDB", lambda: mongo.processes[port], lambda: mongo.start(port)
    server.stop()


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL], ids=["paused", "killed"])
async def test_a_store_that_is_unavailable_gives_503_and_its_return_needs_no_restart(
    stores, setting, new_admin, fault
):
    server, name, store, restart = setting
    admin = await new_admin(stores[0].url, server)
    warm, cold = [await admin.new_key(role="admin", scopes=["*"], rateLimitMax=10**6) for _ in range(2)]
    await warm.call("auth.whoami")

    store().send_signal(fault)
    try:
        # Far under the drivers' own time-outs, and under one wait for each call of the batch.
        async with asyncio.timeout(20):
            for _ in range(2):
                calls = [key.outcome() for key in (warm, cold) * 50]
                calls += [warm.outcome("persona.list"), warm.outcome("apiKeys.create", name="unanswered")]
                assert Counter(await asyncio.gather(*calls)) == {"STORE_UNAVAILABLE": 102}
            batch = await warm.post([rpc("auth.whoami")] * 100)
            assert (batch.status, batch.headers["Retry-After"]) == (503, "1")
            ready = await warm.request("GET", "/readyz")
            assert (ready.status, name in (await ready.json())["error"]["message"]) == (503, True)
            assert (await warm.request("GET", "/healthz")).status == 200
    finally:
        if fault == signal.SIGSTOP:
            store().send_signal(signal.SIGCONT)
        else:
            store().wait()
            restart()

    await eventually(lambda: is_served(warm))
    assert await cold.outcome() == "OK"
    assert (await warm.request("GET", "/readyz")).status == 200
    await admin.call("apiKeys.revoke", id=cold.id)
    assert await cold.outcome() == "AUTH_KEY_REVOKED"
    assert "unanswered" not in [key["name"] for key in await admin.call("apiKeys.list")]


async def test_keys_and_organizations_are_managed_without_redis(serve, mongo_url, tmp_path):
    redis = RedisProcess(tmp_path)
    try:
        server = await serve(mongo_url=mongo_url, redis_url=redis.url)
        operator = await server.new_operator()
        admin = await operator.tenant_on(prepaid=True)
        await operator.grant(admin, 10)
        leaked = await admin.new_key()
        await admin.call("persona.list")
        await server.runtime.limiter.save()
    finally:
        redis.stop()

    once = {"Idempotency-Key": "revoke"}
    for _ in range(2):
        assert await admin.outcome("apiKeys.revoke", id=leaked.id, headers=once) == "OK"
    assert await leaked.outcome() == "AUTH_KEY_REVOKED"
    assert (
        await admin.outcome("persona.create", name="Paid", headers={"Idempotency-Key": "paid"})
        == "STORE_UNAVAILABLE"
    )
    assert await operator.grant(admin, 5) == await operator.balance(admin) == 14
    assert (await operator.call("orgs.update", id=admin.org, suspended=True, headers=once))["suspended"]
    assert await operator.outcome("orgs.list", limit=1) == "OK"
    assert await admin.outcome() == "ORG_SUSPENDED"
