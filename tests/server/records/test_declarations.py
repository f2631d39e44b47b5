import asyncio
import secrets
from dataclasses import dataclass
from typing import Annotated

import pytest
from pydantic import BaseModel
from pymongo import MongoClient

from server.records.declarations import APP_RECORDS
from server.settings import SetupError
from server.store.indexes.builds import stored_indexes
from tenantrpc import ApiError, Collection
from tenantrpc.loader.registry import load_api
from tests.support.probe import ROUTES, context_of, indexes_built, job, run_atomic
from tests.support.waiting import eventually


@dataclass
class Address:
    city: str
    lines: Annotated[tuple[str, ...], "printed"] | None = None


class User(BaseModel):
    id: str
    email: str | None = None
    team: int | None = None
    address: Address | None = None
    tags: set[str] = set()


@pytest.fixture
def name():
    return f"users_{secrets.token_hex(4)}"


@pytest.fixture
def start(serve, name, monkeypatch):
    """Starts one version of an app, and returns it with its declaration."""
    monkeypatch.setattr("server.records.declared_indexes._LOOK_SECONDS", 0.2)

    async def start(**rules):
        declared = Collection(name, User, **rules)
        return await serve(routes=ROUTES, collections=[declared]), declared

    return start


@pytest.fixture
def records(mongo_url):
    with MongoClient(mongo_url, appname="tenantrpc") as client:
        yield client.get_database()[APP_RECORDS]


def indexes_of(records, name):
    return {each for each, index in stored_indexes(records).items() if name in each and index.is_ready}


def until(condition):
    return eventually(lambda: asyncio.to_thread(condition))


async def clash(write):
    with pytest.raises(ApiError) as refusal:
        await write
    assert refusal.value.reason == "ALREADY_EXISTS"
    return refusal.value.details["fields"]


async def test_a_value_is_unique_in_its_tenant_and_collection(start, name):
    server, declared = await start(unique=["email", ("team", "address.city")])
    await indexes_built(server, declared)
    admin = await server.new_organization()
    ctx = await context_of(admin)
    users, person = (
        ctx.collection(declared),
        {"email": "a@example.com", "team": 1, "address": Address("Oslo")},
    )
    first, second = await users.insert(person), await users.insert({"team": 1})
    await users.insert({"team": 1})

    assert await clash(ctx.collection(name, User).insert({"email": first.email})) == ["email"]
    assert await clash(users.update(second.id, {"address": first.address})) == ["team", "address.city"]
    for procedure in ("probe.plain", "probe.atomic"):
        error = await admin.refused(procedure, **job(lambda ctx: ctx.collection(declared).insert(person)))
        assert (error.data["httpStatus"], "has this" in error.message, first.email in str(error.data)) == (
            409,
            True,
            False,
        )
    assert await users.update(first.id, person) == first
    assert await users.require(second.id) == second

    for client in (await server.new_organization(), await admin.new_key(environment="test")):
        theirs = (await context_of(client)).collection(declared)
        await theirs.insert(person)
        with pytest.raises(ApiError, match=f"no such record in {name}"):
            await theirs.require(first.id)
    await ctx.collection("others", User).insert(person)
    await users.delete(first.id)
    assert (await users.update(second.id, person)).email == first.email
    with pytest.raises(ValueError, match="not found when the server started"):
        ctx.collection(Collection(name, User, unique=["team"]))


async def test_old_duplicates_are_named_and_no_new_ones_are_made(start, name, records, caplog):
    old, _ = await start()
    admin = await old.new_organization()
    users = (await context_of(admin)).collection(name, User)
    twins = [await users.insert({"email": "twin@example.com"}) for _ in range(2)]
    single = await users.insert({"email": "single@example.com"})
    (one, declared), (two, _) = await start(unique=["email"]), await start(unique=["email"])

    await until(lambda: f"{twins[0].id}, {twins[1].id} ({admin.org}, live)" in caplog.text)
    assert "email is declared unique" in caplog.text
    assert "example.com" not in caplog.text and single.id not in caplog.text
    both = [(await context_of(admin.but(url=each.url))).collection(declared) for each in (one, two)]
    racing = [each.insert({"email": "new@example.com"}) for each in both * 5]
    outcomes = [
        getattr(each, "reason", "OK") for each in await asyncio.gather(*racing, return_exceptions=True)
    ]
    assert sorted(outcomes) == ["ALREADY_EXISTS"] * 9 + ["OK"]
    assert await clash(both[0].update(single.id, {"email": "twin@example.com"})) == ["email"]

    assert (await both[0].update(twins[0].id, {"team": 1})).team == 1
    await both[0].update(twins[1].id, {"email": None})
    await until(lambda: indexes_of(records, name) == set(declared.declared_indexes))


async def test_a_global_value_is_unique_over_organizations_until_its_owner_is_deleted(start, name):
    server, declared = await start(global_unique=["email"])
    await indexes_built(server, declared)
    owner, other = await server.new_organization(), await server.new_organization()
    person = {"email": "a@example.com"}
    first = await (await context_of(owner)).collection(declared).insert(person)
    theirs = (await context_of(other)).collection(declared)
    blank, _ = await theirs.insert_many([{}, {}])

    for procedure in ("probe.plain", "probe.atomic"):
        error = await other.refused(procedure, **job(lambda ctx: ctx.collection(declared).insert(person)))
        assert error.message == f"Another record in {name} has this email. Use another value."
        assert not [each for each in (owner.org, first.id, first.email) if each in str(error.data)]
    assert await clash(theirs.update(blank.id, person)) == ["email"]
    assert await theirs.find(person) == []

    async def go_on(ctx):
        await clash(ctx.collection(declared).insert(person))
        await ctx.collection(declared).insert({"email": "b@example.com"})

    await run_atomic(other, go_on)
    assert await theirs.count() == 3
    await (await context_of(await other.new_key(environment="test"))).collection(declared).insert(person)

    async def is_free():
        take = job(lambda ctx: ctx.collection(declared).insert(person))
        return await other.outcome("probe.plain", **take) == "OK"

    await other.call("apiKeys.update", id=other.id, rateLimitEnabled=False)
    await (await server.new_operator()).call("orgs.delete", id=owner.org)
    await eventually(is_free)


async def test_a_global_value_is_unique_across_processes_before_its_index_is_built(start, name, caplog):
    old, _ = await start()
    admins = [await old.new_organization() for _ in range(2)]
    twins = [
        await (await context_of(each)).collection(name, User).insert({"email": "twin"}) for each in admins
    ]
    (one, declared), (two, _) = await start(global_unique=["email"]), await start(global_unique=["email"])

    await until(lambda: f"{twins[0].id} of {admins[0].org}, {twins[1].id} of {admins[1].org}" in caplog.text)
    both = [
        (await context_of(admin.but(url=server.url))).collection(declared)
        for admin, server in zip(admins, (one, two), strict=True)
    ]
    racing = [each.insert({"email": "new"}) for each in both * 3]
    racing += [each.insert_many([{}, {"email": "new"}]) for each in both * 2]
    outcomes = await asyncio.gather(*racing, return_exceptions=True)
    assert sorted(getattr(each, "reason", "OK") for each in outcomes) == ["ALREADY_EXISTS"] * 9 + ["OK"]
    assert await clash(both[0].insert_many([{"email": "again"}] * 2)) == ["email"]


async def test_an_index_stays_while_any_running_version_declares_it(serve, start, name, records):
    old, before = await start(unique=["email"], indexes=["team"])
    new, after = await start(indexes=["team", "tags"])
    await until(lambda: indexes_of(records, name) == {*before.declared_indexes, *after.declared_indexes})
    admin = await new.new_organization()
    users = (await context_of(admin)).collection(after)
    await users.insert({"email": "a"})
    await asyncio.sleep(0.5)
    assert await clash(users.insert({"email": "a"})) == ["email"]

    async def hide_the_clash(ctx):
        await ctx.collection(after).insert({"email": "b"})
        await clash(ctx.collection(after).insert({"email": "a"}))

    assert await admin.outcome("probe.atomic", **job(hide_the_clash)) == "ALREADY_EXISTS"
    await old.stop()
    await until(lambda: indexes_of(records, name) == set(after.declared_indexes))
    await users.insert({"email": "a"})

    records.drop_index(next(iter(after.declared_indexes)))
    await until(lambda: indexes_of(records, name) == set(after.declared_indexes))
    await new.stop()
    await serve()
    assert indexes_of(records, name) == set(after.declared_indexes)


async def test_with_no_room_for_its_index_a_field_is_unique_all_the_same(serve, empty_mongo_url, caplog):
    with MongoClient(empty_mongo_url) as client:
        filling = [{"key": {f"field{number}": 1}, "name": f"other{number}"} for number in range(62)]
        client.get_database().command("createIndexes", APP_RECORDS, indexes=filling)
    declared = Collection("users", User, unique=["email"])
    server = await serve(mongo_url=empty_mongo_url, routes=ROUTES, collections=[declared])
    users = (await context_of(await server.new_organization())).collection(declared)
    await users.insert({"email": "a"})
    assert await clash(users.insert({"email": "a"})) == ["email"]
    await until(lambda: "MongoDB allows 64 indexes" in caplog.text)


async def test_an_open_transaction_holds_up_neither_a_start_nor_its_indexes(start, records):
    with records.database.client.start_session() as dead:
        dead.start_transaction()
        records.insert_one({}, session=dead)
        server, declared = await start(unique=["email"])
        admin = await server.new_organization()
        await asyncio.wait_for(indexes_built(server, declared), 25)
        assert await run_atomic(admin, lambda ctx: ctx.next_number("users")) == 1


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"unique": "email"}, "needs a list for `unique`"),
        ({"unique": ["mail"]}, "User has no field 'mail'"),
        ({"unique": ["-email"]}, "no field '-email'"),
        ({"unique": ["address.town"]}, "no field 'address.town'"),
        ({"unique": ["email.domain"]}, "no field 'email.domain'"),
        ({"unique": ["address.lines"]}, "holds a list"),
        ({"unique": ["id"]}, "always unique"),
        ({"global_unique": "email"}, "needs a list for `global_unique`"),
        ({"global_unique": ["tags"]}, "holds a list"),
        ({"indexes": [()]}, "1 to 8 names"),
        ({"indexes": [("team", "-team")]}, "each field once"),
        ({"indexes": [("tags", "address.lines")]}, "several fields that hold lists"),
    ],
)
def test_a_declaration_that_cannot_hold_is_refused(rules, message):
    with pytest.raises(ValueError, match=message):
        Collection("users", User, **rules)


HEAD = """
from pydantic import BaseModel
from tenantrpc import App, Collection, Context, Router
class Row(BaseModel):
    id: str
    a: int
"""


def load(folder, **files):
    for file, text in files.items():
        (folder / f"{file}.py").write_text(text)
    return load_api(str(folder / "app.py"))


def test_collections_are_found_in_imported_files_and_not_in_other_apps(tmp_path):
    api = load(
        tmp_path,
        app="import whole\nfrom routes import router\nfrom helpers import save",
        whole=HEAD + "class Tables:\n    all = [Collection('listed', Row)]",
        routes=HEAD + "from models import Row\nrouter = Router('r')\n"
        "@router.query('q', scope=None)\nasync def q(ctx: Context) -> None: ...",
        models=HEAD + "ROWS = Collection('beside_its_model', Row, unique=['a'])",
        helpers=HEAD + "ROWS = Collection('beside_a_function', Row)\ndef save(): ...",
    )
    assert set(api.collections) == {"listed", "beside_its_model", "beside_a_function"}
    (tmp_path / "other.py").write_text(HEAD + "app = App()")
    assert load_api(str(tmp_path / "other.py")).collections == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A = Collection('rows', Row)\nB = Collection('rows', Row, unique=['a'])", "declared twice"),
        ("ALL = [Collection(f'c{n}', Row, unique=['a']) for n in range(32)]", "need 64 indexes"),
        ("class Bare(BaseModel): ...\nA = Collection('rows', Bare)", "app.py, line 9: .*`id: str`"),
    ],
)
def test_a_fault_stops_the_start(tmp_path, text, message):
    with pytest.raises(SetupError, match=message):
        load(tmp_path, app=f"{HEAD}app = App()\n{text}")
