"""`update_many`, `delete_many`, `upsert`, and updates of a nested field."""

import asyncio
import base64
from dataclasses import dataclass
from typing import Annotated

import pytest
from pydantic import AfterValidator, Base64Bytes, BaseModel, Field, model_validator

from server.records import collection
from server.rpc.declare.app_procedure import AppProcedure
from server.rpc.declare.router import collect
from tenantrpc import ApiError, Collection, Context, Router
from tests.support.probe import ROUTES, context_of, indexes_built, new_tenant, run_atomic

Marked = Annotated[str, AfterValidator(lambda text: f"#{text}")]


@dataclass
class Size:
    grams: int = 0


class Address(BaseModel):
    city: str = Field("Oslo", max_length=10)
    code: Marked = ""


class Parcel(BaseModel):
    id: str
    number: Annotated[str, AfterValidator(str.upper)] | None = None
    status: str = "new"
    low: int = 0
    high: int = 10
    to: Address = Address()
    sender: Address | None = None
    stops: list[Address] = []
    size: Size = Size()
    labels: dict[str, Marked] = {}

    @model_validator(mode="after")
    def ordered(self):
        assert self.low <= self.high
        return self


PARCELS = Collection("bulk_parcels", Parcel, unique=["number"])


@pytest.fixture(scope="module")
async def server(serve_shared):
    server = await serve_shared(routes=ROUTES, collections=[PARCELS])
    await indexes_built(server, PARCELS)
    return server


@pytest.fixture
async def parcels(admin):
    return (await context_of(admin)).collection(PARCELS)


async def test_bulk_writes_reach_only_the_tenants_matching_records_and_are_watched(parcels, stranger):
    theirs = (await context_of(stranger)).collection(PARCELS)
    await theirs.insert({"low": 1})
    await parcels.insert_many([{"low": low} for low in range(5)])
    async with parcels.watch({"status": "sent"}) as watch:
        assert await parcels.update_many({"low <": 3}, {"status": "sent", "to.city": "Bergen"}) == 3
        assert await parcels.delete_many([{"low": 0}, {"low": 4}]) == 2
        changes = aiter(watch)
        heard = [await anext(changes) for _ in range(4)]
    assert [(each.type, each.record.low) for each in heard] == [
        *(("added", n) for n in range(3)),
        ("removed", 0),
    ]
    assert [(each.low, each.to.city) for each in await parcels.find()] == [
        (1, "Bergen"),
        (2, "Bergen"),
        (3, "Oslo"),
    ]
    assert (await parcels.delete_many([]), await parcels.update_many({"low": 9}, {"low": 0})) == (0, 0)
    with pytest.raises(TypeError, match="Give a filter"):
        await parcels.delete_many(None)
    assert await parcels.delete_many({}) == 3
    assert [each.status for each in await theirs.find()] == ["new"]


@pytest.mark.parametrize("is_atomic", [False, True])
async def test_a_bulk_update_that_one_record_refuses_changes_none(admin, parcels, is_atomic):
    before = await parcels.insert_many([{"low": 0}, {"low": 5}])

    async def try_both(ctx):
        for changes, reason in (({"high": 3}, "INVALID_INPUT"), ({"number": "A"}, "ALREADY_EXISTS")):
            with pytest.raises(ApiError) as refusal:
                await ctx.collection(PARCELS).update_many({}, changes)
            assert refusal.value.reason == reason

    await (run_atomic(admin, try_both) if is_atomic else try_both(await context_of(admin)))
    assert await parcels.find() == before


async def test_too_many_matches_are_refused_and_a_limit_takes_the_oldest(parcels, monkeypatch):
    await parcels.insert_many([{"low": low} for low in range(5)])
    monkeypatch.setattr(collection, "_MOST_ROWS", 4)
    with pytest.raises(ApiError, match="Over 4 records match"):
        await parcels.delete_many({})
    assert await parcels.delete_many({}, limit=3) == 3
    assert [each.low for each in await parcels.find()] == [3, 4]


async def test_a_bulk_update_loses_no_concurrent_one(parcels):
    made = await parcels.insert_many([{}] * 20)
    single = (parcels.update(each.id, {"low": 1}) for each in made)
    await asyncio.gather(parcels.update_many({}, {"status": "sent"}), *single)
    assert await parcels.count({"status": "sent", "low": 1}) == 20


async def test_upserts_on_two_servers_make_one_record(serve, server):
    admin, other = await new_tenant(server), await serve(routes=ROUTES, collections=[PARCELS])
    both = [(await context_of(each)).collection(PARCELS) for each in (admin, admin.but(url=other.url))]
    made = await asyncio.gather(*(each.upsert({"number": "A"}, {"low": 1}) for each in both * 4))
    again = await both[0].upsert({"number": "a"}, {"status": "sent"})
    assert {each.id for each in made} == {again.id}
    assert (again.number, again.low, again.status, await both[0].count()) == ("A", 1, "sent", 1)
    for where, message in (({"low": 1}, "one entry of `unique`"), ({"number": None}, "needs a value")):
        with pytest.raises(ValueError, match=message):
            await both[0].upsert(where, {})


async def test_a_nested_update_validates_its_field_and_leaves_the_others_as_they_are(parcels):
    made = await parcels.insert({"to": {"code": "a"}, "stops": [{"code": "b"}], "labels": {"old": "c"}})
    odd = "a.b >= $x"
    changes = {"to.city": "Bergen", "stops.0.code": "d", "size.grams": 5, ("labels", odd): "e", "low": 1}
    after = await parcels.update(made.id, changes)
    assert after == await parcels.get(made.id)
    assert (after.to.city, after.to.code, after.stops[0].code) == ("Bergen", "#a", "#d")
    assert (after.size, after.labels, after.low) == (Size(5), {"old": "#c", odd: "#e"}, 1)
    assert await parcels.find({("labels", odd): "#e"}) == [after]

    for changes, message in [
        ({"to.city": "x" * 11}, "to.city"),
        ({"size.grams": "many"}, "size.grams"),
        ({"sender.city": "Bergen"}, "sender.city cannot be set"),
        ({"stops.5.city": "Bergen"}, "cannot be set"),
        ({"to.ctiy": "Bergen"}, "no field 'to.ctiy'"),
        ({"to.city": "Molde", "low": 11}, "Assertion"),
        ({("id",): "rec_other"}, "id cannot change"),
    ]:
        with pytest.raises((ApiError, ValueError), match=message):
            await parcels.update(made.id, changes)
    assert await parcels.get(made.id) == after


async def test_an_upsert_stores_the_value_that_it_was_asked_for(admin, parcels):
    class Patch(BaseModel):
        number: str = ""
        status: str

    for number in "AB":
        await parcels.upsert({"number": number}, Patch(status=number))
    await parcels.upsert({"number": "C"}, {"to.city": "Molde", "status": "C"})
    found = [(each.number, each.status, each.to.city) for each in await parcels.find()]
    assert found == [("A", "A", "Oslo"), ("B", "B", "Oslo"), ("C", "C", "Molde")]


async def test_a_nested_update_never_validates_a_neighbour_again(admin):
    @dataclass
    class Login:
        password: Marked

    class Deep(BaseModel):
        id: str
        groups: dict[str, dict[str, Marked]]
        pair: tuple[Marked, Marked]
        files: dict[str, Base64Bytes]
        login: Login

    records = (await context_of(admin)).collection("deep", Deep)
    twice = base64.b64encode(base64.b64encode(b"abc"))
    fields = {"groups": {"a": {"x": "1", "y": "2"}}, "pair": ["1", "2"], "files": {"a": twice}}
    made = await records.insert(fields | {"login": {"password": "old"}})
    for path, value in (("groups.a.x", "3"), ("pair.0", "3"), ("files.b", "YWJj")):
        with pytest.raises(ApiError, match="cannot be set alone"):
            await records.update(made.id, {path: value})
    assert await records.get(made.id) == made
    assert (await records.update(made.id, {"login.password": "new"})).login == Login("#new")


async def test_a_clients_extra_field_is_never_a_path(serve):
    class Open(BaseModel, extra="allow"):
        pass

    class Loose(Open):
        id: str
        to: Address = Address()

    router = Router("open")

    @router.mutation("patch", scope=None)
    async def patch(ctx: Context, params: Open) -> list[str]:
        outcomes = []
        for model in (Loose, Parcel):
            records = ctx.collection(model.__name__, model)
            try:
                outcomes.append(
                    (await records.update((await records.insert({})).id, params.model_dump())).to.city
                )
            except ApiError as error:
                outcomes.append(error.reason)
        return outcomes

    server = await serve(routes={name: AppProcedure.of(each) for name, each in collect([router]).items()})
    admin = await server.new_organization()
    assert await admin.call("open.patch", **{"to.city": "Molde"}) == ["Oslo", "INVALID_INPUT"]
