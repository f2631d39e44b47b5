"""A server that is killed in the middle of an import leaves all of it or none."""

from datetime import timedelta

import pytest
from aiohttp import ClientError

from server.ratelimit import checkpoints, local
from server.services.keys import staging
from server.services.operator.tenants import create_organization
from server.store.database import connect
from tests.support.api import Client
from tests.support.imports import left_over, rows, stored
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow("fault")

# Makes the server kill itself after its second write of keys to a collection.
DYING = """
import os, signal
from server.store.tenant import TenantCollection

insert, writes = TenantCollection.insert, []

async def insert_and_die(self, *documents):
    await insert(self, *documents)
    if self._collection.name == {collection!r} and documents[0]["name"] == "old":
        writes.append(documents)
        if len(writes) == 2:
            os.kill(os.getpid(), signal.SIGKILL)

TenantCollection.insert = insert_and_die
"""


@pytest.fixture
async def dying(launch, mongo_url, http):
    """Starts such a server, and returns the admin of a new organization on it."""

    async def start(collection):
        process = launch("--mongo-url", mongo_url, prelude=DYING.format(collection=collection))
        async with connect(mongo_url) as database:
            made = await create_organization(database, "Importer")
        return Client(http, process.url, made.organization_id, made.key, made.key_id)

    return start


async def test_a_kill_during_staging_imports_nothing(dying, serve, mongo_url, monkeypatch):
    admin, (texts, keys) = await dying(staging.STAGED_KEYS), rows(600)
    with pytest.raises(ClientError):
        await admin.call("apiKeys.import", keys=keys)
    server = await serve(mongo_url=mongo_url)
    admin, database = admin.but(url=server.url), server.runtime.database
    assert (await stored(database, admin), await left_over(database, admin)) == ((0, 0), 512)
    assert await admin.but(key=texts[0]).outcome() == "AUTH_INVALID_KEY"
    await admin.call("apiKeys.import", keys=keys)
    monkeypatch.setattr(staging, "_ABANDONED_AFTER", timedelta())
    await server.runtime.jobs.wake("abandoned-imports")

    async def is_discarded():
        return not await left_over(database, admin)

    await eventually(is_discarded)
    assert await stored(database, admin) == (600, 600)


@pytest.mark.parametrize("survivors", [0, 2])
async def test_a_kill_during_a_move_is_made_good(dying, serve, mongo_url, survivors):
    """It dies inside the second batch's transaction, which it leaves open."""
    admin, (texts, keys) = await dying("keys"), rows(600)
    servers = [await serve(mongo_url=mongo_url) for _ in range(survivors)]
    with pytest.raises(ClientError):
        await admin.call("apiKeys.import", keys=keys)
    if not servers:
        async with connect(mongo_url) as database:
            assert await stored(database, admin) == (256, 256)
        servers = [await serve(mongo_url=mongo_url)]
    database = servers[0].runtime.database

    async def works():
        return {await admin.but(url=each.url, key=texts[-1]).outcome() for each in servers} == {"OK"}

    await eventually(works)
    assert len(await admin.but(url=servers[0].url).call("apiKeys.list", search="old")) == 600
    assert (await stored(database, admin), await left_over(database, admin)) == ((600, 600), 0)


@pytest.mark.parametrize("period", ["month", "lifetime"])
async def test_remaining_calls_are_stored_by_the_time_that_the_keys_are(serve, monkeypatch, period):
    """The second server stands for a start after a crash: the first has had no time to save."""
    monkeypatch.setattr(local, "_SAVE_SECONDS", 3600)
    monkeypatch.setattr(checkpoints, "_SAVE_SECONDS", 3600)
    admin = await (await serve()).new_organization()
    (text,), keys = rows(1, quota={"max": 50, "period": period}, remaining=1)
    await admin.call("apiKeys.import", keys=keys)
    key = admin.but(url=(await serve()).url, key=text)
    assert [await key.outcome(), await key.outcome()] == ["OK", "QUOTA_EXCEEDED"]
