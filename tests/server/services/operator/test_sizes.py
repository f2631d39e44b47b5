"""Every organization has a size, and one at its plan's cap stores no more."""

import pytest

from server.auth.records import ORGANIZATIONS
from server.jobs import sizes
from server.jobs.sizes import LARGE_SIZES, SIZES
from tests.support.job_calls import FINISHED
from tests.support.streams import subscribe
from tests.support.waiting import eventually

FULL = "STORAGE_LIMIT_REACHED"
APP = """
from collections.abc import AsyncIterator
from aiohttp import web
from pydantic import BaseModel
from tenantrpc import Collection, Context, JobStatus, Router, System

class Text(BaseModel):
    text: str = ""

class Note(Text):
    id: str

NOTES, own = Collection("notes", Note), Router("own")

@own.mutation("add", scope=None)
async def add(ctx: Context, params: Text) -> None:
    await ctx.collection(NOTES).insert(params)

@own.mutation("addAfterWork", scope=None)
async def add_after_work(ctx: Context) -> None:
    await ctx.spend(4)
    await ctx.collection(NOTES).insert({})

@own.mutation("import", scope=None)
async def import_notes(ctx: Context, params: Text) -> None:
    await ctx.spend(600, require=True)
    await ctx.collection(NOTES).delete_many({"text": params.text})
    await ctx.collection(NOTES).insert({})

@own.subscription("addAfterEvent", scope=None, cost=20)
async def add_after_event(ctx: Context) -> AsyncIterator[int]:
    yield 1
    await ctx.collection(NOTES).insert({})

@own.mutation("addAnyway", scope=None, grows=False)
async def add_anyway(ctx: Context) -> None:
    await ctx.collection(NOTES).insert({})

@own.query("addQuietly", scope=None)
async def add_quietly(ctx: Context) -> None:
    await ctx.collection(NOTES).insert_many([{}])

@own.mutation("set", scope=None, atomic=True)
async def set_all(ctx: Context, params: Text) -> int:
    return await ctx.collection(NOTES).update_many({}, params)

@own.mutation("clear", scope=None)
async def clear(ctx: Context) -> int:
    return await ctx.collection(NOTES).delete_many({})

@own.job("fill")
async def fill(ctx: Context) -> None:
    while True:
        await ctx.collection(NOTES).insert({"text": "x" * 1000})

@own.mutation("start", scope=None)
async def start(ctx: Context) -> JobStatus:
    return await ctx.enqueue(fill)

@own.query("status", scope=None, metered=False)
async def status(ctx: Context, params: Text) -> JobStatus:
    return await ctx.job(params.text)

@own.route("POST", "/inbox/{id}", public=True)
async def inbox(system: System, request: web.Request) -> web.Response:
    await (await system.tenant(request.match_info["id"], "test")).collection(NOTES).insert({})
    return web.Response()
"""


@pytest.fixture
async def servers(serve, cleared_mongo_url, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "_FLUSH_SECONDS", 0.05)
    monkeypatch.setattr("server.services.operator.sizes._LONGER_WITHOUT_CAP", 1)
    (tmp_path / "app.py").write_text(APP)
    return [await serve(procedures=str(tmp_path / "app.py"), mongo_url=cleared_mongo_url) for _ in range(2)]


async def test_at_the_cap_only_growth_is_refused_on_every_server_until_something_is_deleted(servers):
    operator, stranger = await servers[0].new_operator(), await servers[0].new_organization()
    admin = await operator.tenant_on(maxStoredBytes=20_000, prepaid=True)
    await operator.grant(admin, 100_000)
    key, persona = await admin.new_key(), await admin.new_persona()
    chat = (await admin.call("chat.createSession", personaId=persona))["id"]
    elsewhere = admin.but(url=servers[1].url)

    async def adding_gives(outcome):
        async def check():
            return {await each.outcome("own.add") for each in (admin, elsewhere)} == {outcome}

        await eventually(check)

    async def ended():
        found = await admin.call("own.status", text=job["id"])
        return found["state"] in FINISHED and found

    await adding_gives("OK")
    job = await admin.call("own.start")
    assert (await eventually(ended))["error"]["reason"] == FULL
    await adding_gives(FULL)

    before = await operator.balance(admin)
    growing = {
        "own.add": {},
        "own.addQuietly": {},
        "own.set": {"text": "x" * 1001},
        "own.start": {},
        "own.import": {"text": "No note has this."},
        "persona.create": {"name": "More"},
        "sources.create": {"personaId": persona, "title": "More", "text": "More"},
        "chat.createSession": {"personaId": persona},
        "chat.sendMessage": {"sessionId": chat, "message": "More"},
    }
    for name, params in growing.items():
        error = await elsewhere.refused(name, **params)
        assert (error.data["reason"], error.data["httpStatus"], error.data["limit"]) == (FULL, 403, 20_000)
    assert await admin.outcome("own.addAfterWork") == FULL
    assert (await (await subscribe(admin, "own.addAfterEvent", {})).finish()).outcome == FULL
    assert [(await admin.request("POST", f"/inbox/{each.org}")).status for each in (admin, stranger)] == [
        403,
        200,
    ]
    assert await admin.outcome("own.import", text="") == FULL
    assert await operator.balance(admin) == before - 5 - 20 - 601

    await admin.call("own.addAnyway")
    # Only a test key can delete test data.
    await (await admin.new_key(role="admin", environment="test")).call("own.clear")
    await admin.call("apiKeys.rotate", id=key.id)
    await admin.call("apiKeys.revoke", id=key.id)
    await admin.call("chat.deleteSession", sessionId=chat)
    assert await admin.call("own.set", text="x" * 100) == await admin.call("own.clear")
    await adding_gives("OK")


async def test_sizes_follow_writes_and_old_data_and_leave_the_caches_and_the_idle_alone(servers):
    server, database = servers[0], servers[0].runtime.database
    operator, admin, idle = await server.new_operator(), *[await server.new_organization() for _ in range(2)]
    old = await server.new_organization()
    await database["own_records"].insert_one({"organization_id": old.org, "data": {"text": "x" * 70_000}})
    await database[ORGANIZATIONS].update_one({"_id": old.org}, {"$unset": {"stored_bytes": ""}})
    await server.runtime.jobs.wake(LARGE_SIZES)
    persona = await admin.new_persona()
    changes = await database["meta"].find_one({"_id": "changes"})

    async def comes_to(client, least):
        async def check():
            return least <= (await client.call("organization.allowance"))["storedBytes"] < least * 1.2

        await eventually(check)
        assert least <= (await operator.call("orgs.get", id=client.org))["storedBytes"] < least * 1.2

    await admin.call("own.add", text="x" * 50_000)
    await admin.call(
        "sources.create", personaId=persona, title="Twice, with its passages", text="x" * 100_000
    )
    await comes_to(admin, 250_000)
    await comes_to(old, 70_000)
    assert await database["meta"].find_one({"_id": "changes"}) == changes
    await admin.call("persona.delete", id=persona)
    await comes_to(admin, 50_000)
    assert await database[SIZES].find_one({"_id": idle.org}) is None

    async def is_forgotten():
        return await database[SIZES].find_one({"_id": old.org}) is None

    await operator.call("orgs.delete", id=old.org)
    await eventually(is_forgotten)
