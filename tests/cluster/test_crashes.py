"""What was acknowledged survives a crash, with its audit event."""

import asyncio
import contextlib
from collections import Counter

import aiohttp
import pytest
from pymongo import MongoClient

from tests.support.api import RpcError
from tests.support.replica_set import ReplicaSet
from tests.support.waiting import eventually, is_served, under_load


class Writer:
    """Creates, rotates and revokes keys without a pause, and remembers what was acknowledged."""

    def __init__(self, admin):
        self.admin = admin
        self.acknowledged = []
        self.secrets = []
        self._stopping = False

    @contextlib.asynccontextmanager
    async def writing(self):
        writers = asyncio.gather(*(self._write(revoke=number % 2) for number in range(8)))
        try:
            yield
        finally:
            self._stopping = True
            await writers

    async def until_more(self, count):
        goal = len(self.acknowledged) + count

        async def reached():
            return len(self.acknowledged) >= goal

        await eventually(reached, 120)

    async def _write(self, revoke):
        while not self._stopping:
            try:
                key = await self.admin.new_key()
                self.acknowledged.append(("key.created", key.id))
                self.secrets.append(key)
                rotated = await self.admin.call("apiKeys.rotate", id=key.id)
                self.acknowledged.append(("key.rotated", key.id))
                self.secrets.append(key.but(key=rotated["key"]))
                if revoke:
                    await self.admin.call("apiKeys.revoke", id=key.id)
                    self.acknowledged.append(("key.revoked", key.id))
            except RpcError as error:
                assert error.status == 503, error
                await asyncio.sleep(0.05)
            except aiohttp.ClientError:
                await asyncio.sleep(0.05)

    async def check(self):
        keys = {key["id"]: key for key in await self.admin.call("apiKeys.list", includeRevoked=True)}
        log = await self.admin.call("audit.list", limit=1000)
        assert log["nextCursor"] is None
        events = Counter((event["action"], event["targetId"]) for event in log["items"])
        assert all(events[change] == 1 for change in self.acknowledged)
        # Acknowledged or not, a change and its event are both there or both missing.
        assert {key_id for action, key_id in events if action == "key.created"} == set(keys)
        for key_id, key in keys.items():
            assert events["key.revoked", key_id] == bool(key["revokedAt"])
        for key in self.secrets:
            expected = "AUTH_KEY_REVOKED" if keys[key.id]["revokedAt"] else "OK"
            assert await key.but(url=self.admin.url).outcome() == expected


async def assert_counts_exactly(admin, key):
    await admin.call("apiKeys.update", id=key.id, extraWindows=[{"max": 5, "timeWindow": 600_000}])
    outcomes = Counter([await key.but(url=admin.url).outcome() for _ in range(8)])
    assert outcomes == {"OK": 5, "RATE_LIMIT_EXCEEDED": 3}


@pytest.fixture
def three_members(tmp_path):
    replica_set = ReplicaSet(tmp_path, size=3)
    yield replica_set
    replica_set.stop()


async def test_the_primary_is_killed_under_load(three_members, launch, new_admin):
    admin = await new_admin(three_members.url, launch("--mongo-url", three_members.url))
    limited, writer = await admin.new_key(rateLimitMax=10**9), Writer(admin)
    async with under_load(limited, limited) as outcomes, writer.writing():
        await writer.until_more(15)
        three_members.processes[await asyncio.to_thread(three_members.primary_port)].kill()
        await writer.until_more(25)
    assert set(outcomes) == {"OK", "STORE_UNAVAILABLE"}
    await eventually(lambda: is_served(limited))
    await writer.check()
    await assert_counts_exactly(admin, limited)


async def test_a_server_is_killed_mid_write(launch, new_admin, mongo_url):
    doomed, survivor = launch("--mongo-url", mongo_url), launch("--mongo-url", mongo_url)
    admin = await new_admin(mongo_url, doomed)
    limited, writer = await admin.new_key(rateLimitMax=10**9), Writer(admin)
    async with writer.writing():
        await writer.until_more(15)
        burst = asyncio.gather(*(limited.outcome() for _ in range(50)), return_exceptions=True)
        await writer.until_more(1)
        doomed.process.kill()
        await burst
        writer.admin = admin.but(url=survivor.url)
        await writer.until_more(15)
    await writer.check()
    await assert_counts_exactly(writer.admin, limited)


async def test_a_transaction_that_a_dead_server_left_open_blocks_no_revocation(serve, mongo_url):
    admin = await (await serve(mongo_url=mongo_url)).new_organization()
    key = await admin.new_key()
    with MongoClient(mongo_url, appname="tenantrpc") as dead, dead.start_session() as session:
        session.start_transaction()
        dead.get_database().organizations.update_one(
            {"_id": admin.org}, {"$inc": {"revision": 1}}, session=session
        )
        assert await admin.outcome("apiKeys.revoke", id=key.id) == "OK"
