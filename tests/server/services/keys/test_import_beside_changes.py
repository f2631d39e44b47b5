"""A large import takes many transactions, so other changes land in the middle of it."""

import asyncio
from datetime import timedelta

import pytest

from server.auth.hashing import sha256_hex
from server.auth.records import KEYS
from server.services.keys import finishing, importing, rules, staging
from server.store.database import StoreError
from tests.support.api import set_suspended
from tests.support.imports import Pause, left_over, rows, stored
from tests.support.waiting import eventually


@pytest.fixture
async def server(serve, mongo_url, monkeypatch, request):
    """Two keys make a batch. Where the server is alone, its changes wait for no other."""
    monkeypatch.setattr(staging, "SLICE", 2)
    return await serve(mongo_url=mongo_url if "elsewhere" in request.fixturenames else None)


@pytest.fixture
def database(server):
    return server.runtime.database


@pytest.fixture
async def elsewhere(serve, mongo_url, admin):
    """The admin, on a second server."""
    return admin.but(url=(await serve(mongo_url=mongo_url)).url)


@pytest.fixture
def staged(server, monkeypatch):
    """Holds the first import once its keys are staged, and before it is accepted."""
    pause, stage = Pause(), importing.stage

    async def stage_and_wait(*arguments):
        await stage(*arguments)
        if not pause.reached.is_set():
            await pause.wait()

    monkeypatch.setattr(importing, "stage", stage_and_wait)
    yield pause
    pause.over.set()


@pytest.fixture
def moving(server, monkeypatch):
    """Holds an import once its first batch is stored, whichever server goes on with it."""
    pause, move, moved = Pause(), finishing._move_batch, []

    async def wait_and_move(*arguments):
        if moved:
            await pause.wait()
        moved.append(await move(*arguments))
        return moved[-1]

    monkeypatch.setattr(finishing, "_move_batch", wait_and_move)
    yield pause
    pause.over.set()


async def test_staged_keys_work_nowhere_and_show_nowhere(database, admin, elsewhere, staged):
    await admin.call("apiKeys.import", keys=rows(1, name="earlier")[1])
    texts, keys = rows(5)
    running = await staged.start(admin.call("apiKeys.import", keys=keys))
    early = elsewhere.but(key=texts[0])
    assert await early.outcome() == "AUTH_INVALID_KEY"
    assert await elsewhere.call("apiKeys.list", search="old") == []
    staged.over.set()
    ids = (await running)["ids"]
    assert await early.outcome() == "OK"
    assert sorted(key["id"] for key in await elsewhere.call("apiKeys.list", search="old")) == ids
    assert await left_over(database, admin) == 0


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
async def test_a_change_that_forbids_an_import_before_it_is_accepted_leaves_none_of_it(
    database, admin, staged, method, params, outcome
):
    importer = await admin.new_key(role="admin", scopes=["*"])
    ids = {"importer": importer.id, "owner": await admin.new_member(), "persona": await admin.new_persona()}
    _, keys = rows(3, ownerId=ids["owner"], personaId=ids["persona"])
    running = await staged.start(importer.outcome("apiKeys.import", keys=keys))
    await admin.call(method, **params | ({"id": ids[params["id"]]} if "id" in params else {}))
    staged.over.set()
    assert await running == outcome
    assert (await stored(database, admin), await left_over(database, admin)) == ((0, 0), 0)


async def test_rows_are_checked_again_for_a_changed_caller_without_holding_up_its_revocation(
    database, admin, staged, monkeypatch
):
    importer = await admin.new_key(role="admin", scopes=["*"])
    running = await staged.start(importer.outcome("apiKeys.import", keys=rows(5)[1]))
    await admin.call("apiKeys.update", id=importer.id, name="renamed")
    checking = Pause()
    monkeypatch.setattr(rules.KeyChecker, "check", lambda *_: checking.wait())
    staged.over.set()
    await checking.start(running)
    try:
        await asyncio.wait_for(admin.call("apiKeys.revoke", id=importer.id), 5)
    finally:
        checking.over.set()
    assert await running == "AUTH_KEY_REVOKED"
    assert (await stored(database, admin), await left_over(database, admin)) == ((0, 0), 0)


@pytest.mark.parametrize(("minutes", "outcome", "count"), [(0, "OK", 5), (4, "OVERLOADED", 0)])
async def test_a_caller_that_keeps_changing_delays_its_import_but_not_for_ever(
    database, admin, staged, clock, monkeypatch, minutes, outcome, count
):
    importer, changes = await admin.new_key(role="admin", scopes=["*"]), iter("abcde")
    check_rows = importing._check_for_caller

    async def check_and_rename(*arguments):
        await check_rows(*arguments)
        if name := next(changes, None):
            clock.shift(timedelta(minutes=minutes))
            await admin.call("apiKeys.update", id=importer.id, name=name)

    monkeypatch.setattr(importing, "_check_for_caller", check_and_rename)
    running = await staged.start(importer.outcome("apiKeys.import", keys=rows(5)[1]))
    await admin.call("apiKeys.update", id=importer.id, name="renamed")
    staged.over.set()
    assert (await running, await stored(database, admin)) == (outcome, (count, count))


async def test_revocations_pass_an_accepted_import_and_do_not_stop_it(database, admin, elsewhere, moving):
    importer, other = await admin.new_key(role="admin", scopes=["*"]), await admin.new_key()
    texts, keys = rows(5)
    running = await moving.start(importer.call("apiKeys.import", keys=keys))
    await admin.call("apiKeys.revoke", id=other.id)
    await elsewhere.call("apiKeys.revoke", id=importer.id)
    late = elsewhere.but(key=texts[-1])
    assert (await late.outcome(), await stored(database, admin)) == ("AUTH_INVALID_KEY", (2, 2))
    moving.over.set()
    assert ((await running)["imported"], await late.outcome()) == (5, "OK")
    events = (await admin.call("audit.list", action="key.imported"))["items"]
    assert [event["actor"]["id"] for event in events] == [importer.id] * 5
    assert len({(event["ip"], event["requestId"]) for event in events}) == 1


@pytest.mark.parametrize("cap", ["maxKeys", "maxKeysPerOwner", "maxKeysPerPersona"])
async def test_pending_keys_count_toward_each_cap(admin, moving, cap):
    holders = {"ownerId": await admin.new_member(), "personaId": await admin.new_persona()}
    caps = {"maxKeysPerOwner": 50, "maxKeysPerPersona": 50, cap: 7 if cap == "maxKeys" else 6}
    await admin.call("organization.update", **caps)
    running = await moving.start(admin.call("apiKeys.import", keys=rows(5, **holders)[1]))
    await admin.new_key(**holders)
    assert (await admin.refused("apiKeys.create", name="over", **holders)).data["setting"] == cap
    moving.over.set()
    await running


async def test_a_pending_key_does_not_escape_what_ends_it(database, admin, moving):
    persona, owner = await admin.new_persona(), await admin.new_member()
    parts = [rows(3), rows(3, personaId=persona), rows(1, ownerId=owner), rows(2)]
    texts, keys = ([each for part in parts for each in part[side]] for side in (0, 1))
    running = await moving.start(admin.call("apiKeys.import", keys=keys))
    await admin.call("persona.delete", id=persona)
    await admin.call("members.remove", id=owner)
    await admin.call("apiKeys.reportLeak", key=texts[7])
    moving.over.set()
    await running
    expected = [*["OK"] * 3, *["AUTH_KEY_REVOKED"] * 3, "AUTH_OWNER_INACTIVE", "AUTH_KEY_REVOKED", "OK"]
    assert [await admin.but(key=text).outcome() for text in texts] == expected
    assert await stored(database, admin) == (9, 9)
    events = (await admin.call("audit.list", targetId=(await running)["ids"][7]))["items"]
    assert [(event["action"], event["actor"]["type"]) for event in reversed(events)][:3] == [
        ("key.imported", "key"),
        ("key.leaked", "reporter"),
        ("key.revoked", "reporter"),
    ]


async def test_a_pending_key_that_a_policy_has_ended_stays_ended(server, admin, moving, clock):
    await admin.call("organization.update", maxSecretAgeDays=30)
    clock.shift(1)
    texts, keys = rows(5)
    running = await moving.start(admin.call("apiKeys.import", keys=keys))
    clock.shift(timedelta(days=31))
    await (await server.new_operator()).acting_in(admin).call("organization.update", maxSecretAgeDays=None)
    moving.over.set()
    await running
    assert {await admin.but(key=text).outcome() for text in texts} == {"AUTH_KEY_EXPIRED"}


async def test_what_goes_by_every_key_sees_all_of_an_accepted_import(server, admin, elsewhere, moving):
    operator, (_, keys) = await server.new_operator(), rows(5)
    running = await moving.start(admin.call("apiKeys.import", keys=keys))
    looks = asyncio.gather(
        elsewhere.call("apiKeys.list", search="old"),
        elsewhere.refused("apiKeys.import", keys=keys, dryRun=True),
        operator.request("GET", f"/operator/export/{admin.org}"),
        elsewhere.call("apiKeys.previewPolicies", maxKeyLifetimeDays=30),
    )
    await asyncio.wait([looks], timeout=0.5)
    moving.over.set()
    listed, refusal, export, preview = await looks
    assert preview["total"] == 6
    exported = [line for line in (await export.text()).splitlines() if line.startswith('{"type":"key"')]
    assert (len(listed), len(refusal.paths), len(exported), (await running)["imported"]) == (5, 5, 6, 5)


async def test_a_pending_hash_cannot_be_imported_by_another_server(
    database, admin, elsewhere, staged, moving
):
    _, keys = rows(5)
    second = await staged.start(elsewhere.refused("apiKeys.import", keys=[*rows(2)[1], keys[-1]]))
    first = await moving.start(admin.call("apiKeys.import", keys=keys))
    staged.over.set()
    await asyncio.wait([second], timeout=0.5)
    moving.over.set()
    assert ((await first)["imported"], (await second).paths) == (5, [["keys", 2, "hash"]])
    assert (await stored(database, admin), await left_over(database, admin)) == ((5, 5), 0)


async def test_a_hash_that_an_older_server_stored_meanwhile_does_not_stop_the_import(database, admin, moving):
    texts, keys = rows(5)
    running = await moving.start(admin.call("apiKeys.import", keys=keys))
    same = await database[staging.STAGED_KEYS].find_one({"hash": {"$regex": sha256_hex(texts[2])}})
    await database[KEYS].insert_one(same | {"_id": "key_0", "name": "theirs"})
    moving.over.set()
    await running
    assert (await stored(database, admin), await left_over(database, admin)) == ((4, 4), 0)


async def test_servers_that_move_one_import_together_store_each_key_once(database, admin, moving):
    running = await moving.start(admin.call("apiKeys.import", keys=rows(40)[1]))
    helping = asyncio.gather(*(finishing.finish_import(database, admin.org) for _ in range(3)))
    moving.over.set()
    await asyncio.gather(running, helping)
    assert (await stored(database, admin), await left_over(database, admin)) == ((40, 40), 0)


async def test_a_suspension_does_not_stop_an_accepted_import(database, admin, moving):
    running = await moving.start(admin.call("apiKeys.import", keys=rows(5)[1]))
    await set_suspended(database, admin.org, True)
    moving.over.set()
    assert ((await running)["imported"], await stored(database, admin)) == (5, (5, 5))


async def test_a_deleted_organization_takes_its_import_with_it(server, database, admin, moving):
    running = await moving.start(admin.outcome("apiKeys.import", keys=rows(5)[1]))
    await (await server.new_operator()).call("orgs.delete", id=admin.org)

    async def is_purged():
        return not await left_over(database, admin)

    await eventually(is_purged)
    moving.over.set()
    assert (await running, await stored(database, admin)) == ("NOT_FOUND", (0, 0))


async def test_an_import_that_is_cut_off_is_finished_and_its_repeat_does_not_run(
    server, database, admin, elsewhere, moving, monkeypatch
):
    monkeypatch.setattr(finishing, "STALLED_AFTER", timedelta())
    (texts, keys), once = rows(5), {"Idempotency-Key": "once"}
    running = await moving.start(admin.outcome("apiKeys.import", keys=keys, headers=once))
    holders = [each.but(key=texts[-1]) for each in (admin, elsewhere)]
    assert [await each.outcome() for each in holders] == ["AUTH_INVALID_KEY"] * 2
    server.runtime.lease._declare_outage(StoreError())
    assert await running == "STORE_UNAVAILABLE"
    moving.over.set()

    async def works():
        return [await each.outcome() for each in holders] == ["OK"] * 2

    await eventually(works)
    assert await elsewhere.outcome("apiKeys.import", keys=keys, headers=once) == "IDEMPOTENCY_INTERRUPTED"
    assert len((await elsewhere.refused("apiKeys.import", keys=keys)).paths) == 5
    assert await stored(database, admin) == (5, 5)


async def test_a_fault_after_an_import_is_accepted_says_so(admin, monkeypatch):
    async def fail(*_):
        raise StoreError

    monkeypatch.setattr(importing, "move_keys", fail)
    monkeypatch.setattr(staging, "STALLED_AFTER", timedelta())
    error = await admin.refused("apiKeys.import", keys=rows(5)[1])
    assert (error.reason, "was accepted" in error.message) == ("STORE_UNAVAILABLE", True)
    assert len(await admin.call("apiKeys.list", search="old")) == 5


async def test_old_staged_keys_are_discarded_but_pending_ones_never(
    database, admin, stranger, staged, moving, clock
):
    slow = await staged.start(stranger.outcome("apiKeys.import", keys=rows(5)[1]))
    accepted = await moving.start(admin.outcome("apiKeys.import", keys=rows(5)[1]))
    await staging.discard_abandoned(database)
    assert await left_over(database, stranger) == 5
    clock.shift(timedelta(hours=2))
    await staging.discard_abandoned(database)
    assert await left_over(database, stranger) == 0
    staged.over.set()
    moving.over.set()
    assert (await slow, await stored(database, stranger)) == ("OVERLOADED", (0, 0))
    assert (await accepted, await stored(database, admin)) == ("OK", (5, 5))
