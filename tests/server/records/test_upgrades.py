import asyncio
from datetime import date
from typing import Any

import pytest
from pydantic import BaseModel, model_validator

from server.records import upgrading
from server.records.collection import AppCollection
from server.records.record_format import RecordFormat
from server.records.store import AppStore
from tenantrpc import Collection, testing
from tests.support.api import set_suspended
from tests.support.parcel_versions import FIRST, SECOND, written
from tests.support.probe import indexes_built


def do(client, method, *arguments, **options):
    return client.call("parcels.do", method=method, arguments=arguments, options=options)


@pytest.fixture
async def old(serve, cleared_mongo_url, tmp_path):
    return await serve(mongo_url=cleared_mongo_url, procedures=written(tmp_path, first=FIRST)[0])


@pytest.fixture
def deploy(serve, old, tmp_path):
    """Starts the second version beside the first. With no slots, its job runs only in `finish`."""

    def start(name="second", app=SECOND):
        (path,) = written(tmp_path, **{name: app})
        return serve(mongo_url=old.runtime.settings.mongo_url, procedures=path, max_jobs=0)

    return start


async def finish(server):
    """Look for older records, run the job, and return the latest one."""
    await server.runtime.jobs.wake("upgrade/parcels/2")
    await server.runtime.jobs.run_until_idle(1)
    return (await (await server.new_operator()).call("jobs.list"))["items"][0]


async def stored(server):
    return await server.runtime.database["own_records"].find().sort("_id").to_list(None)


async def test_reads_and_filters_see_upgrades_at_once_and_the_job_stores_them_in_silence(old, deploy):
    admin, suspended = await old.new_organization(), await old.new_organization()
    rows = [{"reference": f"PO-{number}", "cents": 150 - number, "pin": "p"} for number in range(3)]
    for client in (admin, await admin.new_key(environment="test"), suspended):
        await do(client, "insert_many", rows)
    await set_suspended(old.runtime.database, suspended.org, True)
    new = await deploy()
    client, before = admin.but(url=new.url), await stored(old)

    async def answers():
        return [
            await do(client, "find", {"customer_ref !=": "PO-1"}, sort="price"),
            await do(client, "count", {"price >": 1.485, "archived": False}),
            await do(client, "totals", sum="price"),
        ]

    at_once = await answers()
    assert [(each["customer_ref"], each["price"], each["secret"]) for each in at_once[0]] == [
        ("PO-2", "1.48", "#p"),
        ("PO-0", "1.5", "#p"),
    ]
    assert at_once[1:] == [2, [{"key": [], "count": 3, "sums": {"price": "4.47"}}]]
    assert await stored(old) == before

    parcels = new.runtime.api.collections["parcels"]
    store = AppStore(new.runtime.app_storage, admin.org, "live")
    async with AppCollection(store, "parcels", parcels.model).watch() as watch:
        job = await finish(new)
        await do(client, "update", at_once[0][0]["id"], {"note": "after"})
        assert (await anext(aiter(watch))).record.note == "after"
    assert (job["name"], job["state"], job["done"], job["total"]) == ("upgrade/parcels/2", "succeeded", 9, 9)
    assert {(each["version"], "reference" in each["data"]) for each in await stored(old)} == {(2, False)}
    at_once[0][0]["note"] = "after"
    assert await answers() == at_once


async def test_an_older_process_is_refused_a_newer_record_and_its_new_ones_are_upgraded_too(old, deploy):
    admin = await old.new_organization()
    first = await do(admin, "insert", {"reference": "first"})
    new = await deploy()
    earlier = await finish(new)
    for call in (
        ["get", first["id"]],
        ["update", first["id"], {"reference": "lost"}],
        ["delete_many", {"reference": ""}],
    ):
        refusal = await admin.refused("parcels.do", method=call[0], arguments=call[1:])
        assert (refusal.status, "newer version" in refusal.message) == (503, True)

    await do(admin, "insert", {"reference": "second"})
    assert (await finish(new))["id"] != earlier["id"]
    assert [each["data"]["customer_ref"] for each in await stored(old)] == ["first", "second"]


async def test_records_that_an_upgrade_fails_on_are_named_and_stay_until_it_is_mended(old, deploy, caplog):
    admin = await old.new_organization()
    rows = [{"reference": each} for each in ("hunter2", "", "twin", "twin", "good")]
    raises, unfit, _, twin, good = [each["id"] for each in await do(admin, "insert_many", rows)]
    before = await stored(old)
    new = await deploy(app=SECOND.replace("upgrades=", 'unique=["customer_ref"], upgrades='))
    await indexes_built(new, new.runtime.api.collections["parcels"])
    job = await finish(new)
    assert (job["state"], job["result"]["failed"]) == ("failed", 3)
    failures = {each["id"]: each for each in job["result"]["failures"]}
    assert {(each["organizationId"], each["environment"]) for each in failures.values()} == {
        (admin.org, "live")
    }
    for record_id, cause in ((raises, "rename raised ValueError"), (unfit, "customer_ref"), (twin, "unique")):
        assert cause in failures[record_id]["cause"]
    assert "hunter2" not in str(job) + caplog.text
    assert [each for each in await stored(old) if each["_id"] in failures] == [before[at] for at in (0, 1, 3)]
    assert (await finish(new))["id"] == job["id"]

    client = admin.but(url=new.url)
    assert [each["id"] for each in await do(client, "find", {"customer_ref": "good"})] == [good]
    assert await client.outcome("parcels.do", method="get", arguments=[raises]) == "INTERNAL"
    assert await do(client, "delete", twin)
    await new.stop()
    mended = await deploy("third", SECOND.replace('== "hunter2"', "is None").replace("or None", 'or "none"'))
    assert (await finish(mended))["state"] == "succeeded"
    assert {each["version"] for each in await stored(old)} == {2}


async def test_the_job_loses_no_write_that_is_made_after_it_has_read(old, deploy, monkeypatch):
    admin = await old.new_organization()
    ids = [each["id"] for each in await do(admin, "insert_many", [{"reference": "PO"}] * 3)]
    new, write_all = await deploy(), upgrading.write_all

    async def write_late(*arguments):
        monkeypatch.undo()
        await do(admin.but(url=new.url), "update", ids[0], {"note": "new"})
        await do(admin, "update", ids[1], {"reference": "old"})
        await do(admin, "delete", ids[2])
        return await write_all(*arguments)

    monkeypatch.setattr(upgrading, "write_all", write_late)
    await finish(new)
    await finish(new)
    found = [
        (each["version"], each["data"]["customer_ref"], each["data"]["note"]) for each in await stored(old)
    ]
    assert found == [(2, "PO", "new"), (2, "old", "")]


async def test_the_testing_kit_runs_a_new_app_on_an_old_ones_data(tmp_path):
    first, second = written(tmp_path, first=FIRST, second=SECOND)
    async with testing.serve(first) as server:
        acme = await server.tenant()
        await acme.call("parcels.do", {"method": "insert", "arguments": [{"reference": "PO-1"}]})
        await server.restart(app=second)
        assert (await acme.call("parcels.do", {"method": "find"}))[0]["customer_ref"] == "PO-1"
        await server.run_jobs()
        (job,) = (await server.operator.call("jobs.list"))["items"]
        assert (job["state"], job["result"]) == ("succeeded", {"failed": 0, "failures": []})


def test_a_rewrite_changes_only_what_the_upgrade_does():
    class Cat(BaseModel):
        name: str

    class Dog(BaseModel):
        name: str

    class Home(BaseModel, extra="allow"):
        id: str
        pets: list[Cat | Dog]
        notes: dict[str, Any]
        writes: int = 0

        @model_validator(mode="after")
        def count(self):
            self.writes += 1
            return self

    class First(BaseModel):
        id: str
        room: str

    def upgrade(data):
        data["pets"][0]["name"], data["notes"]["added"], data["moved"] = "Rex", 1, data.pop("room")
        return data

    old = RecordFormat(Home, None).new(
        "rec_1", {"pets": [Dog(name="rex")], "notes": {"on": date(2030, 1, 1)}}
    )
    old["data"] |= RecordFormat(First, None).new("rec_1", {"room": "hall"})["data"]
    form = RecordFormat(Home, Collection("homes", Home, upgrades=[upgrade]))
    for home in (form.read(old), form.read(form.rewritten(old))):
        assert (home.pets, home.notes) == ([Dog(name="Rex")], {"on": date(2030, 1, 1), "added": 1})
        assert (home.writes, home.moved) == (1, "hall")


async def test_an_added_factory_is_stable_before_the_job_though_the_upgrade_clashes(old, deploy):
    admin = await old.new_organization()
    await do(admin, "insert_many", [{"reference": "twin"}] * 2)
    factory = "token: str = __import__('pydantic').Field(default_factory=__import__('secrets').token_hex)"
    app = SECOND.replace("upgrades=", 'unique=["customer_ref"], upgrades=').replace(
        "archived: bool = False", factory
    )
    client = admin.but(url=(await deploy(app=app)).url)
    found = await do(client, "find")
    assert len({each["token"] for each in found}) == 2
    assert await do(client, "find") == found


def test_an_upgrade_is_a_plain_function():
    class Parcel(BaseModel):
        id: str

    for upgrades in (dict, [asyncio.sleep], ["rename"]):
        with pytest.raises(ValueError, match="list of plain functions"):
            Collection("parcels", Parcel, upgrades=upgrades)
