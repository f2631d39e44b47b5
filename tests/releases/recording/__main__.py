"""Records a release for the tests: python -m tests.releases.recording CHECKOUT NAME

It writes tests/releases/NAME, which then never changes. The release runs in the year 2100, because MongoDB
deletes expired documents by the real clock, which a test cannot set. The tests set the server's clock to the
moment at which the release answered, so no grace period or window runs out either.
"""

import argparse
import asyncio
import json
import shutil
import tempfile
import zipfile
from datetime import UTC, datetime
from pathlib import Path

from aiohttp import ClientSession, DummyCookieJar
from pymongo import MongoClient

from tests.releases.recording import customers
from tests.releases.recording.checkout import HERE, Checkout
from tests.releases.recording.contents import Contents
from tests.releases.recording.questions import questions
from tests.releases.recording.routes import routes
from tests.releases.released import Release
from tests.releases.wire import ask, metrics_at
from tests.support.processes import free_port, wait_for
from tests.support.replica_set import ReplicaSet

START = int(datetime(2100, 1, 15, 12, tzinfo=UTC).timestamp())
EARLIER = START - 2 * 86_400
LONE, SHARED, ASKED = START + 60, START + 600, START + 1200

# No index makes these, so nothing else would show that one is missing.
_UNINDEXED = {"counter_journal", "key_usage", "meta", "organizations", "parked_usage", "plans"}
_DRAFT = {"_id": "billing_draft"}


async def make_backup(checkout, http, url, release):
    def create(name):
        return json.loads(checkout.run(EARLIER, "orgs", "create", name, "--json"))

    names = {"admin": "Example", "other admin": "Other example", "suspended admin": "Suspended example"}
    organizations = {caller: create(name) for caller, name in names.items()}
    operator = json.loads(checkout.run(START, "operator-keys", "create", "Backend", "--json"))
    contents = Contents(http, organizations, operator)
    # Only the usage of past days is rolled up.
    with checkout.serving(EARLIER + 60) as contents.url:
        await contents.client().call("auth.whoami")
    checkout.run(START + 30, "orgs", "suspend", contents.callers["suspended admin"]["organization"])
    with checkout.serving(
        LONE, "--webhook-allow-networks", "127.0.0.1/32", patches="drafting.py"
    ) as contents.url:
        await contents.fill()
        await customers.fill(contents)
        # A stop would leave no billing draft, so the backup is made after the server's next few saves.
        await asyncio.sleep(3)
        checkout.run(SHARED, "backup", "lone.backup")
    checkout.run(SHARED, "restore", "lone.backup", "--mongo-url", url)

    with MongoClient(url) as client:
        database = client.get_database()
        # Held back, or this server would take them over. Each then has counts that the other lacks.
        database.counter_journal.rename("held_back")
        draft = database.meta.find_one_and_delete(_DRAFT)
        flags = ("--mongo-url", url, "--usage-retention-days", 4)
        with checkout.serving(SHARED, *flags, patches="interrupted.py") as contents.url:
            wait_for(lambda: database.usage_rollups.find_one({"rows.count": 1}))
            await contents.leave_unfinished()
            await customers.leave_unfinished(contents)
        database.meta.insert_one(draft)
        database.held_back.rename("counter_journal")
        checkout.run(ASKED, "backup", release.backup, "--mongo-url", url)
        empty = {*database.list_collection_names(), *_UNINDEXED} - {name for name, _ in release.documents()}
    assert not empty, f"contents.py puts nothing in {sorted(empty)}"
    return contents


async def answered(http, address, contents, asking):
    recorded, surprises = [], []
    for question in asking:
        reply = await ask(http, address, contents.callers, question)
        outcome = reply["status"]
        if "call" in question:
            outcome = reply["body"]["error"]["data"]["reason"] if "error" in reply["body"] else "OK"
        if outcome != question["expect"]:
            surprises.append(f"{question}: {reply}")
        lasting = _without(reply, {"requestId", *question.get("varies", [])})
        recorded.append(question | {"reply": lasting})
    assert not surprises, "\n".join(surprises)
    return recorded


def _without(value, names):
    """An error's message is left out too: it is for people, and may be reworded."""
    if isinstance(value, list):
        return [_without(item, names) for item in value]
    if isinstance(value, dict):
        return {
            name: _without(item, names | {"message"} if name == "error" else names)
            for name, item in value.items()
            if name not in names
        }
    return value


async def record(checkout, url, release):
    async with ClientSession(cookie_jar=DummyCookieJar()) as http:
        contents = await make_backup(checkout, http, url, release)
        listed = json.loads(checkout.run(ASKED, "orgs", "list", "--json", "--mongo-url", url))
        port = free_port()
        with checkout.serving(ASKED, "--mongo-url", url, "--metrics-port", port, tick=False) as address:
            answers = await answered(http, address, contents, questions(contents, ASKED))
            served = await answered(http, address, contents, routes(contents))
            metrics = await metrics_at(http, port)
    manifest = {
        "commit": checkout.commit(),
        "about": "Every secret here is invented, and opens nothing but data.backup.",
        "asked_at": datetime.fromtimestamp(ASKED, UTC).isoformat(),
        "callers": contents.callers,
        "member": contents.member,
        "webhooks": contents.webhooks,
        "deleted organization": contents.callers["leaver"]["organization"],
        "organizations": listed,
        "metrics": metrics,
    }
    _write(release, "manifest.json", manifest)
    _write(release, "answers.json", answers)
    _write(release, "routes.json", served)
    _write(release, "command-line.json", checkout.describe("command_line"))
    _write(release, "exports.json", checkout.describe("exports"))
    _write(release, "operator-openrpc.json", json.loads(checkout.run(ASKED, "openrpc", "--operator")))


def _write(release, name, value):
    (release.folder / name).write_text(
        json.dumps(value, indent=1, ensure_ascii=False) + "\n", encoding="utf-8"
    )


def copy_files(checkout, release):
    shutil.copy(checkout.path / "openrpc.json", release.folder)
    for name in ("app.py", "sdk_program.py", "sdk_program.ts", "kit_tests.py"):
        shutil.copy(HERE / name, release.folder)
    for language, pattern in (("python", "tenantrpc_client/**/*.py"), ("typescript", "**/*.*")):
        sdk = checkout.path / "sdks" / language
        with zipfile.ZipFile(release.folder / f"{language}-sdk.zip", "w") as packed:
            for file in sorted(sdk.glob(pattern)):
                entry = zipfile.ZipInfo(file.relative_to(sdk).as_posix())
                packed.writestr(entry, file.read_bytes(), zipfile.ZIP_DEFLATED)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.releases.recording")
    parser.add_argument("checkout", type=Path, help="a clean git checkout of the release")
    parser.add_argument("name", help="the folder to make in tests/releases")
    arguments = parser.parse_args()
    target = HERE.parent / arguments.name
    if target.exists():
        parser.error(f"{target} exists, and a recorded release never changes")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        checkout, release = Checkout(arguments.checkout.resolve(), scratch), Release(scratch / "release")
        checkout.commit()
        release.folder.mkdir()
        copy_files(checkout, release)
        mongo = ReplicaSet(scratch)
        try:
            asyncio.run(record(checkout, mongo.url, release))
        finally:
            mongo.stop()
        release.backup.chmod(0o644)
        shutil.move(release.folder, target)
    print(f"Recorded {target}.")


if __name__ == "__main__":
    main()
