"""Batches, while MongoDB drops connections, stalls, or changes its primary."""

import asyncio
import secrets
import signal

import pytest
from pymongo import MongoClient

from server.records.declarations import APP_RECORDS
from server.services.chat.cascade import CHAT_SESSIONS
from tests.server.store.test_batching import create_session, find, get, insert, together
from tests.support.probe import ROUTES, context_of, job, new_tenant, run
from tests.support.replica_set import ReplicaSet

NO_MAJORITY = {"code": 64, "errmsg": "waiting for replication timed out"}


@pytest.fixture(scope="module")
def mongo(tmp_path_factory):
    """A hung insert keeps its write ticket, and MongoDB 7.0 starts with so few that all writes would stop."""
    replica_set = ReplicaSet(
        tmp_path_factory.mktemp("batches"), size=2, wiredTigerConcurrentWriteTransactions=128
    )
    yield replica_set
    replica_set.stop()


@pytest.fixture
async def server(serve, mongo):
    return await serve(mongo_url=mongo.url, routes=ROUTES)


async def new_admin(server):
    admin = await server.new_organization()
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    return admin


@pytest.mark.parametrize(
    ("command", "fault"),
    [
        ("insert", {"closeConnection": True}),
        ("commitTransaction", {"closeConnection": True}),
        ("commitTransaction", {"writeConcernError": NO_MAJORITY}),
    ],
    ids=["insert lost", "commit lost", "commit unconfirmed"],
)
async def test_a_batch_that_meets_a_fault_stores_each_insert_once(server, mongo, command, fault):
    clients = [await new_admin(server) for _ in range(2)]
    personas = [await each.new_persona() for each in clients]
    for collection, works in (
        (APP_RECORDS, [insert(1)] * 2),
        (CHAT_SESSIONS, [*map(create_session, personas)]),
    ):
        with mongo.failing("failCommand", {"times": 1}, failCommands=[command], **fault):
            made = await together(*zip(clients, works, strict=True))
        own = {"organization_id": {"$in": [each.org for each in clients]}}
        stored = await server.runtime.database[collection].distinct("_id", own)
        assert sorted(stored) == sorted(each["id"] for each in made)


async def test_writes_that_hang_leave_threads_for_another_tenants_reads(server, mongo):
    busy, quiet = await new_tenant(server), await new_tenant(server)
    note, ctx, writes = await run(quiet, insert(1)), await context_of(busy), []
    records = server.runtime.database[APP_RECORDS].full_name
    with mongo.failing("hangDuringBatchInsert", nss=records):
        for number in range(40):
            writes += [asyncio.create_task(insert(number)(ctx)) for _ in range(2)]
            await asyncio.sleep(0.06)
        assert await asyncio.wait_for(run(quiet, get(note)), 5) == note
        assert not any(each.done() for each in writes)
    await asyncio.gather(*writes)
    assert sorted(await run(busy, find())) == sorted([*range(40)] * 2)


async def test_no_insert_of_a_batch_returns_without_a_majority(server, mongo):
    ctx, primary = await context_of(await new_tenant(server)), mongo.primary_port()
    [secondary] = [process for port, process in mongo.processes.items() if port != primary]
    secondary.send_signal(signal.SIGSTOP)
    try:
        outcomes = await asyncio.gather(insert(1)(ctx), insert(2)(ctx), return_exceptions=True)
    finally:
        secondary.send_signal(signal.SIGCONT)
    assert [each.reason for each in outcomes] == ["STORE_UNAVAILABLE"] * 2


async def test_a_new_primary_has_each_acknowledged_insert_once(server, mongo):
    clients = [await new_admin(server) for _ in range(2)]
    outcomes, has_stepped_down = {}, asyncio.Event()

    async def write(client, persona):
        last_ones = 3
        while last_ones:
            name = secrets.token_hex(8)
            outcomes[name], outcomes[name + "s"] = await asyncio.gather(
                client.outcome("probe.plain", **job(insert(name))),
                client.outcome("chat.createSession", personaId=persona, title=name + "s"),
            )
            if outcomes[name] != "OK":
                await asyncio.sleep(0.1)
            elif has_stepped_down.is_set():
                last_ones -= 1

    def step_down():
        with MongoClient(mongo.url) as client:
            client.admin.command("replSetStepDown", 60)

    personas = [await each.new_persona() for each in clients]
    writers = asyncio.gather(*(write(*each) for each in [*zip(clients, personas, strict=True)] * 8))
    await asyncio.sleep(0.5)
    await asyncio.to_thread(step_down)
    has_stepped_down.set()
    await writers
    database, own = server.runtime.database, {"organization_id": {"$in": [each.org for each in clients]}}
    stored = [each["data"]["value"] async for each in database[APP_RECORDS].find(own)]
    stored += [each["title"] async for each in database[CHAT_SESSIONS].find(own)]
    assert set(outcomes.values()) <= {"OK", "STORE_UNAVAILABLE"}
    assert len(stored) == len(set(stored))
    assert {name for name, outcome in outcomes.items() if outcome == "OK"} <= set(stored)
