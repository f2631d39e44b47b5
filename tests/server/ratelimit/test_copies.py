"""A copy of a database has its own counters, on the same Redis."""

import asyncio
import secrets

import pytest
from pymongo import MongoClient
from redis import Redis

from server.store.backup import restore_backup, write_backup
from server.store.database import connect
from server.store.identity import IDENTITY
from server.store.indexes.registry import create_indexes


def dump_and_load(source_url, target_url):
    """Copy every document, as mongodump and mongorestore do."""
    with MongoClient(source_url) as source, MongoClient(target_url) as target:
        for name in source.get_database().list_collection_names():
            if documents := list(source.get_database()[name].find()):
                target.get_database()[name].insert_many(documents)


@pytest.mark.parametrize("copied_by", ["restore", "restore of 0.1.0", "another tool"])
async def test_a_copy_and_its_original_spend_only_their_own_credits(
    serve, mongo_url, empty_mongo_url, redis_url, tmp_path, copied_by
):
    original = await serve(mongo_url=empty_mongo_url, redis_url=redis_url)
    operator = await original.new_operator()
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 100)
    assert (await admin.request("GET", "/auth/verify?cost=10")).status == 200
    await original.runtime.limiter.save()
    # Where release 0.1.0 keeps them, so that they survive an upgrade.
    with Redis.from_url(redis_url) as redis:
        assert redis.exists(f"tenantrpc:{admin.org}")

    copy_url = mongo_url.replace("/tenantrpc?", f"/copy_{secrets.token_hex(4)}?")
    if copied_by == "another tool":
        await asyncio.to_thread(dump_and_load, empty_mongo_url, copy_url)
    else:
        if copied_by == "restore of 0.1.0":
            await original.runtime.database["meta"].delete_one(IDENTITY)
        await asyncio.to_thread(write_backup, original.runtime.database, tmp_path / "backup")
        async with connect(copy_url) as database:
            await create_indexes(database)  # They are far slower to build once there are documents.
            await asyncio.to_thread(restore_backup, database, tmp_path / "backup", [])
    await operator.grant(admin, 800)
    assert (await admin.request("GET", "/auth/verify?cost=800")).status == 200

    first, second = [await serve(mongo_url=copy_url, redis_url=redis_url) for _ in range(2)]
    assert await operator.but(url=first.url).balance(admin) == 90
    assert (await admin.but(url=first.url).request("GET", "/auth/verify?cost=30")).status == 200
    assert await operator.but(url=second.url).balance(admin) == 60
    restarted = await serve(mongo_url=empty_mongo_url, redis_url=redis_url)
    assert await operator.balance(admin) == await operator.but(url=restarted.url).balance(admin) == 90
