import asyncio
import contextlib

import pytest
from pydantic import BaseModel

from server.records.declarations import APP_RECORDS
from tenantrpc import ApiError, Collection
from tests.support.probe import ROUTES, context_of, job, new_tenant, run_atomic, run_stream
from tests.support.waiting import eventually


class Ticket(BaseModel):
    id: str
    title: str = ""
    status: str = "open"


TICKETS = Collection("watched", Ticket)


@pytest.fixture
async def server(serve):
    return await serve(routes=ROUTES)


async def watching(client, where=None):
    async def events(ctx):
        async with ctx.collection(TICKETS).watch(where) as changes:
            yield await ctx.collection(TICKETS).count(where)
            async for change in changes:
                yield change

    stream = await run_stream(client, events)
    await stream.next()
    return stream


async def heard(stream, count):
    events = [await stream.next() for _ in range(count)]
    return [(event["type"], event["record"]["title"]) for event in events]


async def open_streams(server):
    stages = [{"$currentOp": {"idleCursors": True}}, {"$match": {"cursor.tailable": True}}]
    found = await server.runtime.database.handle.client.admin.aggregate(stages).to_list(None)
    return {each["cursor"]["cursorId"] for each in found if each["ns"] == f"tenantrpc.{APP_RECORDS}"}


async def test_another_servers_writes_arrive_in_order_and_nobody_elses(serve, admin, stranger):
    writer = admin.but(url=(await serve(routes=ROUTES)).url)
    ctx = await context_of(writer)
    others = [await context_of(each) for each in (stranger, await admin.new_key(environment="test"))]
    tickets = ctx.collection(TICKETS)
    old = await tickets.insert({"title": "old"})
    everything, still_open = await watching(admin), await watching(admin, {"status": "open"})

    for foreign in [*(each.collection(TICKETS) for each in others), ctx.collection("unwatched", Ticket)]:
        made = await foreign.insert({})
        await foreign.update(made.id, {"title": "foreign"})
        await foreign.delete(made.id)

    async def undone(ctx):
        await ctx.collection(TICKETS).delete(old.id)
        raise ApiError("NOT_FOUND")

    async def several(ctx):
        made = await ctx.collection(TICKETS).insert({"title": "a", "status": "shut"})
        for title, status in [("b", "shut"), ("c", "open"), ("d", "open"), ("e", "shut")]:
            await ctx.collection(TICKETS).update(made.id, {"title": title, "status": status})
        await ctx.collection(TICKETS).delete(made.id)

    assert await writer.outcome("probe.atomic", **job(undone)) == "NOT_FOUND"
    await run_atomic(writer, several)
    await tickets.delete(old.id)
    changed = [("changed", title) for title in "bcde"]
    assert await heard(everything, 7) == [("added", "a"), *changed, ("removed", "e"), ("removed", "old")]
    assert await heard(still_open, 4) == [
        ("added", "c"),
        ("changed", "d"),
        ("removed", "d"),
        ("removed", "old"),
    ]
    assert still_open.events[-1] == {"type": "removed", "record": old.model_dump()}


async def test_a_process_has_one_stream_and_none_when_nobody_watches(server, admin):
    async def has_none():
        return not await open_streams(server)

    async def bare(ctx):
        async for change in ctx.collection(TICKETS).watch():
            yield change

    for _ in range(2):
        await eventually(has_none)
        streams = [await run_stream(admin, bare)]
        streams += await asyncio.gather(*map(watching, [admin, admin, await new_tenant(server)]))
        assert len(await open_streams(server)) == 1
        await (await context_of(admin)).collection(TICKETS).insert({"title": "new"})
        assert [await heard(each, 1) for each in streams[:3]] == [[("added", "new")]] * 3
        for stream in streams:
            stream.drop()
    await eventually(has_none)


async def test_nothing_falls_between_the_opening_and_the_first_read(admin):
    tickets = (await context_of(admin)).collection(TICKETS)

    async def write():
        for _ in range(15):
            await tickets.insert({})

    writing = asyncio.gather(*(write() for _ in range(4)))
    async with tickets.watch() as changes, asyncio.timeout(30):
        seen = {ticket.id for ticket in await tickets.find()}
        await writing
        last = await tickets.insert({})
        async for change in changes:
            seen.add(change.record.id)
            if change.record == last:
                break
    assert len(seen) == 61


async def test_a_reader_that_falls_behind_is_told_and_holds_up_no_other(admin):
    tickets = (await context_of(admin)).collection(TICKETS)
    async with tickets.watch() as slow, tickets.watch() as quick:
        changes = aiter(quick)
        for _ in range(7):
            made = await tickets.insert({"title": "x" * 3_000_000})
            assert (await anext(changes)).record == made
        with pytest.raises(ApiError, match="some were lost") as refusal:
            await anext(aiter(slow))
    assert refusal.value.reason == "OVERLOADED"


async def test_a_stream_that_cannot_go_on_says_so_and_the_next_watch_works(serve, empty_mongo_url):
    server = await serve(mongo_url=empty_mongo_url, routes=ROUTES)
    admin = await server.new_organization()
    stream = await watching(admin)
    await server.runtime.database[APP_RECORDS].drop()
    assert (await stream.finish()).outcome == "STORE_UNAVAILABLE"
    stream = await watching(admin)
    made = await (await context_of(admin)).collection(TICKETS).insert({"title": "a"})
    # As an earlier release updates.
    await server.runtime.database[APP_RECORDS].update_one({"_id": made.id}, {"$set": {"data.title": "b"}})
    assert await heard(stream, 2) == [("added", "a"), ("changed", "b")]


async def test_an_organizations_backlog_is_bounded_over_all_its_collections(admin, stranger):
    ours, theirs = await context_of(admin), await context_of(stranger)
    collections = [ours.collection(f"watched{number}", Ticket) for number in range(3)]
    collections.append(theirs.collection("watched0", Ticket))
    async with contextlib.AsyncExitStack() as stack:
        unread = [await stack.enter_async_context(each.watch()) for each in collections]
        # Each is under the bound by itself.
        for collection, megabytes in reversed(list(zip(collections, (6, 5, 8, 12), strict=True))):
            await collection.insert({"title": "x" * megabytes * 1_000_000})
        last = ours.collection("last", Ticket)
        async with last.watch() as changes:
            await last.insert({})
            await anext(aiter(changes))
        outcomes = await asyncio.gather(*(anext(aiter(each)) for each in unread), return_exceptions=True)
    assert [getattr(each, "reason", "OK") for each in outcomes] == ["OK", "OK", "OVERLOADED", "OK"]


async def test_readers_that_hold_large_changes_make_their_organizations_others_wait(admin, stranger):
    ours, theirs = [(await context_of(each)).collection(TICKETS) for each in (admin, stranger)]
    async with ours.watch() as first, ours.watch() as second, theirs.watch() as neighbour:
        for tickets in (ours, theirs):
            await tickets.insert({"title": "x" * 9_000_000})
        held = await anext(aiter(first))
        waiting = asyncio.ensure_future(anext(aiter(second)))
        await anext(aiter(neighbour))
        assert not (await asyncio.wait([waiting], timeout=0.3))[0]
        await first.__aexit__()
        assert (await waiting).record.title is held.record.title


@pytest.mark.parametrize("reads_first", [False, True])
async def test_the_short_form_hears_the_first_write_after_connected(admin, reads_first):
    async def events(ctx):
        if reads_first:
            await ctx.collection(TICKETS).count()
        async for change in ctx.collection(TICKETS).watch([{"title contains": "FIRST"}, {"title": "last"}]):
            yield change
            return

    tickets = (await context_of(admin)).collection(TICKETS)
    for _ in range(3):
        stream = await run_stream(admin, events)
        await tickets.insert_many([{"title": "other"}, {"title": "the first"}])
        await tickets.insert({"title": "last"})
        assert [each["record"]["title"] for each in (await stream.finish()).events] == ["the first"]
