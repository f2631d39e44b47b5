"""An import writes its keys without its organization's lock, so other changes land in the middle of it."""

import asyncio
import hashlib
import secrets

import pytest

from schemas.errors import ApiError
from server.auth.records import KEYS
from server.services.keys import importing
from server.store import database
from tests.support.waiting import eventually


@pytest.fixture
async def server(serve, mongo_url):
    return await serve(mongo_url=mongo_url)


@pytest.fixture
def pause(monkeypatch):
    """Holds an import once its keys are written, and before they are committed."""

    class Pause:
        reached, over, writes = asyncio.Event(), asyncio.Event(), 0

    insert = importing.insert_keys

    async def insert_and_wait(*arguments):
        await insert(*arguments)
        Pause.writes += 1
        Pause.reached.set()
        await Pause.over.wait()

    monkeypatch.setattr(importing, "insert_keys", insert_and_wait)
    yield Pause
    Pause.over.set()


def rows(count, **settings):
    texts = [secrets.token_hex(8) for _ in range(count)]
    return texts, [
        {"name": "old", "hash": hashlib.sha256(text.encode()).hexdigest(), **settings} for text in texts
    ]


async def imported(admin):
    events = (await admin.call("audit.list", action="key.imported", limit=1000))["items"]
    return len(await admin.call("apiKeys.list", search="old")), len(events)


async def test_changes_on_any_server_pass_an_import_and_do_not_restart_it(
    serve, mongo_url, admin, stranger, pause
):
    elsewhere = admin.but(url=(await serve(mongo_url=mongo_url)).url)
    first, second = await admin.new_key(), await admin.new_key()
    texts, keys = rows(300)
    running = asyncio.ensure_future(admin.call("apiKeys.import", keys=keys))
    await pause.reached.wait()
    await admin.call("apiKeys.revoke", id=first.id)
    await elsewhere.call("apiKeys.update", id=second.id, enabled=False)
    await stranger.call("organization.update", name="Busy")
    early = elsewhere.but(key=texts[0])
    assert [await each.outcome() for each in (first, second, early)] == [
        "AUTH_KEY_REVOKED",
        "AUTH_KEY_DISABLED",
        "AUTH_INVALID_KEY",
    ]
    assert await imported(admin) == (0, 0)
    pause.over.set()
    assert ((await running)["imported"], pause.writes) == (300, 1)
    assert (await early.outcome(), await imported(admin)) == ("OK", (300, 300))


@pytest.mark.parametrize(
    ("method", "params", "outcome"),
    [
        ("apiKeys.revoke", {"id": "importer"}, "AUTH_KEY_REVOKED"),
        ("apiKeys.update", {"id": "importer", "scopes": ["keys:write"]}, "INVALID_INPUT"),
        ("organization.update", {"maxKeys": 4}, "KEY_LIMIT_REACHED"),
        ("organization.update", {"maxKeysPerOwner": 2}, "KEY_LIMIT_REACHED"),
        ("members.remove", {"id": "owner"}, "INVALID_INPUT"),
        ("persona.delete", {"id": "persona"}, "INVALID_INPUT"),
    ],
)
async def test_a_change_that_forbids_a_running_import_leaves_none_of_it(
    admin, pause, method, params, outcome
):
    importer = await admin.new_key(role="admin", scopes=["*"])
    ids = {"importer": importer.id, "owner": await admin.new_member(), "persona": await admin.new_persona()}
    _, keys = rows(3, ownerId=ids["owner"], personaId=ids["persona"])
    running = asyncio.ensure_future(importer.outcome("apiKeys.import", keys=keys))
    await pause.reached.wait()
    await admin.call(method, **params | ({"id": ids[params["id"]]} if "id" in params else {}))
    pause.over.set()
    assert (await running, await imported(admin)) == (outcome, (0, 0))


async def test_an_import_whose_transaction_is_aborted_starts_again(server, admin, pause):
    running = asyncio.ensure_future(admin.call("apiKeys.import", keys=rows(3)[1]))
    await pause.reached.wait()
    mongo = server.runtime.database.handle.client.admin
    idle = [{"$currentOp": {}}, {"$match": {"transaction": {"$exists": True}, "active": False}}]
    await mongo.command("killSessions", [{"id": each["lsid"]["id"]} async for each in mongo.aggregate(idle)])
    pause.over.set()
    assert ((await running)["imported"], pause.writes, await imported(admin)) == (3, 2, (3, 3))


async def test_of_two_servers_that_import_one_file_one_is_told_so(serve, mongo_url, admin):
    both, (_, keys) = [admin, admin.but(url=(await serve(mongo_url=mongo_url)).url)], rows(300)
    outcomes = await asyncio.gather(*(each.outcome("apiKeys.import", keys=keys) for each in both))
    assert (sorted(outcomes), await imported(admin)) == (["INVALID_INPUT", "OK"], (300, 300))


async def test_an_import_that_is_cut_off_as_it_commits_works_on_every_server(
    serve, server, mongo_url, admin, monkeypatch
):
    """A large commit holds up the reads of the change log, which can look like an outage."""
    (text,), keys = rows(1)
    holders = [admin.but(key=text, url=each.url) for each in (server, await serve(mongo_url=mongo_url))]
    await admin.call("apiKeys.import", keys=rows(1)[1])
    commit, answered = database.commit_until, asyncio.Event()

    async def slow_commit(session, deadline):
        if len(await server.runtime.database[KEYS].distinct("_id", mine, session=session)) == 3:
            monkeypatch.undo()
            assert [await each.outcome() for each in holders] == ["AUTH_INVALID_KEY"] * 2
            server.runtime.lease._declare_outage(database.StoreError())
            await answered.wait()
        await commit(session, deadline)

    mine = {"organization_id": admin.org}
    monkeypatch.setattr(database, "commit_until", slow_commit)
    assert await admin.outcome("apiKeys.import", keys=keys) == "STORE_UNAVAILABLE"
    answered.set()

    async def works():
        return [await each.outcome() for each in holders] == ["OK"] * 2

    await eventually(works)


async def test_a_first_import_works_though_its_server_dies_after_the_commit(admin, monkeypatch):
    async def die(*_):
        raise ApiError("STORE_UNAVAILABLE")

    (text,), keys = rows(1)
    monkeypatch.setattr(importing, "make_change_in", die)
    assert await admin.outcome("apiKeys.import", keys=keys) == "STORE_UNAVAILABLE"
    assert await admin.but(key=text).outcome() == "OK"
