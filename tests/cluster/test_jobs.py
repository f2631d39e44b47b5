"""Jobs in real processes that are killed, paused and stopped."""

import asyncio
import signal

import pytest
from pymongo import MongoClient

from server.store.backup import restore_backup, write_backup
from server.store.database import connect
from tests.support.job_calls import JOB_APP, start, status, texts, until
from tests.support.parcel_versions import FIRST, SECOND, written
from tests.support.waiting import eventually


@pytest.fixture
def launch_jobs(launch, cleared_mongo_url):
    return lambda *more: launch("--mongo-url", cleared_mongo_url, "--procedures", JOB_APP, *more)


@pytest.fixture
async def admin(serve, cleared_mongo_url):
    """Calls a server in this process, which runs no job."""
    server = await serve(mongo_url=cleared_mongo_url, procedures=JOB_APP, max_jobs=0)
    admin = await server.new_organization()
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    return admin


@pytest.fixture
def expire_leases(cleared_mongo_url):
    """Ends every lease now, which spares the test its length. A live process renews its own."""
    with MongoClient(cleared_mongo_url) as client:
        database = client.get_database()

        def expire():
            ended = [{"$set": {"leased_until": "$$NOW"}}]
            for name in ("jobs", "meta"):
                database[name].update_many({"leased_until": {"$exists": True}}, ended)

        yield expire


async def logged(server, text, times=1):
    async def has_logged():
        return server.log.count(text) >= times

    await eventually(has_logged)


async def test_an_import_stores_each_row_once_through_three_kills_and_a_pause(
    launch_jobs, admin, expire_leases
):
    servers = [launch_jobs(), launch_jobs()]
    rows = [str(number) for number in range(5000)]
    job = (await admin.call("work.startImport", rows=rows, pause=0.05))["id"]

    async def importer():
        return next((each for each in servers if each.log.count("importing") >= 3), None)

    for number in (signal.SIGKILL, signal.SIGSTOP, signal.SIGKILL, signal.SIGKILL):
        servers.remove(victim := await eventually(importer))
        victim.process.send_signal(number)
        if number == signal.SIGSTOP:
            # Its transaction is open and its lease runs out by itself.
            try:
                await eventually(importer)
            finally:
                victim.process.send_signal(signal.SIGCONT)
            await logged(victim, '"outcome":"LOST"')
            victim.stop()
        else:
            await asyncio.to_thread(expire_leases)
        servers.append(await asyncio.to_thread(launch_jobs))
    await until(admin, job, state="succeeded", attempt=5, done=5000, total=5000)
    assert await texts(admin) == rows


async def test_a_stop_hands_a_job_back_before_its_calls_have_ended_and_costs_no_attempt(launch_jobs, admin):
    first = launch_jobs()
    step = ["step", 2, [["insert", "undone"], ["note", "open"], ["wait", "never"]]]
    job = await start(admin, ["step", 1, [["insert", "kept"]]], step, job="once")
    call = asyncio.create_task(
        admin.but(url=first.url).post(
            {
                "jsonrpc": "2.0",
                "method": "work.play",
                "params": {"script": [["note", "calling"], ["sleep", 60]]},
            }
        )
    )
    await logged(first, "noted open")
    await logged(first, "noted calling")
    first.process.terminate()
    await until(admin, job, state="waiting", attempt=0, done=1, error=None)
    assert not call.done()
    assert await texts(admin) == ["kept"]
    call.cancel()
    first.process.kill()


async def test_a_job_that_kills_its_process_ends_as_failed_and_a_long_one_keeps_its_lease(
    launch_jobs, admin, expire_leases
):
    victim = launch_jobs()
    fatal = await start(admin, ["kill"], job="once")
    await asyncio.to_thread(victim.process.wait, 30)
    assert (await status(admin, fatal))["state"] == "running"

    survivor = launch_jobs()
    long = await start(admin, ["note", "began"], ["wait", "never"], job="once")
    await logged(survivor, "noted began")
    expire_leases()
    assert (
        "process that ran the job stopped" in (await until(admin, fatal, state="failed"))["error"]["message"]
    )
    assert (await status(admin, long))["state"] == "running"
    assert survivor.stop() == 0
    await until(admin, long, state="waiting", attempt=0)


async def test_a_restored_backup_runs_its_waiting_jobs(
    serve, admin, cleared_mongo_url, empty_mongo_url, tmp_path
):
    job = await start(admin, ["insert", "after the restore"])
    async with connect(cleared_mongo_url) as database:
        await asyncio.to_thread(write_backup, database, tmp_path / "backup")
    # A database that a server has only started on still counts as empty.
    await (await serve(mongo_url=empty_mongo_url, procedures=JOB_APP)).stop()
    async with connect(empty_mongo_url) as database:
        await asyncio.to_thread(restore_backup, database, tmp_path / "backup", [])
    restored = admin.but(url=(await serve(mongo_url=empty_mongo_url, procedures=JOB_APP)).url)
    await until(restored, job, state="succeeded")
    assert await texts(restored) == ["after the restore"]


async def test_an_upgrade_goes_on_after_a_kill(launch, serve, cleared_mongo_url, tmp_path, expire_leases):
    slow = SECOND.replace("def to_price(data):", "def to_price(data):\n    __import__('time').sleep(0.002)")
    first, second = written(tmp_path, first=FIRST, second=slow)
    old = await serve(mongo_url=cleared_mongo_url, procedures=first)
    admin, operator = await old.new_organization(), await old.new_operator()
    await admin.call(
        "parcels.do", method="insert_many", arguments=[[{"reference": "PO", "cents": 100}] * 1000]
    )

    async def job_when(has_reached):
        return next(filter(has_reached, (await operator.call("jobs.list"))["items"]), None)

    victim = launch("--mongo-url", cleared_mongo_url, "--procedures", second)
    await eventually(lambda: job_when(lambda job: job["done"]))
    victim.process.kill()
    records = old.runtime.database["own_records"]
    assert 0 < await records.count_documents({"version": 2}) < 1000
    await asyncio.to_thread(expire_leases)
    launch("--mongo-url", cleared_mongo_url, "--procedures", second)
    job = await eventually(lambda: job_when(lambda job: job["finishedAt"]))
    assert (job["state"], job["attempt"], job["done"]) == ("succeeded", 2, 1000)
    assert await records.count_documents({"version": 2, "revision": 1, "data.customer_ref": "PO"}) == 1000
