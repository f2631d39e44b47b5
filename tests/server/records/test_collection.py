import asyncio
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum, IntEnum
from typing import Any
from uuid import UUID, uuid4

import bson
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel, ConfigDict, Field, HttpUrl, RootModel, SecretStr, model_validator
from pydantic.alias_generators import to_camel

from server.records.codec.values import from_stored, to_stored
from server.records.declarations import APP_RECORDS
from server.rpc.declare.router import collect
from tenantrpc import ApiError, Context, Router


class Color(Enum):
    RED = "red"


class Size(IntEnum):
    LARGE = 3


@dataclass
class Point:
    x: Decimal


class Line(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, strict=True)
    unit_price: Decimal


class Everything(BaseModel):
    id: str
    at: datetime
    day: date
    hour: time
    lasts: timedelta
    total: Decimal
    reference: UUID
    color: Color
    by_size: dict[Size, date]
    lines: list[Line]
    point: Point
    tags: set[str]
    pair: tuple[int, bytes]
    numbers: RootModel[list[int]]
    link: HttpUrl
    token: SecretStr
    hidden: str = Field(exclude=True)


class Note(BaseModel):
    id: str
    number: Decimal = Decimal(0)
    extra: Any = None
    organization_id: str | None = None
    environment: str | None = None
    collection: str | None = None


@pytest.fixture
async def tenants(serve):
    """The contexts of real calls: an organization, another one, and the first one's test environment."""
    router, contexts = Router("probe"), []

    @router.query("context", scope=None)
    async def keep(ctx: Context) -> None:
        contexts.append(ctx)

    server = await serve(routes=collect([router]))
    first, second = await server.new_organization(), await server.new_organization()
    for client in (first, second, await first.new_key(environment="test")):
        await client.call("probe.context")
    return contexts


@pytest.fixture
def notes(tenants):
    return tenants[0].collection("notes", Note)


async def test_ordinary_values_come_back_and_can_be_searched(tenants):
    fields = {
        "at": datetime(2030, 1, 31, 10, 0, 0, 123000, timezone(timedelta(hours=1))),
        "day": date(2030, 1, 31),
        "hour": time(9, 30),
        "lasts": timedelta(days=2, seconds=5),
        "total": Decimal("120.50"),
        "reference": uuid4(),
        "color": Color.RED,
        "by_size": {Size.LARGE: date(2031, 1, 1)},
        "lines": [Line(unitPrice=Decimal("0.10"))],
        "point": Point(Decimal("1.5")),
        "tags": {"a", "b"},
        "pair": (2**40, b"\xff\0"),
        "numbers": RootModel[list[int]]([1]),
        "link": HttpUrl("https://example.com/a"),
        "token": SecretStr("secret"),
        "hidden": "kept",
    }
    things = tenants[0].collection("things", Everything)
    made = await things.insert(fields)
    assert dict(made) == {**fields, "id": made.id}
    assert await things.get(made.id) == await things.update(made.id, {}) == made
    assert str((await things.get(made.id)).total) == "120.50"
    for name in ("at", "day", "total", "reference", "color", "link"):
        assert await things.find({name: fields[name]}) == [made]
        assert await things.find({f"{name} !=": fields[name]}) == []
    assert await things.count({"lines.unit_price <": 1, "tags": "a", "day >": date(2029, 12, 31)}) == 1
    precise = await things.update(made.id, {"at": datetime(2030, 1, 1, 0, 0, 0, 999999, UTC)})
    assert precise == await things.get(made.id)
    with pytest.raises(ValueError, match="at has no time zone"):
        await things.update(made.id, {"at": datetime.fromisoformat("2030-01-01")})


async def test_finding_paging_and_deleting(notes):
    made = [await notes.insert({"number": number}) for number in (9, 10, 100, 2)]
    assert await notes.find({"number >": 2, "number <=": 10}) == made[:2]
    assert await notes.find({"number in": [2, 100]}, newest_first=True, limit=1) == made[3:]
    first, cursor = await notes.page({"number >=": 9}, limit=2)
    assert (first, await notes.page({"number >=": 9}, cursor=cursor)) == (made[:2], (made[2:3], None))
    assert [await notes.delete(made[0].id), await notes.delete(made[0].id)] == [True, False]
    assert await notes.count() == 3


async def test_nothing_reaches_another_tenant_or_collection(tenants, notes):
    mine = tenants[0]
    others = [ctx.collection("notes", Note) for ctx in tenants[1:]] + [mine.collection("keys", Note)]
    disguise = {"organization_id": tenants[1].organization_id, "environment": "test", "collection": "keys"}
    inserted = await notes.insert(disguise)
    updated = await notes.update((await notes.insert({})).id, disguise)
    for other in others:
        assert await other.find() == await other.find(disguise) == await other.find({"id !=": ""}) == []
        assert (await other.count(), await other.page(cursor="0")) == (0, ([], None))
        assert await other.get(inserted.id) is await other.update(inserted.id, {"number": 1}) is None
        assert not await other.delete(inserted.id)
    assert await notes.find(disguise) == [inserted, updated]
    indexes = await mine.runtime.database[APP_RECORDS].index_information()
    assert "organization_id_1_environment_1_collection_1__id_1" in indexes


async def test_a_value_is_never_an_operator(notes):
    plain = await notes.insert({"extra": 1})
    for value in ({"$ne": None}, {"$where": "true"}, {"$ref": "keys", "$id": 1}, {"a.b": {"%24": "$x"}}):
        assert await notes.find({"extra": value}) == []
        assert await notes.get(value) is await notes.update(value, {}) is None
        assert not await notes.delete(value)
        made = await notes.insert({"extra": value})
        assert (await notes.update(made.id, {"number": 1})).extra == value
        assert [note.extra for note in await notes.find({"extra": value})] == [value]
    assert await notes.find({"extra.$ne": 5}) == []
    assert await notes.get(plain.id) == plain


async def test_mistakes_are_refused_and_store_nothing(tenants, notes):
    made = await notes.insert({})
    for mistake, message in [
        (notes.find({"$where": "true"}), "no field '\\$where'"),
        (notes.find({"number ~": 1}), "unknown comparison"),
        (notes.find({"number in": "12"}), "takes a list"),
        (notes.insert({"id": made.id}), "Leave `id` out"),
        (notes.insert({"_id": made.id}), "no field '_id'"),
        (notes.update(made.id, {"id": "rec_other"}), "id cannot change"),
        (notes.update(made.id, {"$set": {}}), "no field"),
    ]:
        with pytest.raises(ValueError, match=message):
            await mistake
    for bad_input, message in [
        (notes.update(made.id, {"number": None}), "number: "),
        (notes.insert({"number": "1" * 35}), "number: .* 34 digits"),
        (notes.insert({"extra": [2**63]}), "extra.0: .* 64 bits"),
        (notes.page(limit=0), "limit: "),
        (notes.find(limit=0), "limit: "),
    ]:
        with pytest.raises(ApiError, match=message):
            await bad_input
    with pytest.raises(ValueError, match="collection's name"):
        tenants[0].collection("a.b", Note)
    with pytest.raises(ValueError, match="needs the field `id: str`"):
        tenants[0].collection("lines", Line)
    assert await notes.find() == [made]


async def test_updates_are_atomic_and_keep_the_model_true(tenants, notes):
    class Range(BaseModel):
        id: str
        low: int = 0
        high: int = 10

        @model_validator(mode="after")
        def ordered(self):
            assert self.low <= self.high
            return self

    made = await notes.insert({})
    attempts = [notes.update(made.id, {"number": n}, where={"number": 0}) for n in range(1, 11)]
    assert [note for note in await asyncio.gather(*attempts) if note] == [await notes.get(made.id)]
    await asyncio.gather(
        notes.update(made.id, {"extra": 1}), notes.update(made.id, Note(id=made.id, number=0))
    )
    assert await notes.get(made.id) == Note(id=made.id, extra=1)

    ranges = tenants[0].collection("ranges", Range)
    span = await ranges.insert({})
    both = ranges.update(span.id, {"low": 8}), ranges.update(span.id, {"high": 2})
    assert {type(each) for each in await asyncio.gather(*both, return_exceptions=True)} == {Range, ApiError}


async def test_a_field_that_a_model_drops_stays_stored(tenants, notes):
    class Narrow(BaseModel, extra="forbid"):
        id: str
        number: int
        added: str = "default"

    made = await notes.insert({"extra": "kept"})
    assert (await tenants[0].collection("notes", Narrow).update(made.id, {"number": 1})).added == "default"
    assert (await notes.get(made.id)).extra == "kept"


names = st.text("$.%0024E\0a")
scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats(allow_nan=False) | names


@given(st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(names, inner), max_leaves=10))
def test_any_json_survives_storage(value):
    assert from_stored(bson.decode(bson.encode({"data": to_stored(value)}))["data"]) == value
