"""Index builds and retention on a replica set of three, for a user who has readWrite alone."""

import asyncio
import contextlib
from datetime import UTC, datetime

import pytest
from pymongo import MongoClient
from pymongo.errors import NetworkTimeout

from server.app import prepare_database
from server.auth.records import KEYS
from server.settings import Settings
from server.store.database import connect
from server.store.indexes.background import finishing_indexes
from tests.support.processes import run_cli, wait_for
from tests.support.replica_set import ReplicaSet, abandoned_transaction
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    """One secondary is down for good."""
    replica_set = ReplicaSet(tmp_path_factory.mktemp("members"), size=3, auth=True)
    primary = replica_set.primary_port()
    next(process for port, process in replica_set.processes.items() if port != primary).kill()
    yield replica_set
    replica_set.stop()


@pytest.fixture(scope="module")
def url(members):
    return members.add_user("tenantrpc")


@pytest.fixture
async def stored(members, url):
    """The database as root sees it, with one event and the default retention."""
    with MongoClient(members.url_for("root"), w="majority") as root:
        database = root.get_database()
        database.audit.delete_many({})
        await prepare(url)
        database.audit.insert_one({"at": datetime.now(UTC)})
        yield database


async def prepare(url, **settings):
    async with connect(url) as database:
        await prepare_database(database, Settings(**settings))


def ready_indexes(collection):
    reply = collection.database.command("listIndexes", collection.name, includeBuildUUIDs=True)
    specs = [row.get("spec", row) for row in reply["cursor"]["firstBatch"] if "buildUUID" not in row]
    return {spec["name"]: spec for spec in specs}


def retention_days(collection):
    indexes = ready_indexes(collection).items()
    return {
        name: spec["expireAfterSeconds"] / 86_400 for name, spec in indexes if "expireAfterSeconds" in spec
    }


def slow_builds(members):
    """No build on a collection that has documents ends while this lasts."""
    return members.failing("hangAfterStartingIndexBuildUnlocked")


async def test_a_slow_build_holds_up_no_start_and_no_stop_and_is_finished_later(
    members, stored, url, launch, tmp_path
):
    stored.audit.drop_index("aggregate_1")
    arguments = "--mongo-url", f"{url}&timeoutMS=5000", "--audit-retention-days", 30
    with slow_builds(members):
        first = launch(*arguments)
        run_cli("orgs", "list", "--mongo-url", url, cwd=tmp_path, check=True, timeout=60)
        wait_for(lambda: "building the retention index of audit" in first.log)
        assert first.stop() == 0
        launch(*arguments)
        assert retention_days(stored.audit) == {"retention": 365}
        assert "aggregate_1" not in ready_indexes(stored.audit)
    wait_for(lambda: retention_days(stored.audit) == {"retention": 30})
    wait_for(lambda: "aggregate_1" in ready_indexes(stored.audit))


async def test_servers_that_start_at_once_with_different_values_never_leave_none(stored, url):
    since = stored.command("ping")["operationTime"]

    async def has_settled():
        wanted = stored.meta.find_one({"_id": "retention/audit"})["seconds"] / 86_400
        return retention_days(stored.audit) == {"retention": wanted}

    async with contextlib.AsyncExitStack() as servers:

        async def start(days):
            database = await servers.enter_async_context(connect(url))
            await prepare_database(database, Settings(audit_retention_days=days))
            await servers.enter_async_context(finishing_indexes(database))

        await asyncio.gather(*map(start, (10, 20, 30, 400)))
        await eventually(has_settled)

    # The oplog has every change in order, where polling could miss a gap.
    present, changes = {"retention"}, 0
    for entry in stored.client.local.oplog.rs.find({"op": "c", "ts": {"$gt": since}}):
        change = entry["o"]
        if change.get("commitIndexBuild") == "audit":
            present |= {index["name"] for index in change["indexes"]}
        elif change.get("dropIndexes") == "audit":
            present.remove(change["index"])
            changes += 1
        assert present
    assert changes >= 2


async def test_a_build_that_waits_for_the_member_that_is_down_is_finished(stored, url, launch):
    stored.audit.drop_index("retention")
    with MongoClient(url, socketTimeoutMS=1000) as earlier, pytest.raises(NetworkTimeout):
        earlier.get_database().audit.create_index("at", name="retention", expireAfterSeconds=30 * 86_400)
    launch("--mongo-url", url)
    wait_for(lambda: retention_days(stored.audit) == {"retention": 365})


async def test_an_abandoned_transaction_is_aborted_though_the_url_prefers_secondaries(url, serve):
    admin = await (await serve(mongo_url=f"{url}&readPreference=secondaryPreferred")).new_organization()
    with abandoned_transaction(url, admin.org):
        assert await admin.outcome("apiKeys.create", name="blocked") == "OK"


async def test_data_without_indexes_gets_the_unique_ones_before_it_is_served(members, stored):
    url = members.add_user("copied")
    copied = stored.client.copied
    copied.audit.insert_one({"at": datetime.now(UTC)})
    with slow_builds(members):
        starting = asyncio.ensure_future(prepare(url))
        assert not (await asyncio.wait([starting], timeout=4))[0]
    await starting
    assert "aggregate_1" in ready_indexes(copied.audit)
    assert ready_indexes(copied[KEYS])["lookups_1"]["unique"]


async def test_an_index_that_the_data_does_not_fit_is_logged_and_costs_no_other(stored, url, launch):
    stored.audit.drop_indexes()
    stored.audit.insert_many([{"aggregate": "hunter2"}, {"aggregate": "hunter2"}])
    server = launch("--mongo-url", url)
    wait_for(lambda: "Remove the duplicates" in server.log)
    assert "organization_id_1__id_1" in ready_indexes(stored.audit)
    assert "hunter2" not in server.log
    stored.audit.delete_one({"aggregate": "hunter2"})
    wait_for(lambda: "aggregate_1" in ready_indexes(stored.audit))
