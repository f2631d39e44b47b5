"""An app's watch and its atomic mutations, while the primary changes."""

import asyncio
import contextlib

from pydantic import BaseModel
from pymongo import MongoClient

from tests.support.api import RpcError
from tests.support.probe import ROUTES, new_tenant, run, run_atomic, run_stream
from tests.support.replica_set import ReplicaSet


class Ticket(BaseModel):
    id: str
    number: int


async def create(ctx):
    await ctx.collection("tickets", Ticket).insert({"number": await ctx.next_number("tickets")})


async def stored(ctx):
    return [ticket.number for ticket in await ctx.collection("tickets", Ticket).find(sort="number")]


async def events(ctx):
    async with ctx.collection("tickets", Ticket).watch() as changes:
        yield 0
        async for change in changes:
            yield change.record.number


async def test_no_number_is_skipped_and_a_watch_misses_nothing_unless_it_says_so(serve, tmp_path):
    def step_down():
        with MongoClient(mongo.url) as client:
            client.admin.command("replSetStepDown", 60)

    async def create_some(count):
        while count:
            with contextlib.suppress(RpcError):
                await run_atomic(client, create)
                count -= 1
            await asyncio.sleep(0.05)

    mongo = ReplicaSet(tmp_path, size=2)
    try:
        server = await serve(mongo_url=mongo.url, routes=ROUTES)
        client, primary = await new_tenant(server), mongo.primary_port()
        stream = await run_stream(client, events)
        await stream.next()
        await asyncio.gather(create_some(10), asyncio.to_thread(step_down))
        await create_some(2)
        numbers = await run(client, stored)
        assert mongo.primary_port() != primary
        assert numbers == list(range(1, max(len(numbers), 12) + 1))
        while stream.events[-1] != numbers[-1] and await stream.frame():
            pass
        assert stream.events[1:] == numbers[: len(stream.events) - 1]
        assert stream.events[1:] == numbers or stream.outcome == "STORE_UNAVAILABLE"
        stream.drop()
        await server.stop()
    finally:
        mongo.stop()
