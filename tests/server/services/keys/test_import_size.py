"""No transaction grows with the number of keys: a large commit would hold up every tenant."""

from collections import Counter

import bson

from tests.support.imports import rows, stored


async def largest_transaction(database, since):
    """The bytes that it has in the oplog."""
    sizes = Counter()
    after = {"ts": {"$gt": since}, "o.applyOps.ns": {"$regex": f"^{database.handle.name}[.]"}}
    async for entry in database.handle.client.local["oplog.rs"].find(after):
        sizes[entry["lsid"]["id"], entry["txnNumber"]] += len(bson.encode(entry))
    return max(sizes.values())


async def oplog_time(database):
    return (await database.handle.command("ping"))["operationTime"]


async def test_an_import_of_many_keys_or_of_large_ones_makes_small_transactions(server, admin, serve):
    database = server.runtime.database
    admin = admin.but(url=(await serve(max_body_bytes=5_000_000)).url)
    since = await oplog_time(database)
    await admin.call("apiKeys.import", keys=rows(1500)[1])
    await admin.call("apiKeys.import", keys=rows(250, metadata={"note": "x" * 8000})[1])
    assert await stored(database, admin) == (1750, 1750)
    assert await largest_transaction(database, since) < 1_500_000


async def test_a_crowded_persona_is_deleted_in_small_transactions_even_by_its_own_key(server, admin):
    database, persona = server.runtime.database, await admin.new_persona()
    await admin.call("organization.update", maxKeysPerPersona=2000)
    own = await admin.new_key(role="admin", scopes=["personas:write"], personaId=persona)
    await admin.call("apiKeys.import", keys=rows(1500, personaId=persona)[1])
    since = await oplog_time(database)
    await own.call("persona.delete", id=persona)
    assert [key["id"] for key in await admin.call("apiKeys.list")] == [admin.id]
    assert (
        await database["audit"].count_documents({"organization_id": admin.org, "action": "key.revoked"})
        == 1501
    )
    assert await largest_transaction(database, since) < 500_000
