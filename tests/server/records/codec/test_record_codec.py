"""Records whose models have validators, or types that their stored form does not tell apart."""

import asyncio
import json
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Annotated, Any

import bson
import pydantic as p
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from server.records.codec.record_codec import RecordCodec, UnreadableRecord
from server.records.declarations import APP_RECORDS
from server.services.operator.export_lines import row_line
from tenantrpc import ApiError, App, Context, Router
from tenantrpc.loader.app_file import load_app_file
from tests.support.example_counts import examples
from tests.support.model_table import TYPES, Cat, Color, Dog, Money, field

SECRET = "a user's text"
Hashed = Annotated[str, p.Field(min_length=1), p.AfterValidator(lambda text: f"#{text}")]


def record(annotation, declared=..., **config):
    return p.create_model("Record", __base__=field(annotation, declared, **config), id=str, other=(int, 0))


@pytest.fixture
def own():
    return Router("own")


@pytest.fixture
async def ctx(serve, own):
    contexts = []

    @own.query("context", scope=None)
    async def keep(ctx: Context) -> None:
        contexts.append(ctx)

    server = await serve(routes=load_app_file(own.procedures, App(), ()))
    await (await server.new_organization()).call("own.context")
    return contexts[0]


class Puppy(Dog):
    weeks: int


scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**64), 2**64)
    | st.floats(allow_nan=False)
    | st.text("a$.%\0\ud800", max_size=2)
    | st.binary(max_size=2)
    | st.decimals(allow_nan=False)
    | st.dates()
    | st.times()
    | st.timedeltas(timedelta(-999), timedelta(999))
    | st.uuids()
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner, inner)
        | st.sets(scalars)
        | st.dictionaries(st.text("a$.%", max_size=2), inner)
        | st.dictionaries(st.integers(0, 9), inner)
    ),
    max_leaves=5,
)


@settings(max_examples=examples(300))
@given(values, st.sampled_from([record(Any), record(Annotated[Any, p.AfterValidator(lambda v: [v])])]))
def test_any_value_comes_back_equal_or_is_refused_by_field(value, model):
    codec = RecordCodec(model)
    try:
        data = codec.data_of("rec_1", {"v": value})
    except ApiError as error:
        assert error.details["issues"][0]["path"][0] == "v"
    else:
        assert codec.read(bson.decode(bson.encode({"_id": "rec_1", "data": data}))) == model(
            id="rec_1", v=value
        )


async def test_a_union_keeps_its_member_and_a_subclass_its_fields(ctx):
    class Twin(p.BaseModel):
        born: date

    class OtherTwin(Twin):
        pass

    day = date(2030, 1, 31)
    things = ctx.collection("things", record(list[str | date | Color | Twin | Dog]))
    held = [
        "2030-01-31",
        day,
        "red",
        Color.RED,
        Twin(born=day),
        OtherTwin(born=day),
        Puppy(born=day, weeks=9),
    ]
    made = await things.insert({"v": held})
    assert made.v == (await things.update(made.id, {"other": 1})).v == held
    assert await things.count({"v": day, "v.weeks >": 8}) == 1
    assert (await things.update(made.id, {"v": ["x", "2030-01-31"]})).v == ["x", "2030-01-31"]


async def test_a_validator_runs_once_for_each_value_that_is_written(ctx):
    seen = []
    accounts = ctx.collection(
        "accounts", record(Annotated[Hashed, p.BeforeValidator(lambda v: seen.append(v) or v)])
    )
    made = await accounts.insert({"v": "a"})
    assert (await accounts.update(made.id, {"other": 1})).v == (await accounts.get(made.id)).v == "#a"
    assert (await accounts.update(made.id, {"v": "b"})).v == "#b"
    assert await accounts.count({"v": "#b"}) == 1
    # The first write also tries it on its own output, for the warning.
    assert seen == ["a", "#a", "b"]
    narrow = ctx.collection("accounts", record(str))
    assert (await narrow.update(made.id, {"other": 2})).v == (await accounts.get(made.id)).v == "#b"


async def test_the_inputs_values_are_known_however_they_are_passed(serve, own):
    class New(p.BaseModel):
        password: Hashed
        data: p.Base64Bytes

    class Account(New):
        id: str
        data: Annotated[p.Base64Bytes, p.Field(max_length=2), p.AfterValidator(bytes.upper)]
        spare: Hashed = "none"

    @own.mutation("create", scope=None)
    async def create(ctx: Context, params: New) -> list[Account]:
        accounts = ctx.collection("accounts", Account)
        made = [await accounts.insert(each) for each in (params, dict(params), params.model_dump())]
        made.append(await accounts.update(made[0].id, {"spare": params.password}))
        params.password = "b"
        return [*made, await accounts.insert(params)]

    admin = await (await serve(routes=load_app_file(own.procedures, App(), ()))).new_organization()
    made = await admin.call("own.create", password="a", data="YWI=")
    assert [(each["password"], each["spare"]) for each in made] == [("#a", "none")] * 3 + [
        ("#a", "#a"),
        ("#b", "none"),
    ]
    assert {each["data"] for each in made} == {"QUI="}
    assert (await admin.refused("own.create", password="a", data="YWJj")).paths == [["data"]]


def test_a_models_values_are_not_transformed_again_but_what_is_assigned_is_checked():
    model = record(Hashed)
    codec = RecordCodec(model)
    document = {"_id": "rec_1", "data": codec.data_of("rec_1", field(Hashed)(v="a"))}
    assert document["data"]["v"] == codec.changed(document, codec.read(document))["v"] == "#a"
    assert codec.changed(document, field(Hashed)(v="b"))["v"] == "#b"
    assert codec.changed(document, field(str)(v="b"))["v"] == "#b"
    with pytest.raises(ApiError, match="v: "):
        codec.changed(document, codec.read(document).model_copy(update={"v": ""}))


async def test_an_update_keeps_rules_between_fields_and_derived_fields(ctx):
    class Order(p.BaseModel):
        id: str
        price: int
        count: int
        most: int = 10
        total: int = 0
        code: str
        label: Hashed = ""
        touched: datetime | None = None

        @p.model_validator(mode="before")
        @classmethod
        def labelled(cls, data):
            return {**data, "label": str(data["count"])}

        @p.field_validator("most")
        @classmethod
        def not_below_count(cls, most, info):
            assert most >= info.data["count"]
            return most

        @p.model_validator(mode="after")
        def derive(self):
            self.total, self.code, self.touched = self.price * self.count, f"#{self.code}", datetime.now(UTC)
            return self

    orders = ctx.collection("orders", Order)
    made = await orders.insert({"price": 5, "count": 1, "code": "a"})
    assert (await orders.get(made.id)).model_copy(update={"touched": made.touched}) == made
    changed = await orders.update(made.id, {"count": 3})
    assert (changed.total, changed.code, changed.label) == (15, "#a", "#3")
    assert changed.touched > made.touched
    with pytest.raises(ApiError, match="most: "):
        await orders.update(made.id, {"count": 11})
    assert [(each.code, each.label) for each in await orders.find({"total": 15})] == [("#a", "#3")]


async def test_a_record_outlives_a_rule_about_the_future(ctx):
    meetings = ctx.collection("meetings", record(p.FutureDatetime))
    made = await meetings.insert({"v": datetime.now(UTC) + timedelta(milliseconds=500)})
    await asyncio.sleep(0.5)  # pydantic reads a clock that tests cannot move.
    assert (await meetings.update(made.id, {"other": 1})).v == made.v


async def test_records_of_an_earlier_release_or_model_go_through_the_validators(ctx):
    class Later(p.BaseModel):
        id: str
        v: Annotated[list[str], p.BeforeValidator(lambda v: v.split() if isinstance(v, str) else v)]
        first: str

        @p.model_validator(mode="before")
        @classmethod
        def upgraded(cls, data):
            return {"first": data["v"][0], **data}

    unmarked = await ctx.collection("things", record(str)).insert({"v": "a b"})
    row = await ctx.runtime.database[APP_RECORDS].find_one({"_id": unmarked.id})
    assert row["data"] == {"v": "a b", "other": 0}
    await ctx.collection("things", record(Hashed)).insert({"v": "a b"})
    assert [each.v for each in await ctx.collection("things", record(Hashed)).find()] == ["#a b"] * 2
    later = await ctx.collection("things", Later).find()
    assert [(each.v, each.first) for each in later] == [(["a", "b"], "a"), (["#a", "b"], "#")]


async def test_extra_fields_are_stored_but_cannot_set_a_declared_one(ctx):
    open_input, things = field(int, extra="allow"), ctx.collection("things", record(int, extra="allow"))
    made = await things.insert(open_input(v=1, **{"%": 2, "$a.b": date(2030, 1, 31)}))
    changed = await things.update(made.id, {"more": 3})
    assert changed.model_extra == {"%": 2, "$a.b": date(2030, 1, 31), "more": 3}
    assert await things.find({"more": 3}) == [changed]
    for collection, name in ((things, "other"), (ctx.collection("things", record(int)), "more")):
        with pytest.raises(ApiError, match=f"{name}: This field cannot be stored"):
            await collection.insert(open_input(v=1, **{name: 5}))
    exported = json.loads(
        row_line("record", await ctx.runtime.database[APP_RECORDS].find_one({"_id": made.id}))
    )
    assert exported["data"]["fields"] == {"v": 1, "other": 0, "%": 2, "$a.b": "2030-01-31", "more": 3}


async def test_a_class_of_the_apps_own_is_stored_and_found_as_it_is_serialized(ctx):
    prices = ctx.collection("prices", record(TYPES["ownClass"][0]))
    made = await prices.insert({"v": "5c"})
    assert await prices.find({"v": Money("5c"), "v in": [Money("5c")], "v >": "4c"}) == [made]


async def test_what_would_not_come_back_is_refused_by_field(ctx):
    for annotation, value in [
        (dict[int | str, int], {1: 1, "1": 2}),
        (dict[tuple[int, int], int], {(1, 2): 3}),
        (dict[p.SecretStr, int], {p.SecretStr("a"): 1}),
        (set[datetime], {datetime(2030, 1, 1, microsecond=each, tzinfo=UTC) for each in (1, 2)}),
        (datetime, datetime.fromisoformat("0001-01-01T00:00:00+01:00")),
        (Any, "\ud800"),
        (Cat, Cat.model_construct(born="never")),
    ]:
        with pytest.raises(ApiError, match=r"input\. v(\.born)?: "):
            await ctx.collection("things", record(annotation)).insert({"v": value})
    for value, message in (
        (datetime.fromisoformat("2030-01-01"), r"^v\.\* has no time"),
        (object(), "^v has a"),
    ):
        with pytest.raises(ValueError, match=message):
            await ctx.collection("things", record(Any)).insert({"v": {SECRET: value}})
    assert await ctx.collection("things", record(Any)).count() == 0


async def test_defaults_that_are_not_of_their_type_are_still_stored(ctx):
    for annotation, default, read in (
        (Decimal, 0, Decimal(0)),
        (Decimal, "1.5", Decimal("1.5")),
        (Color, "red", Color.RED),
    ):
        assert (await ctx.collection("things", record(annotation, default)).insert({})).v == read


def test_a_field_that_can_never_be_stored_is_named_at_start():
    for annotation in (p.NaiveDatetime | None, Callable, list[field(dict[tuple[int, int], int])], Money):
        with pytest.raises(ValueError, match=r"^Record\.v cannot be stored: "):
            RecordCodec.check_model(record(annotation, arbitrary_types_allowed=True))
    for annotation, _ in TYPES.values():
        RecordCodec.check_model(record(annotation))


async def test_an_unreadable_record_is_named_without_its_values(ctx):
    made = await ctx.collection("things", record(Any)).insert({"v": {SECRET: SECRET}})
    for annotation, fault in [
        (dict[str, int], "v.* (int_parsing)"),
        (Annotated[Any, p.AfterValidator(lambda v: {}[v[SECRET]])], "a validator raised KeyError"),
    ]:
        with pytest.raises(UnreadableRecord) as failure:
            await ctx.collection("things", record(annotation)).find()
        assert str(failure.value) == f"The record {made.id} in things does not fit Record: {fault}"
        assert failure.value.__context__ is None
