"""A file for `--procedures` whose queries store things, though a query should not."""

from collections.abc import AsyncIterator
from datetime import UTC, datetime

from aiohttp import web
from pydantic import BaseModel

from tenantrpc import Collection, Context, Router, System


class Note(BaseModel):
    id: str
    text: str = ""


class Peek(BaseModel):
    id: str = "org"
    write: str = "insert"


NOTES = Collection("notes", Note)
notes = Router("notes")
desk = Router("desk", operator=True)


@notes.job("later")
async def later(ctx: Context) -> None:
    pass


async def in_a_block(ctx):
    async with ctx.transaction():
        await ctx.collection(NOTES).insert({})


WRITES = {
    "insert": lambda ctx: ctx.collection(NOTES).insert({}),
    "insert_many": lambda ctx: ctx.collection(NOTES).insert_many([{}, {}]),
    "transaction": in_a_block,
    "update_many": lambda ctx: ctx.collection(NOTES).update_many({}, {"text": "seen"}),
    "delete_many": lambda ctx: ctx.collection(NOTES).delete_many({}),
    "next_number": lambda ctx: ctx.next_number("notes"),
    "enqueue": lambda ctx: ctx.enqueue(later, at=datetime(2100, 1, 1, tzinfo=UTC)),
    "emit": lambda ctx: ctx.emit("note.taken", {}),
}


@notes.query("peek", scope=None)
async def peek(ctx: Context, params: Peek) -> None:
    await WRITES[params.write](ctx)


@notes.query("count", scope=None)
async def count(ctx: Context) -> int:
    await ctx.spend(3)
    return await ctx.collection(NOTES).count()


@notes.mutation("touch", scope=None)
async def touch(ctx: Context) -> None:
    pass


@notes.subscription("follow", scope=None)
async def follow(ctx: Context) -> AsyncIterator[Note]:
    yield await ctx.collection(NOTES).insert({})


@notes.route("GET", "/pixel", scope=None)
async def pixel(ctx: Context, request: web.Request) -> web.Response:
    return web.Response(text=(await ctx.collection(NOTES).insert({})).id)


@notes.route("POST", "/ping", scope=None)
async def ping(ctx: Context, request: web.Request) -> web.Response:
    return web.Response()


@desk.query("peek", example={"id": "org"})
async def peek_into(system: System, params: Peek) -> None:
    await WRITES[params.write](await system.tenant(params.id))


@desk.mutation("touch")
async def touch_all(system: System) -> None:
    pass
