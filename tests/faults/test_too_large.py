"""Whatever MongoDB refuses for its size is a 413, which no client retries."""

from functools import reduce
from typing import Any

import pytest
from pydantic import BaseModel

from server.records.declarations import APP_RECORDS
from server.rpc.declare.router import collect
from server.store.bulk import Update, write_all
from server.store.transactions import in_transaction
from tenantrpc import Context, Router

LIMIT = 16 * 2**20
HALF = "x" * (LIMIT // 2 + 1000)


class Note(BaseModel):
    id: str
    first: Any = None
    second: Any = None


def notes(ctx):
    return ctx.collection("notes", Note)


async def grow_a_record(ctx):
    await notes(ctx).update((await notes(ctx).insert({"first": HALF})).id, {"second": HALF})


async def grow_in_mongodb(ctx, session=None):
    records = ctx.tenant_data(APP_RECORDS, session=session)
    await records.insert({"_id": ctx.request_id, "first": HALF})
    await records.set(ctx.request_id, {"second": HALF})


async def grow_in_bulk(ctx):
    writes = [Update({"_id": ctx.request_id}, {"$set": {name: HALF}}, upsert=True) for name in "ab"]
    await write_all(ctx.runtime.database[APP_RECORDS], writes)


def insert(ctx, size, session=None):
    return ctx.tenant_data(APP_RECORDS, session=session).insert({"text": "x" * size})


WAYS = {
    "just over": lambda ctx: notes(ctx).insert({"first": "x" * LIMIT}),
    "far over": lambda ctx: notes(ctx).insert({"first": "x" * (LIMIT + 2**20)}),
    "over a message": lambda ctx: insert(ctx, 3 * LIMIT),
    "too deep": lambda ctx: notes(ctx).insert({"first": reduce(lambda inner, _: [inner], range(185), 0)}),
    "far too deep": lambda ctx: notes(ctx).insert({"first": reduce(lambda inner, _: [inner], range(220), 0)}),
    "a filter": lambda ctx: notes(ctx).find({"first in": [HALF] * 3}),
    "an update": grow_a_record,
    "an operator": grow_in_mongodb,
    "a bulk write": grow_in_bulk,
    "a transaction": lambda ctx: in_transaction(
        ctx.runtime.database, lambda session: insert(ctx, LIMIT, session)
    ),
    "an update in one": lambda ctx: in_transaction(
        ctx.runtime.database, lambda each: grow_in_mongodb(ctx, each)
    ),
}


@pytest.mark.parametrize("way", WAYS)
async def test_too_large_is_413(serve, way):
    router = Router("large")

    @router.mutation("write", scope=None)
    async def write(ctx: Context) -> None:
        await WAYS[way](ctx)

    server = await serve(routes=collect([router]))
    admin = await server.new_organization()
    error = await admin.refused("large.write")
    assert (error.data["httpStatus"], error.data["retryStrategy"]) == (413, "fix_request")
    assert await admin.outcome("persona.list") == "OK"
    await server.runtime.database[APP_RECORDS].delete_many({"organization_id": admin.org})


async def test_a_transaction_that_overfills_the_cache_is_told_so(serve):
    router = Router("large")

    @router.mutation("write", scope=None, atomic=True)
    async def write(ctx: Context) -> None:
        for _ in range(20):
            await notes(ctx).insert({"first": HALF})

    admin = await (await serve(routes=collect([router]))).new_organization()
    error = await admin.refused("large.write")
    assert (error.reason, error.data["tooLargeFor"]) == ("BODY_TOO_LARGE", "transaction")
