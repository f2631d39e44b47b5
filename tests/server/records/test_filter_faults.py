"""Filters, sorts and totals give the right records, or an error that names the field."""

import dataclasses
import secrets
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from typing import Annotated, Any, Generic, NewType, TypeVar
from uuid import UUID, uuid4

import pytest
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    PlainSerializer,
    PlainValidator,
    create_model,
    model_validator,
)
from typing_extensions import TypeAliasType

from server.records.declarations import APP_RECORDS
from tenantrpc import ApiError, Collection, Context, Router
from tests.support.probe import ROUTES, context_of, indexes_built, job, new_tenant

T = TypeVar("T")
K = TypeVar("K")
NOON = datetime(2030, 6, 1, 12, tzinfo=UTC)


class Address(BaseModel):
    city: str = "Oslo"
    floor: int | None = None


class Flat(Address):
    door: str = "A"


class Status(Enum):
    OPEN = "open"


class FirstParcel(BaseModel):
    id: str
    reference: str = ""
    at: datetime = NOON


class Parcel(BaseModel):
    id: str
    customer_ref: str = ""
    at: datetime = NOON
    archived: bool = False
    token: UUID = Field(default_factory=uuid4)

    @model_validator(mode="before")
    @classmethod
    def rename(cls, data):
        return {"customer_ref": data["reference"], **data} if "reference" in data else data


class Item(BaseModel):
    id: str
    name: str = ""
    count: int = 0
    price: Decimal = Decimal(0)
    at: datetime = NOON
    day: date = NOON.date()
    took: timedelta = timedelta(0)
    to: Address = Address()
    stops: list[Address] = []
    places: dict[str, Address] = {}
    labels: dict[str, str] = {}
    grid: list[list[int]] = []


class Ticket(BaseModel):
    id: str
    status: str = "open"
    priority: int = 0


class CheckedTicket(Ticket):
    @model_validator(mode="after")
    def check(self):
        return self


INDEXES = [("status", "-priority")]
TICKETS = Collection("tickets", Ticket, indexes=INDEXES)
UPGRADED_TICKETS = Collection("upgraded_tickets", Ticket, indexes=INDEXES, upgrades=[dict])
CHECKED_TICKETS = Collection("checked_tickets", CheckedTicket, indexes=INDEXES)

router = Router("items")


class Search(BaseModel):
    field: str


@router.query("search", scope=None)
async def search(ctx: Context, params: Search) -> int:
    return await ctx.collection("items", Item).count({f"to.{params.field}": "Oslo"})


@pytest.fixture(scope="module")
async def server(serve_shared):
    return await serve_shared(procedures=__file__, routes=ROUTES)


@pytest.fixture(scope="module")
async def tenant(server):
    return await new_tenant(server)


@pytest.fixture(scope="module")
async def ctx(tenant):
    return await context_of(tenant)


@pytest.fixture
def name():
    return f"c{secrets.token_hex(4)}"


@pytest.fixture
def items(ctx, name):
    return ctx.collection(name, Item)


def model_with(annotation):
    return create_model("Holder", id=str, value=annotation)


async def test_a_record_of_an_earlier_model_is_found_as_it_reads(ctx, name):
    old = await ctx.collection(name, FirstParcel).insert({"reference": "PO-1"})
    parcels = ctx.collection(name, Parcel)
    assert await parcels.count({"customer_ref": "PO-1", "archived": False, "at >=": date(2030, 1, 1)}) == 1
    assert await parcels.count({"customer_ref": ""}) == 0
    once = await parcels.require(old.id)
    assert once.customer_ref == "PO-1"
    assert await parcels.find({"token": once.token}) == [once]
    assert await parcels.update(old.id, {"archived": True}, where={"archived": False})


async def test_a_misspelt_nested_field_is_the_fault_of_whoever_spelt_it(tenant, caplog):
    assert await tenant.call("items.search", field="city") == 0
    assert await tenant.outcome("items.search", field="ctiy") == "INVALID_INPUT"
    misspelt = job(lambda ctx: ctx.collection("items", Item).count({"to.ctiy": "Oslo"}))
    assert await tenant.outcome("probe.plain", **misspelt) == "INTERNAL"
    assert "Item has no field 'to.ctiy'" in caplog.text


@pytest.mark.parametrize(
    ("key", "shown"),
    [
        ("stops.ctiy", "stops.ctiy"),
        ("stops.0.ctiy !=", "stops.0.ctiy"),
        ("name.first", "name.first"),
        (("places", "private", "ctiy"), "places.*.ctiy"),
    ],
)
async def test_each_step_of_a_path_is_checked(items, key, shown):
    with pytest.raises(ValueError, match="has no field") as refusal:
        await items.count({key: "x"})
    assert str(refusal.value) == f"Item has no field {shown!r}."


@pytest.mark.parametrize(
    ("key", "value", "start"),
    [
        ("count", "private", "count holds a number"),
        ("count", True, "count holds a number"),
        ("count not in", [1, "private"], "count holds a number"),
        ("count contains", "private", "count holds a number"),
        ("name", ["private"], "name holds text"),
        ("name", {"$ne": "private"}, "name holds text"),
        ("name contains", 5, "name is searched for text"),
        ("name contains", "private" * 200, "name is searched for text"),
        ("to", "private", "to holds an object"),
        ("stops.floor >", "private", "stops.floor holds a number"),
        ("stops.city", ["private"], "stops.city holds text"),
        ("stops.0.floor", None, "stops.0.floor has a position"),
        ("grid", 1, "grid holds lists"),
        (("labels", "private"), 5, "labels.* holds text"),
        ("places.private.floor", "private", "places.*.floor holds a number"),
        ("at >", "2030-01-01T00:00:00Z", "at holds a datetime"),
        ("at", NOON.date(), "at holds a datetime"),
        ("at <=", NOON.date(), "at holds a datetime"),
        ("at in", [NOON.date()], "at holds a datetime"),
        ("day >=", NOON, "day holds a date."),
        ("took >", timedelta(1), "took is stored as text"),
    ],
)
async def test_a_value_that_no_record_could_match_is_refused_and_not_repeated(items, key, value, start):
    with pytest.raises(ApiError) as refusal:
        await items.count({key: value})
    assert refusal.value.reason == "INVALID_INPUT"
    assert refusal.value.message.startswith(start)
    assert "private" not in f"{refusal.value.message} {refusal.value.details}"


async def test_a_date_bounds_a_datetime_at_midnight_in_utc(items):
    midnight = NOON.replace(hour=0)
    times = [midnight - timedelta(milliseconds=1), midnight, NOON, midnight + timedelta(1)]
    await items.insert_many([{"at": each} for each in times])
    found = await items.find({"at >=": date(2030, 6, 1), "at <": date(2030, 6, 2)})
    assert [each.at for each in found] == [midnight, NOON]


class Wrapper(BaseModel, Generic[K]):
    inner: K


Tags = TypeAliasType("Tags", list[str])
Many = TypeAliasType("Many", list[T], type_params=(T,))
Maybe = TypeAliasType("Maybe", T | None, type_params=(T,))
ByKey = TypeAliasType("ByKey", dict[K, T], type_params=(T, K))
Tree = TypeAliasType("Tree", "list[Tree] | dict[str, Tree] | int")


@pytest.mark.parametrize(
    ("annotation", "path"),
    [
        (Tags, "value"),
        (TypeAliasType("Again", Tags | None), "value"),
        (Many[int], "value"),
        (Many[Address], "value.city"),
        (Maybe[Maybe[Tags]], "value"),
        (ByKey[Tags, str], "value.key"),
        (Tree, "value"),
        (TypeAliasType("Wrapped", Wrapper[T], type_params=(T,))[Tags], "value.inner"),
        (NewType("Names", list[str]), "value"),
    ],
)
async def test_a_list_is_known_under_any_name(ctx, name, annotation, path):
    model = model_with(annotation)
    with pytest.raises(ValueError, match="cannot be unique"):
        Collection(name, model, unique=[path])
    with pytest.raises(ValueError, match="several fields that hold lists"):
        Collection(name, create_model("Two", __base__=model, tags=Tags), indexes=[(path, "tags")])
    with pytest.raises(ApiError, match=f"{path} holds a list"):
        await ctx.collection(name, model).find(sort=path)


async def test_an_alias_is_checked_as_what_it_stands_for(ctx, name):
    Collection(name, model_with(ByKey[Tags, str]), unique=["value"])
    Collection(name, model_with(dict[str, JsonValue]), unique=["value.key"])
    holders = ctx.collection(name, model_with(ByKey[int, str]))
    two, one = await holders.insert_many([{"value": {"key": 2}}, {"value": {"key": 1}}])
    assert await holders.find({"value.key >": 0}, sort="value.key") == [one, two]
    with pytest.raises(ApiError, match="holds a number"):
        await holders.find({"value.key": "1"})


async def test_a_path_into_a_recursive_type_has_a_limit(ctx, name):
    trees = ctx.collection(name, model_with(Tree))
    assert await trees.count({"value" + ".a" * 63: 1}) == 0
    with pytest.raises(ApiError, match="up to 64 steps"):
        await trees.count({"value" + ".a" * 64: 1})


async def test_the_key_of_a_dict_is_never_an_operator_or_a_path(items):
    keys = ["", " ", "a", "a !=", "a >", "a.b", "a%2Eb", "$ne", "$", "a\0", "a\n", "0", "é"]
    made = await items.insert_many([{"labels": {key: "x"}} for key in keys])
    for key, item in zip(keys, made, strict=True):
        assert await items.find({("labels", key): "x"}) == [item], key
        assert await items.update(item.id, {}, where={("labels", key): "x"}), key


async def test_searched_text_is_never_a_pattern_and_has_any_letter_case(items):
    names = ["a.c", "abc", "x\0y", "x\ny", "$5 ^(", "\\Q[\\E", "ÉCOLE", "ΟΔΟΣ", "İzmir", "i" * 1000]
    made = await items.insert_many([{"name": each} for each in names])
    for comparison, text, expected in [
        ("contains", ".", ["a.c"]),
        ("contains", ".*", []),
        ("contains", "\0Y", ["x\0y"]),
        ("contains", "\ny", ["x\ny"]),
        ("contains", "5 ^(", ["$5 ^("]),
        ("contains", "\\q[\\e", ["\\Q[\\E"]),
        ("contains", "I" * 1000, ["i" * 1000]),
        ("contains", "", names),
        ("starts with", "y", []),
        ("starts with", "$", ["$5 ^("]),
        ("starts with", "école", ["ÉCOLE"]),
        ("starts with", "οδος", ["ΟΔΟΣ"]),
        ("starts with", "izmir", ["İzmir"]),
    ]:
        where = {f"name {comparison}": text}
        assert [each.name for each in await items.find(where)] == expected, where
        assert [each.name for each in made if await items.update(each.id, {}, where=where)] == expected, where


async def test_no_alternatives_match_nothing_and_no_conditions_everything(items):
    item = await items.insert({})
    assert (await items.find([]), await items.count([]), await items.delete_many([])) == ([], 0, 0)
    assert await items.update(item.id, {"count": 1}, where=[]) is None
    assert await items.find({}) == await items.find([{}, {"count": 5}]) == [item]


async def test_dicts_are_equal_whatever_the_order_of_their_keys(items):
    labels = [{"a": "1", "b": "2"}, {"b": "2", "a": "1"}, {"a": "1", "b": "2", "c": "3"}]
    made = await items.insert_many([{"labels": each} for each in labels])
    assert await items.find({"labels": labels[1]}) == made[:2]
    assert await items.find({"labels !=": labels[1]}) == made[2:]
    assert [each.count for each in await items.totals(by="labels")] == [2, 1]


@pytest.mark.parametrize("has_outdated", [False, True])
async def test_sums_are_exact(ctx, name, items, has_outdated):
    if has_outdated:
        await ctx.collection(name, FirstParcel).insert({})
    await items.insert_many([{"count": 2**63 - 1, "price": Decimal("1000000000000000000.10")}] * 3)
    (total,) = await items.totals(sum=("count", "price"))
    assert total.sums == {"count": 3 * (2**63 - 1), "price": Decimal("3000000000000000000.30")}
    assert list(map(type, total.sums.values())) == [int, Decimal]


class Open(BaseModel):
    model_config = ConfigDict(extra="allow")


@dataclasses.dataclass
class Box:
    width: int


@dataclasses.dataclass
class Crate(Box):
    depth: int


class Money:
    def __init__(self, cents):
        self.cents = cents

    def __eq__(self, other):
        return isinstance(other, Money) and self.cents == other.cents

    __hash__ = None


OwnClass = Annotated[
    Money,
    PlainValidator(lambda value: value if isinstance(value, Money) else Money(value)),
    PlainSerializer(lambda money: money.cents),
]


@pytest.mark.parametrize(
    ("annotation", "value", "key", "wanted"),
    [
        (Address, Flat(door="B"), "value.door", "B"),
        (Address, Address(), "value", Address()),
        (Address, Address(), "value", {"city": "Oslo", "floor": None}),
        (Address | Box, Box(1), "value.width", 1),
        (Box, Crate(1, 2), "value.depth", 2),
        (Open, {"any": {"depth": 1}}, "value.any.depth", 1),
        (Any, {"any": [{"depth": 1}]}, "value.any.depth", 1),
        (JsonValue, {"any": [{"depth": 1}]}, "value.any.depth", 1),
        (list[str], ["a", "b"], "value.1", "b"),
        (list[str], ["a", "b"], "value", ["a", "b"]),
        (list[Address], [Address()], "value.0.city", "Oslo"),
        (list[Address], [Address()], "value", Address()),
        (list[list[int]], [[1, 2]], "value.0.1", 2),
        (list[list[int]], [[1, 2]], "value", [1, 2]),
        (list[list[int]], [[1, 2]], "value", [[1, 2]]),
        (set[int], {0, 8}, "value", {8, 0}),
        (tuple[int, str], (1, "a"), "value.1", "a"),
        (dict[int, str], {5: "a"}, "value.5", "a"),
        (OwnClass, Money(5), "value", Money(5)),
        (OwnClass, Money(5), "value in", [Money(5)]),
        (OwnClass, Money(5), "value >", 4),
        (Annotated[str, AfterValidator(len)], "abc", "value", 3),
        (Status, Status.OPEN, "value", "open"),
        (UUID, UUID(int=10), "value", str(UUID(int=10))),
        (date, date(2030, 1, 2), "value >", "2030-01-01"),
        (Decimal, Decimal("2.0"), "value", 2),
        (int | str, "a", "value in", [1, "a"]),
    ],
)
async def test_the_checks_let_through_what_a_record_can_match(ctx, name, annotation, value, key, wanted):
    holders = ctx.collection(name, model_with(annotation))
    await holders.insert({"value": value})
    assert await holders.count({key: wanted}) == 1


@pytest.mark.parametrize("declared", [TICKETS, UPGRADED_TICKETS, CHECKED_TICKETS], ids=lambda each: each.name)
async def test_an_indexed_page_examines_about_a_page_though_its_fields_have_defaults(server, ctx, declared):
    await indexes_built(server, declared)
    database, tickets = server.runtime.database, ctx.collection(declared)
    await tickets.insert_many([{"status": ("open", "shut")[n % 2], "priority": n % 7} for n in range(600)])
    for where, sort in [
        ({"status": "open"}, "-priority"),
        ({"status": "shut"}, "-priority"),
        ({"status in": ["open", "shut"]}, "-priority"),
        ({"status": "open", "priority <": 3}, "-priority"),
        ({"status": "shut", "priority >=": 0}, "priority"),
        ({"status": "open", "priority >": 3}, "priority"),
        ({"status": "shut", "priority !=": 0}, "-priority"),
        ({"status": "open"}, ("status", "-priority")),
        ({}, ("status", "-priority")),
    ]:
        await database.handle.command("profile", 2)
        _, cursor = await tickets.page(where, sort=sort, limit=10)
        await tickets.page(where, sort=sort, limit=10, cursor=cursor)
        await database.handle.command("profile", 0)
        pages = {"ns": {"$regex": APP_RECORDS}, "command.aggregate": None}  # Not the measuring of sizes.
        queries = await database["system.profile"].find(pages).to_list(None)
        await database["system.profile"].drop()
        examined = [max(each.get("keysExamined", 0), each.get("docsExamined", 0)) for each in queries]
        assert 20 <= sum(examined) < 80, (where, sort)
