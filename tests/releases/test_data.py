"""Data that a release stored opens, whole, in today's code."""

import json
from functools import partial

import pytest
from aiohttp.test_utils import RawTestServer
from pymongo import MongoClient

from tests.releases.compare_answers import answer_breaks
from tests.releases.passkey import AT_LOCALHOST, Passkey
from tests.releases.released import HERE, Release, releases_with
from tests.releases.wire import ask, headers_of, metrics_at
from tests.support.api import Client
from tests.support.processes import free_port, run_cli
from tests.support.waiting import eventually
from tests.support.webhooks import LOOPBACK, Receiver

# A server takes these in and deletes them. The answers show that what they held has arrived.
TAKEN_IN = {
    *("counter_journal", "parked_usage", "sweeps", "key_imports", "staged_keys"),
    *("webhook_outbox", "webhook_rechecks"),
}


def is_taken_in(name, row):
    """So are billing's draft, and the list of the indexes that a stopped process needed."""
    return name in TAKEN_IN or (name == "meta" and row["_id"].startswith(("billing_draft", "indexes/")))


def restore(release, *where, cwd):
    done = run_cli("restore", release.backup, *where, cwd=cwd)
    assert done.returncode == 0, done.stderr


@pytest.fixture
async def restored(release, serve, prepared_mongo_url, clock, tmp_path):
    """A server with shared counters, on the release's data, at the moment when the release answered."""
    restore(release, "--mongo-url", prepared_mongo_url, cwd=tmp_path)
    clock.move_to(release.moment)
    return await serve(mongo_url=prepared_mongo_url, procedures=str(release.app), **LOOPBACK)


async def changed_answers(release, http, url):
    """Asks what the release was asked, in the same order: some questions spend a call or a message."""
    breaks = []
    for question in release.read("answers.json") + release.read("routes.json"):
        reply = await ask(http, url, release.manifest["callers"], question)
        name = f"{question.get('call') or question['path']} by {question['by']}: reply"
        # A procedure may gain a refusal that only a new setting or header brings about.
        growing = [*question.get("growing", ()), "x-reasons"]
        breaks += answer_breaks(question["reply"], reply, name, growing=growing)
    return breaks


def ids_in(url):
    with MongoClient(url) as client:
        database = client.get_database()
        return {
            (name, row["_id"]) for name in database.list_collection_names() for row in database[name].find()
        }


def due_for_deletion(documents):
    """The rows of a persona whose deletion the release left half done."""
    [scheduled] = [document for name, document in documents if name == "sweeps" and "due_at" not in document]
    return {
        (name, document["_id"])
        for name, document in documents
        if name in scheduled["collections"] and scheduled["where"].items() <= document.items()
    }


def rows_of(organization_id, documents):
    kept = [(name, row) for name, row in documents if name not in TAKEN_IN]
    return {(name, row["_id"]) for name, row in kept if row.get("organization_id", "") == organization_id}


async def test_a_lone_server_gives_every_recorded_answer(release, launch, http, tmp_path):
    restore(release, cwd=tmp_path)
    port = free_port()
    set_clock = f"import time_machine; time_machine.travel({release.moment}, tick=False).start()"
    server = launch("--procedures", release.app, "--metrics-port", port, prelude=set_clock)
    assert await changed_answers(release, http, server.url) == []
    assert list(answer_breaks(release.manifest["metrics"], await metrics_at(http, port), "metrics")) == []


@pytest.mark.slow("cluster")
async def test_a_server_with_shared_counters_keeps_every_document_and_gives_every_recorded_answer(
    release, restored, prepared_mongo_url, http, tmp_path
):
    documents = release.documents()
    stored = {(name, row["_id"]) for name, row in documents if not is_taken_in(name, row)}
    stored -= rows_of(release.manifest.get("deleted organization"), documents)
    assert stored - ids_in(prepared_mongo_url) == due_for_deletion(documents) != set()
    listed = run_cli("orgs", "list", "--json", "--mongo-url", prepared_mongo_url, cwd=tmp_path).stdout
    assert list(answer_breaks(release.manifest["organizations"], json.loads(listed))) == []
    assert await changed_answers(release, http, restored.url) == []


async def test_a_passkey_still_proves_and_what_was_timed_still_ends(release, restored, http, clock):
    callers = release.manifest["callers"]
    nobody = Client(http, restored.url, None, None, None)

    def headers(name):
        return headers_of(callers[name]) | AT_LOCALHOST

    async def outcome(name, method="auth.whoami", **params):
        return await nobody.outcome(method, headers=headers(name), **params)

    asked = await nobody.call("session.challengePasskey", headers=headers("browser"))
    proof = Passkey(release.manifest["member"]["passkey"]).prove(asked["options"])
    assert await outcome("browser", "session.stepUp", passkey=proof) == "OK"

    clock.shift(2 * 86_400)
    assert await outcome("browser") == "AUTH_SESSION_EXPIRED"
    assert await outcome("in grace, old") == "AUTH_KEY_EXPIRED"
    assert await outcome("in grace, new") == "OK"
    for name in callers:
        if name.endswith((", lone", ", shared")):
            left = 1 if name.startswith("monthly") else 3
            assert [await outcome(name) for _ in range(4)].count("OK") == left, name


@releases_with("webhooks")
async def test_work_that_was_left_undone_is_finished(release, restored, prepared_mongo_url, http, clock):
    """Pending events arrive, signed with the stored secrets, and a deleted organization is purged."""
    deleted = rows_of(release.manifest["deleted organization"], release.documents())
    assert deleted

    async def is_purged():
        return not deleted & ids_in(prepared_mongo_url)

    await eventually(is_purged)
    endpoints, receiver = release.manifest["webhooks"], Receiver()
    async with RawTestServer(receiver.handle) as listening:
        for name, endpoint in endpoints.items():
            caller = release.manifest["callers"][name]
            admin = Client(http, restored.url, caller["organization"], caller["key"], caller["id"])
            await eventually(partial(all_wait_for_a_retry, admin, endpoint))
            await admin.call("webhooks.update", id=endpoint["id"], url=str(listening.make_url("/")))
        clock.shift(2 * 86_400)
        arrived = await receiver.wait_for(sum(len(endpoint["due"]) for endpoint in endpoints.values()))
    for endpoint in endpoints.values():
        for text in endpoint["due"]:
            [request] = [each for each in arrived if text in each.raw.decode()]
            assert all(request.verify(secret) for secret in endpoint["secrets"])


@releases_with("webhooks")
async def test_imports_rechecks_and_purge_jobs_that_were_left_pending_are_finished(release, restored, clock):
    database, documents = restored.runtime.database, release.documents()
    pending = {"sweeps", "key_imports", "staged_keys", "webhook_rechecks"}
    assert pending <= {name for name, _ in documents}
    staged = [row["_id"] for name, row in documents if name == "staged_keys"]

    async def is_all_done():
        clock.shift(3600)
        await restored.runtime.jobs.run_until_idle(0)
        return not any([await database[name].find_one() for name in pending])

    await eventually(is_all_done)
    assert await database["keys"].count_documents({"_id": {"$in": staged}}) == len(staged)


async def all_wait_for_a_retry(admin, endpoint):
    pending = (await admin.call("webhooks.deliveries", id=endpoint["id"], state="pending"))["items"]
    return len(pending) == len(endpoint["due"]) and all(each["attempts"] for each in pending)


@pytest.mark.parametrize("release", [Release(HERE / "95958df")], ids=["95958df"])
async def test_a_stored_billing_draft_is_counted_once(release, serve, prepared_mongo_url, tmp_path):
    documents = release.documents()
    [draft] = [row for name, row in documents if row["_id"] == "billing_draft"]
    drafted = sum(units for _, _, units, *_ in json.loads(draft["totals"])[1])
    assert drafted > 0
    restore(release, "--mongo-url", prepared_mongo_url, cwd=tmp_path)
    expected = drafted + sum(row["units"] for name, row in documents if name == "billing")

    for _ in range(2):
        meta = (await serve(mongo_url=prepared_mongo_url)).runtime.database["meta"]
        flags = ("--month", "2100-01", "--json", "--mongo-url", prepared_mongo_url)
        assert (
            sum(row["units"] for row in json.loads(run_cli("usage", *flags, cwd=tmp_path).stdout)) == expected
        )
        # The draft is gone, and comes back as if the server had been killed just before it deleted it.
        await meta.insert_one(draft)
