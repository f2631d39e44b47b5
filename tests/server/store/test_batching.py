"""Concurrent calls share a round trip to MongoDB, and nothing else.

A barrier puts the calls of a test into one batch, and MongoDB's profiler shows that they were there.
"""

import asyncio
import contextlib
from typing import Any

import pytest
from pydantic import BaseModel

from schemas.chat import NewChatSession
from server.records.declarations import APP_RECORDS
from server.services.chat import personas, sessions
from server.services.chat.cascade import CHAT_SESSIONS
from server.store.batching import reads
from server.store.batching.writes import TOUCH, BulkBatcher
from server.store.bulk import write_all
from tenantrpc import Collection
from tests.support.api import RpcError
from tests.support.probe import ROUTES, context_of, indexes_built, job, new_tenant, run, run_atomic
from tests.support.waiting import eventually


class Note(BaseModel):
    id: str
    value: Any = None


def notes(ctx, name="notes"):
    return ctx.collection(name, Note)


@pytest.fixture
async def server(serve, monkeypatch):
    # On a busy machine a batch could time out or seem to hang, and its calls would run unbatched.
    monkeypatch.setattr(reads, "_BATCH_MILLISECONDS", 60_000)
    monkeypatch.setattr(reads, "OVERLAP_SECONDS", 60)
    return await serve(routes=ROUTES)


@pytest.fixture
async def one(server):
    return await new_tenant(server)


@pytest.fixture
async def other(server):
    return await new_tenant(server)


@contextlib.asynccontextmanager
async def profiled(server, collection):
    """Yields a list, which afterwards holds what MongoDB did in the collection."""
    database, done = server.runtime.database, []
    await database["system.profile"].drop()
    await database.handle.create_collection("system.profile", capped=True, size=2**24)
    await database.handle.command("profile", 2)
    try:
        yield done
    finally:
        await database.handle.command("profile", 0)
    # The server looks at its indexes now and then, and measures the organizations that write.
    asked = {
        "ns": database[collection].full_name,
        "command.listIndexes": None,
        "command.pipeline.$group.bytes": {"$exists": False},
    }
    done += await database["system.profile"].find(asked).to_list(None)


def is_batch(operation):
    """Whether it is a batch of reads, which alone leave out large documents."""
    return "document" in operation["command"].get("projection", ())


async def together(*calls):
    """Run each `work(ctx)` in a call of its client, all from one moment. A failure gives its reason."""
    barrier = asyncio.Barrier(len(calls))

    async def call(client, work):
        async def after_barrier(ctx):
            await barrier.wait()
            return await work(ctx)

        try:
            return await run(client, after_barrier)
        except RpcError as error:
            return error.reason

    return await asyncio.gather(*(call(*each) for each in calls))


def insert(value, name="notes"):
    return lambda ctx: notes(ctx, name).insert({"value": value})


def get(note, name="notes"):
    return lambda ctx: notes(ctx, name).get(note["id"])


def find(where=None, **options):
    async def values(ctx):
        return [note.value for note in await notes(ctx).find(where, **options)]

    return values


def create_session(persona):
    return lambda ctx: sessions.create(ctx, NewChatSession.model_construct(persona_id=persona))


async def stored_sessions(server, persona):
    return await server.runtime.database[CHAT_SESSIONS].count_documents({"persona_id": persona})


async def test_reads_by_id_share_one_query_and_each_gets_only_its_own(server, admin, other):
    testing = await admin.new_key(environment="test")
    ours, theirs, on_test = [await run(each, insert(each.id)) for each in (admin, other, testing)]
    draft = await run(admin, insert("draft", "drafts"))
    asked = [
        (client, get(note)) for client in (admin, other, testing) for note in (ours, theirs, on_test, draft)
    ]
    async with profiled(server, APP_RECORDS) as done:
        found = await together(*asked, (admin, get(draft, "drafts")))
    assert found == [ours, *[None] * 4, theirs, *[None] * 4, on_test, None, draft]
    [query] = done
    assert (query["planSummary"], query["docsExamined"]) == ("IXSCAN { _id: 1 }", 4)
    branches = query["command"]["filter"]["$or"]
    assert sorted(each["organization_id"] for each in branches) == sorted([admin.org] * 3 + [other.org])


async def test_a_bound_key_gets_no_persona_that_was_read_for_a_wider_one(server, admin):
    own, foreign = await admin.new_persona(name="own"), await admin.new_persona(name="foreign")
    bound = await admin.new_key(personaId=own)

    def name_of(persona):
        async def work(ctx):
            return (await personas.require(ctx, persona)).name

        return work

    async with profiled(server, "personas") as done:
        found = await together(*((key, name_of(each)) for key in (admin, bound) for each in (own, foreign)))
    assert found == ["own", "foreign", "own", "NOT_FOUND"]
    assert len([each for each in done if is_batch(each)]) == 1


async def test_readers_of_one_document_get_copies(server, one):
    note, ctx = await run(one, insert([[1]])), await context_of(one)
    records = ctx.app_store.records("notes")
    async with profiled(server, APP_RECORDS) as done:
        found = await asyncio.gather(*(records.get(note["id"]) for _ in range(3)))
    assert len(done) == 1
    for document in found:
        assert document["data"]["value"][0].pop() == 1


async def test_callers_read_their_own_writes_while_batches_run(server, one):
    ctx = await context_of(one)

    async def write_and_read(name):
        for number in range(8):
            note = await notes(ctx, name).insert({"value": -1})
            assert await notes(ctx, name).get(note.id) == note
            note = await notes(ctx, name).update(note.id, {"value": number})
            # The same questions twice, the second time while the first may be under way.
            earlier = asyncio.gather(notes(ctx, name).get(note.id), notes(ctx, name).find(limit=20))
            note = await notes(ctx, name).update(note.id, {"value": -number})
            got, found = await asyncio.gather(notes(ctx, name).get(note.id), notes(ctx, name).find(limit=20))
            assert got == found[-1] == note
            await earlier

    async with profiled(server, APP_RECORDS) as done:
        await asyncio.gather(*(write_and_read(f"notes{each}") for each in range(6)))
    assert any(each.get("ninserted", 0) > 1 for each in done)
    assert any(is_batch(each) and each["nreturned"] > 1 for each in done)


async def test_an_odd_id_or_a_large_record_does_not_harm_a_batch(server, one, other):
    small, large = await run(other, insert(1)), await run(one, insert("x" * 100_000))

    def get_stored(document_id):
        return lambda ctx: ctx.app_store.records("notes").get(document_id)

    odd = [get({"id": each}) for each in ("a\0", "x" * 100_000, {"$ne": ""}, ["a"])]
    async with profiled(server, APP_RECORDS) as done:
        found = await together(
            (other, get(small)),
            (one, get(large)),
            (one, get_stored("\ud800")),
            *((one, each) for each in odd),
        )
    assert found == [small, large, "INTERNAL", None, None, None, None]
    [shared] = [each for each in done if is_batch(each)]
    assert shared["nreturned"] == 2
    assert shared["responseLength"] < 2000

    async with profiled(server, APP_RECORDS) as done:
        assert await together((other, get(small)), (one, get(large))) == [small, large]
    assert [each["nreturned"] for each in done if is_batch(each)] == [1]


async def test_a_tenant_with_thousands_of_reads_shares_each_batch_with_another(server, one, other):
    note, busy, quiet = await run(other, insert(1)), await context_of(one), await context_of(other)
    async with profiled(server, APP_RECORDS) as done:
        many = [notes(busy).get(f"rec_{number}") for number in range(2000)]
        *_, found = await asyncio.gather(*many, notes(quiet).get(note["id"]))
    assert found.value == 1
    batches = [each["command"]["filter"]["_id"]["$in"] for each in done]
    assert max(map(len, batches)) == 64
    assert ["rec_0" in ids for ids in batches if note["id"] in ids] == [True]


async def test_concurrent_finds_each_get_their_own_list(one, other):
    for number in range(5):
        await together((one, insert(number)), (other, insert(-number)))
    found = await together(
        (one, find()),
        (other, find()),
        (one, find(limit=2, newest_first=True)),
        (other, find({"value <": 0}, limit=2)),
        (one, find({"value <": 0}, limit=3)),
    )
    assert found == [[0, 1, 2, 3, 4], [0, -1, -2, -3, -4], [4, 3], [-1, -2], []]


async def test_reads_run_unbatched_when_mongodb_gives_up_their_batch(server, one, other, monkeypatch):
    ours, theirs = await together((one, insert(1)), (other, insert(2)))
    monkeypatch.setattr(reads, "_BATCH_MILLISECONDS", -1)
    assert await together((one, get(ours)), (other, get(theirs))) == [ours, theirs]


async def test_inserts_share_one_commit_and_a_watch_sees_each(server, one, other):
    ctx = await context_of(one)
    async with notes(ctx).watch() as changes:
        async with profiled(server, APP_RECORDS) as done:
            await together(*((client, insert(number)) for number in range(3) for client in (one, other)))
        assert {(await anext(aiter(changes))).record.value for _ in range(3)} == {0, 1, 2}
    assert [each["ninserted"] for each in done if each["op"] == "insert"] == [6]
    assert [sorted(await run(each, find())) for each in (one, other)] == [[0, 1, 2]] * 2


def nested(depth):
    return [nested(depth - 1)] if depth else 0


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"text": "x" * 2**24}, "BODY_TOO_LARGE"),
        ({"deep": nested(185)}, "BODY_TOO_LARGE"),
        ({"deep": nested(220)}, "BODY_TOO_LARGE"),
        ({"a\0": 1}, "INTERNAL"),
        ({"text": "\ud800"}, "INTERNAL"),
        ({"thing": object()}, "INTERNAL"),
    ],
    ids=["large", "deep", "deeper", "nul", "surrogate", "unencodable"],
)
async def test_a_bad_insert_fails_by_itself(one, other, fields, reason):
    def bad(ctx):
        return ctx.app_store.records("notes").insert({"_id": ctx.request_id, **fields})

    outcomes = await together((other, insert(1)), (one, bad), (other, insert(2)))
    assert outcomes[1] == reason
    assert sorted(await run(other, find())) == [1, 2]
    assert await run(one, find()) == []


async def test_a_clash_or_a_wait_for_a_unique_value_is_the_writers_own(serve, server, one, other):
    """Only a server that lacks the declaration, as during a deploy, puts such a record into a batch."""
    declared = Collection("batch_codes", Note, unique=["value"])
    newer = await serve(routes=ROUTES, collections=[declared])
    await indexes_built(newer, declared)
    await run(one, insert("taken", "batch_codes"))
    clash, stored = await together((one, insert("taken", "batch_codes")), (other, insert(1)))
    assert (clash, stored["value"]) == ("ALREADY_EXISTS", 1)

    holding, release = asyncio.Event(), asyncio.Event()

    async def hold(ctx):
        await ctx.collection(declared).insert({"value": "held"})
        holding.set()
        await release.wait()

    atomic = asyncio.create_task(run_atomic(one.but(url=newer.url), hold))
    await holding.wait()
    ours, theirs = await context_of(one), await context_of(other)
    waiting = asyncio.create_task(insert("held", "batch_codes")(ours))
    await asyncio.create_task(insert(2)(theirs))
    assert not waiting.done()
    release.set()
    await atomic
    assert (await asyncio.gather(waiting, return_exceptions=True))[0].reason == "ALREADY_EXISTS"
    assert await run(other, find()) == [1, 2]


@pytest.mark.parametrize("passes", [1, 4])
async def test_a_cancelled_caller_leaves_the_others_their_answers(one, passes):
    """After one pass of the loop its question is still waiting, and after four its batch is under way."""
    note, ctx = await run(one, insert(0)), await context_of(one)
    for work in (get(note), find(), insert(1)):
        first, *rest = [asyncio.create_task(work(ctx)) for _ in range(3)]
        for _ in range(passes):
            await asyncio.sleep(0)
        first.cancel()
        assert all(await asyncio.gather(*rest))
    assert await run(one, find()) in ([[0, 1, 1]] if passes == 1 else [[0, 1, 1], [0, 1, 1, 1]])


async def test_sessions_share_a_commit_and_each_needs_its_own_persona(server, admin, stranger):
    ours, second, theirs = await admin.new_persona(), await admin.new_persona(), await stranger.new_persona()
    bound = await admin.new_key(personaId=second)
    good = [(admin, ours), (admin, ours), (bound, second), (stranger, theirs)]
    bad = [(admin, theirs), (stranger, ours), (bound, ours), (admin, "per_unknown")]
    async with profiled(server, CHAT_SESSIONS) as done:
        made = await together(*((client, create_session(persona)) for client, persona in good + bad))
    assert made[4:] == ["NOT_FOUND"] * 4
    assert [each["ninserted"] for each in done] == [4]
    for (client, persona), session in zip(good, made, strict=False):
        assert (await client.call("chat.getSession", sessionId=session["id"]))["personaId"] == persona


async def test_a_persona_that_is_being_deleted_holds_up_only_its_own_sessions(server, admin, stranger):
    ours, theirs = await admin.new_persona(), await stranger.new_persona()
    database, busy, quiet = server.runtime.database, await context_of(admin), await context_of(stranger)
    async with await database.start_session() as elsewhere:
        database.begin(elsewhere)
        await database["personas"].update_one({"_id": ours}, TOUCH, session=elsewhere)
        waiting = asyncio.create_task(create_session(ours)(busy))
        await asyncio.create_task(create_session(theirs)(quiet))
        assert not waiting.done()
        await database["personas"].delete_one({"_id": ours}, session=elsewhere)
        await elsewhere.commit_transaction()
    assert (await asyncio.gather(waiting, return_exceptions=True))[0].reason == "NOT_FOUND"
    assert [await stored_sessions(server, each) for each in (ours, theirs)] == [0, 1]


@pytest.mark.parametrize("deleted_by", ["the same server", "another"])
async def test_a_deletion_gets_through_a_stream_of_sessions_and_leaves_none(serve, server, admin, deleted_by):
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    deleter = admin if deleted_by == "the same server" else admin.but(url=(await serve()).url)
    persona, made = await admin.new_persona(), []

    async def create_until_refused():
        while (outcome := await admin.outcome("chat.createSession", personaId=persona)) == "OK":
            made.append(outcome)
        return outcome

    async with profiled(server, CHAT_SESSIONS) as done:
        streams = asyncio.gather(*(create_until_refused() for _ in range(24)))
        await eventually(lambda: asyncio.sleep(0, len(made) > 50))
        await deleter.call("persona.delete", id=persona)
        assert set(await streams) == {"NOT_FOUND"}
    assert any(each.get("ninserted", 0) > 1 for each in done)
    assert await stored_sessions(server, persona) == 0


async def test_idempotency_records_are_batched_and_each_call_still_runs_once(one, other, monkeypatch):
    batches = []

    def write_and_note(collection, writes):
        batches.append(writes)
        return write_all(collection, writes)

    monkeypatch.setattr("server.store.batching.writes.write_all", write_and_note)

    async def add(ctx):
        return (await notes(ctx).insert({})).id

    params = job(add)

    def call(client, key):
        return client.outcome("probe.plain", headers={"Idempotency-Key": f"key {key}"}, **params)

    calls = [(client, key) for key in range(10) for client in (one, other)]
    outcomes = await asyncio.gather(*(call(*each) for each in calls * 2))
    assert set(outcomes) <= {"OK", "IDEMPOTENCY_IN_PROGRESS"}
    assert max(map(len, batches)) > 1
    assert set(await asyncio.gather(*(call(*each) for each in calls))) == {"OK"}
    assert [len(await run(each, find())) for each in (one, other)] == [10, 10]


async def test_an_idempotency_record_that_no_batch_takes_is_stored_and_ended_unbatched(one, monkeypatch):
    monkeypatch.setattr(BulkBatcher, "write", lambda *_: asyncio.sleep(0, False))
    params = job(insert(1))
    first, repeat = [
        await one.call("probe.plain", headers={"Idempotency-Key": "key"}, **params) for _ in range(2)
    ]
    assert first == repeat
