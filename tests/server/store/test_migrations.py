import asyncio

import pytest

from server.settings import SetupError
from server.store import migrations
from server.store.database import connect
from server.store.lease import Lease
from server.store.migrations import migrate
from tests.support.processes import ServerProcess, create_organization, run_cli
from tests.support.waiting import eventually

# The command line of a later release, whose one migration hangs half-way while a file named `hang` exists.
NEXT_RELEASE = """
import asyncio, pathlib
from server.migrations import MIGRATIONS

async def shout_names(database):
    await database["runs"].insert_one({})
    async for found in database["organizations"].find({"shouts": None}):
        done = {"name": found["name"] + "!", "shouts": True}
        await database["organizations"].update_one({"_id": found["_id"], "shouts": None}, {"$set": done})
        while pathlib.Path("hang").exists():
            await asyncio.sleep(0.1)

MIGRATIONS.append(shout_names)
from server.store import migrations
from server.store.lease import Lease
migrations._LEASE = Lease("locked_until", 2)
"""


@pytest.fixture
async def database(empty_mongo_url):
    async with connect(empty_mongo_url) as database:
        await migrate(database, [])
        yield database


async def version_of(database):
    return (await database["meta"].find_one({"_id": "format"}))["version"]


async def test_new_data_starts_at_the_latest_version(empty_mongo_url):
    async def never(database):
        raise AssertionError

    async with connect(empty_mongo_url) as database:
        await asyncio.gather(*(migrate(database, [never, never]) for _ in range(5)))
        assert await version_of(database) == 3


async def test_processes_that_start_together_run_each_migration_once_and_in_order(database, monkeypatch):
    monkeypatch.setattr(migrations, "_LEASE", Lease("locked_until", 1))
    ran = []

    async def slow(database):
        await asyncio.sleep(2)
        ran.append("slow")

    async def quick(database):
        ran.append("quick")

    async def start():
        await migrate(database, [slow, quick])
        return list(ran)

    assert await asyncio.gather(*(start() for _ in range(5))) == [["slow", "quick"]] * 5
    assert await database["meta"].find_one({"_id": "format"}) == {"_id": "format", "version": 3}


async def test_a_migration_that_fails_runs_again_and_the_one_before_it_does_not(database):
    ran = []

    async def first(database):
        ran.append(1)

    async def second(database):
        ran.append(2)
        if ran.count(2) == 1:
            raise OSError

    with pytest.raises(OSError):
        await migrate(database, [first, second])
    assert await version_of(database) == 2
    await migrate(database, [first, second])
    assert (ran, await version_of(database)) == ([1, 2, 2], 3)
    with pytest.raises(SetupError, match="format version 3, and this tenantrpc reads up to 2"):
        await migrate(database, [first])


@pytest.mark.slow("fault")
async def test_an_upgrade_that_is_killed_half_way_is_finished_by_the_next_start(
    database, empty_mongo_url, launch, tmp_path
):
    where = ("--mongo-url", empty_mongo_url)
    newer = {"prelude": NEXT_RELEASE}
    for _ in range(2):
        create_organization(*where, cwd=tmp_path)
    assert "older format version 1" in run_cli("orgs", "list", *where, cwd=tmp_path, **newer).stderr
    run_cli("backup", "before", *where, cwd=tmp_path, check=True, **newer)

    (tmp_path / "hang").touch()
    killed = ServerProcess(*where, cwd=tmp_path, **newer)
    try:
        await eventually(lambda: database["organizations"].count_documents({"shouts": True}))
    finally:
        killed.process.kill()
        killed.process.wait()
    (tmp_path / "hang").unlink()
    assert await version_of(database) == 1

    await asyncio.gather(*(asyncio.to_thread(launch, *where, **newer) for _ in range(2)))
    assert await database["organizations"].distinct("name") == ["Test organization!"]
    assert (await database["runs"].count_documents({}), await version_of(database)) == (2, 2)
    assert "Upgrade tenantrpc" in run_cli("serve", "--port", 0, *where, cwd=tmp_path).stderr
