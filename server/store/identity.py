"""Telling a database from its copies, so that a copy does not use what the original keeps in Redis."""

import secrets

from server.store.database import Database

IDENTITY = {"_id": "identity"}
RESTORED = {**IDENTITY, "uuid": "restored"}
"""What `tenantrpc restore` stores, since a backup of release 0.1.0 has no identity to differ from."""


async def namespace_of(database: Database) -> str:
    """Return the prefix of this database's names in Redis: empty for an original, and random for a copy.

    A copy is known by the UUID of its `meta` collection, which MongoDB makes anew for each one.
    """
    meta = database["meta"]
    [collection] = await (await database.handle.list_collections(filter={"name": "meta"})).to_list(None)
    uuid = bytes(collection["info"]["uuid"]).hex()
    await meta.update_one(IDENTITY, {"$setOnInsert": {"uuid": uuid, "namespace": ""}}, upsert=True)
    of_a_copy = {"uuid": uuid, "namespace": f"{secrets.token_hex(8)}:"}
    await meta.update_one(IDENTITY | {"uuid": {"$ne": uuid}}, {"$set": of_a_copy})
    [identity] = await meta.find(IDENTITY).to_list(None)
    return str(identity["namespace"])
