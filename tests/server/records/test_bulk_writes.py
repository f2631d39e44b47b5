"""`update_many`, `delete_many`, `upsert`, and updates of a nested field."""

import asyncio
from dataclasses import dataclass
from typing import Annotated

import pytest
from pydantic import AfterValidator, BaseModel, Field, model_validator

from server.records import collection
from tenantrpc import ApiError, Collection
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
