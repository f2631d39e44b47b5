"""Summing the sizes of tenants' documents."""

import pymongo

from server.store.database import Collection, Document

# It replaces the connection's time-out, which tens of millions of documents would outlast.
_TIMEOUT_SECONDS = 600


async def sum_sizes(collection: Collection, organization_ids: list[str], where: Document) -> list[Document]:
    """Return the `rows` and `bytes` of each organization that has any, with its id as `_id`."""
    sums = {"_id": "$organization_id", "rows": {"$sum": 1}, "bytes": {"$sum": {"$bsonSize": "$$ROOT"}}}
    stages: list[Document] = [
        {"$match": {"organization_id": {"$in": organization_ids}, **where}},
        {"$group": sums},
    ]
    with pymongo.timeout(_TIMEOUT_SECONDS):
        return await collection.aggregate(stages).to_list(None)
