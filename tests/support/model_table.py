"""A file for `--procedures`: a table of pydantic's features, each as input, result, event and record."""

import base64
import dataclasses
import re
from collections import OrderedDict, defaultdict, deque
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum, IntEnum
from fractions import Fraction
from functools import cached_property
from ipaddress import IPv4Address, IPv6Network
from pathlib import Path
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar
from uuid import UUID

import pydantic as p
from hypothesis import strategies as st
from pydantic.alias_generators import to_camel
from typing_extensions import TypedDict

from tenantrpc import Context, Router

T = TypeVar("T")


class Color(Enum):
    RED = "red"
    BLUE = "blue"


class Size(IntEnum):
    SMALL = 1
    LARGE = 3


class Cat(p.BaseModel, frozen=True):
    kind: Literal["cat"] = "cat"
    born: date


class Dog(p.BaseModel):
    kind: Literal["dog"] = "dog"
    born: date


class Box(p.BaseModel, Generic[T]):
    keys: T


class Branch(p.BaseModel):
    label: Annotated[str, p.AfterValidator(lambda text: f"<{text}>")]
    branches: list["Branch"] = []


class Pair(NamedTuple):
    day: date
    count: int


class Entry(TypedDict):
    at: datetime
    data: p.Base64Bytes


@dataclasses.dataclass
class Point:
    x: Decimal
    on: date


@p.dataclasses.dataclass(frozen=True)
class Doubling:
    n: Annotated[int, p.AfterValidator(lambda n: n * 2)]


class Money:
    """A class that pydantic knows only through a validator and a serializer."""

    def __init__(self, text):
        self.cents = int(text.removesuffix("c"))

    def __eq__(self, other):
        return self.cents == other.cents


class Slug(str):
    @classmethod
    def __get_pydantic_core_schema__(cls, _, handler):
        return p.AfterValidator(cls).__get_pydantic_core_schema__(str, handler)


def field(annotation, declared=..., **config):
    return p.create_model("Case", __config__=config, v=(annotation, declared))


class ModelBefore(p.BaseModel):
    v: date

    @p.model_validator(mode="before")
    @classmethod
    def from_day(cls, data):
        return {**data, "v": data["v"].replace("/", "-")}


class ModelWrap(p.BaseModel):
    v: tuple[date, int]

    @p.model_validator(mode="wrap")
    @classmethod
    def count_up(cls, data, handler):
        made = handler(data)
        made.v = (made.v[0], made.v[1] + 1)
        return made


class ModelAfter(p.BaseModel):
    v: list[int] = p.Field(max_length=3)

    @p.model_validator(mode="after")
    def lengthen(self):
        self.v.append(0)
        return self


class FieldValidators(p.BaseModel):
    v: str = p.Field(max_length=8)

    @p.field_validator("v")
    @classmethod
    def seal(cls, text, info):
        if text.startswith("sealed:"):
            raise ValueError("It is sealed already")
        return f"sealed:{text}"


class Private(p.BaseModel):
    v: p.Base64Bytes
    _size: int = 0

    @p.model_validator(mode="after")
    def measure(self):
        self._size = len(self.v)
        return self

    @p.computed_field
    @property
    def size(self) -> int:
        return self._size


class PostInit(p.BaseModel):
    v: int

    def model_post_init(self, _):
        self.v += 1


class Computed(p.BaseModel):
    v: int
    hidden: int = p.Field(7, exclude=True)

    @p.computed_field(alias="twiceV")
    @cached_property
    def twice(self) -> int:
        return self.v * 2


class JsonOnly(p.BaseModel):
    v: datetime

    @p.field_serializer("v", when_used="json")
    def in_seconds(self, moment) -> str:
        return moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class WrapSerializer(p.BaseModel):
    v: date

    @p.field_serializer("v", mode="wrap")
    def dotted(self, day, handler):
        return handler(day).replace("-", ".")


class ModelSerializer(p.BaseModel):
    v: datetime

    @p.model_serializer(mode="wrap")
    def boxed(self, handler, info):
        return {**handler(self), **({"json": True} if info.mode == "json" else {})}


def _iso(values):
    return values.map(lambda each: each.isoformat())


def _base64(data):
    return base64.b64encode(data).decode()


texts = st.text("ab$.%\\é", max_size=4)
small = st.integers(-1000, 1000)
days = _iso(st.dates())
times = _iso(
    st.datetimes(datetime.fromisoformat("1970-01-02"), timezones=st.just(UTC)).map(
        lambda moment: moment.replace(microsecond=moment.microsecond // 1000 * 1000)
    )
)
uuids = st.uuids().map(str)
decimals = st.decimals(-(10**20), 10**20, places=4).map(str)
encoded = st.binary(max_size=6).map(_base64) | st.just("e30=")
json_values = st.recursive(
    st.none() | st.booleans() | small | st.floats(-1e9, 1e9) | texts,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(texts, inner, max_size=2),
    max_leaves=4,
)
pets = st.fixed_dictionaries({"kind": st.sampled_from(["cat", "dog"]), "born": days})


def lists(items):
    return st.lists(items, max_size=3)


def keyed(keys, values=small):
    return st.dictionaries(keys, values, max_size=3)


def of(**fields):
    return st.fixed_dictionaries(fields)


def only(*values):
    return st.sampled_from(values)


# Each of these is tried alone, and below a before validator of its model.
TYPES = {
    "int": (int, st.integers(-(2**63), 2**63 - 1)),
    "float": (float, st.floats(allow_nan=False, allow_infinity=False)),
    "bool": (bool, st.booleans()),
    "text": (Annotated[str, p.StringConstraints(to_upper=True, max_length=9)], texts),
    "bytes": (bytes, texts),
    "decimal": (Decimal, decimals),
    "date": (date, days),
    "time": (time, _iso(st.times())),
    "datetime": (p.AwareDatetime | None, times | st.none()),
    "future": (p.FutureDate, only("2999-01-01")),
    "timedelta": (timedelta, only("P2DT5.000001S", "-PT1H", "P400D")),
    "uuid": (UUID, uuids),
    "enums": (tuple[Color, Size, Color], only(["red", 3, "blue"])),
    "literal": (Literal[1, "a", None], only(1, "a", None)),
    "url": (p.HttpUrl, only("https://example.com/a?b=c")),
    "path": (Path, only("a/b.txt")),
    "addresses": (tuple[IPv4Address, IPv6Network, p.IPvAnyAddress], only(["192.0.2.1", "::/0", "::1"])),
    "pattern": (re.Pattern, only("a+")),
    "numbers": (tuple[Fraction, complex, p.ByteSize], only(["1/3", "1+2j", "1KiB"])),
    "base64": (p.Base64Bytes, encoded),
    "base64Text": (list[p.Base64Str], lists(only("ZTMwPQ==", "YQ=="))),
    "base64Url": (p.Base64UrlBytes | None, only("-_8=", None)),
    "json": (p.Json[dict[str, date]], only('{"a": "2030-01-31"}')),
    "jsonText": (p.Json, only('"[1]"', "[1]", "null")),
    "secrets": (tuple[p.SecretStr, p.SecretBytes, p.Secret[date]], only(["a", "b", "2030-01-31"])),
    "any": (Any, json_values),
    "jsonValue": (p.JsonValue, json_values),
    "set": (set[int], lists(only(1, 2, 3))),
    "setOfTimes": (set[datetime], st.lists(times, max_size=1)),
    "setOfModels": (frozenset[Cat], st.lists(of(born=days), max_size=1)),
    "tuple": (tuple[date, ...], lists(days)),
    "namedTuple": (Pair, st.tuples(days, small).map(list)),
    "deque": (deque[datetime], lists(times)),
    "sequence": (Sequence[datetime], lists(times)),
    "mapping": (Mapping[str, Decimal], keyed(texts, decimals)),
    "defaultdict": (defaultdict[str, list[date]], keyed(texts, lists(days))),
    "orderedDict": (OrderedDict[str, date], keyed(texts, days)),
    "intKeys": (dict[int, datetime], keyed(small.map(str), times)),
    "uuidKeys": (dict[UUID, int], keyed(uuids)),
    "dateKeys": (dict[date, int], keyed(days)),
    "enumKeys": (dict[Size, int], keyed(only("1", "3"))),
    "boolKeys": (dict[bool, int], keyed(only("true", "false"))),
    "union": (int | float | str | list[int], small | texts | st.just(0.5) | lists(small)),
    "dateOrText": (date | str, days | texts),
    "uuidOrText": (list[UUID | Color | str], lists(uuids | texts | st.just("red"))),
    "tagged": (list[Annotated[Cat | Dog, p.Field(discriminator="kind")]], lists(pets)),
    "generic": (Box[date], of(keys=days)),
    "recursive": (Branch, of(label=texts, branches=lists(of(label=texts)))),
    "typedDict": (Entry, of(at=times, data=encoded)),
    "dataclass": (Point, of(x=decimals, on=days)),
    "pydanticDataclass": (Doubling, of(n=small)),
    "root": (p.RootModel[list[p.Base64Bytes]], lists(encoded)),
    "nestedValidators": (tuple[ModelAfter, ModelWrap], only([{"v": [1]}, {"v": ["2030-01-31", 1]}])),
    "before": (Annotated[list[int], p.BeforeValidator(lambda text: text.split(","))], only("1", "1,2")),
    "wrap": (Annotated[date, p.WrapValidator(lambda v, go: go(v) + timedelta(1))], only("2030-01-31")),
    "plain": (Annotated[date, p.PlainValidator(date.fromisoformat)], days),
    "after": (Annotated[int, p.Field(le=1000), p.AfterValidator(lambda n: n + 2000)], small),
    "afterToOtherType": (Annotated[str, p.AfterValidator(str.split), p.PlainSerializer(len)], only("a b")),
    "ownClass": (
        Annotated[Any, p.PlainValidator(Money), p.PlainSerializer(lambda money: f"{money.cents}c")],
        only("5c"),
    ),
    "ownText": (Slug, texts),
    "plainSerializer": (Annotated[Decimal, p.PlainSerializer(float, when_used="json")], only("1.5")),
}

_BEFORE = {"unchanged": p.model_validator(mode="before")(classmethod(lambda cls, data: data))}

CASES = {name: (field(annotation), of(v=values)) for name, (annotation, values) in TYPES.items()}
CASES |= {
    f"{name}Before": (p.create_model("Case", __base__=model, __validators__=_BEFORE), inputs)
    for name, (model, inputs) in CASES.items()
}
CASES |= {
    "modelBefore": (ModelBefore, of(v=only("2030/01/31"))),
    "modelWrap": (ModelWrap, of(v=st.tuples(days, small).map(list))),
    "modelAfter": (ModelAfter, of(v=lists(small))),
    "fieldValidators": (FieldValidators, of(v=texts)),
    "private": (Private, of(v=encoded)),
    "postInit": (PostInit, of(v=small)),
    "computed": (Computed, of(v=small, hidden=small)),
    "jsonOnly": (JsonOnly, of(v=times)),
    "wrapSerializer": (WrapSerializer, of(v=days)),
    "modelSerializer": (ModelSerializer, of(v=times)),
    "alias": (field(date, p.Field(alias="from")), st.fixed_dictionaries({"from": days})),
    "twoAliases": (field(int, p.Field(validation_alias="a", serialization_alias="b")), of(a=small)),
    "aliasChoices": (field(int, p.Field(validation_alias=p.AliasChoices("a", "b"))), of(b=small)),
    "aliasPath": (field(int, p.Field(validation_alias=p.AliasPath("a", 0))), of(a=only([1]))),
    "aliasGenerator": (
        p.create_model("Case", __config__={"alias_generator": to_camel}, due_on=date),
        of(dueOn=days),
    ),
    "looseDefault": (field(Decimal, p.Field(0)), of(v=decimals)),
    "checkedDefault": (field(timedelta, p.Field(30, validate_default=True)), only({}, {"v": "PT1S"})),
    "extra": (field(date, extra="allow"), of(v=days, more=json_values)),
    "nestedExtra": (field(field(int, extra="allow")), of(v=of(v=small, more=json_values))),
    "strict": (field(tuple[date, Decimal], strict=True), of(v=st.tuples(days, decimals).map(list))),
    "frozen": (field(p.Base64Bytes, frozen=True), of(v=encoded)),
    "revalidated": (field(p.Base64Bytes, revalidate_instances="always"), of(v=encoded)),
    "deferred": (field(date, defer_build=True), of(v=days)),
    "enumValues": (field(Color, use_enum_values=True), of(v=only("red"))),
    "textRules": (field(Annotated[str, p.AfterValidator(str.upper)], str_to_lower=True), of(v=texts)),
    "bytesAsBase64": (field(bytes, ser_json_bytes="base64", val_json_bytes="base64"), of(v=encoded)),
    "bytesAsHex": (field(bytes, ser_json_bytes="hex", val_json_bytes="hex"), of(v=only("89ff"))),
    "seconds": (field(timedelta, ser_json_timedelta="float"), of(v=only("PT1.5S"))),
    "milliseconds": (field(datetime, ser_json_temporal="milliseconds"), of(v=only("2030-01-31T09:00:00Z"))),
    "infinityAsText": (
        field(Annotated[float, p.AfterValidator(lambda n: n * 1e308)], ser_json_inf_nan="strings"),
        of(v=only(10.0, -10.0)),
    ),
    "finiteAsText": (field(float, ser_json_inf_nan="strings"), of(v=only(1e308))),
    "finiteAsNull": (field(float, ser_json_inf_nan="null"), of(v=only(1e308))),
    "infinityAsNull": (
        field(Annotated[float, p.AfterValidator(lambda n: n * 1e308)], ser_json_inf_nan="null"),
        of(v=only(10.0)),
    ),
}

table = Router("table")


def declare(name, model):
    record = p.create_model("Record", __base__=model, id=str, touched=(int, 0))

    @table.query(name, scope=None)
    async def echo(ctx: Context, params: model) -> model:
        return params

    @table.subscription(f"{name}Events", scope=None)
    async def events(ctx: Context, params: model) -> AsyncIterator[model]:
        yield params

    @table.mutation(f"{name}Stored", scope=None)
    async def store(ctx: Context, params: model) -> list[record]:
        """The record after each kind of write, and a read."""
        records = ctx.collection(name, record)
        made = await records.insert(params)
        steps = [made, await records.get(made.id), await records.update(made.id, {"touched": 1})]
        steps += [await records.update(made.id, params), await records.get(made.id)]
        for step in steps:
            for each in model.model_fields:
                assert (
                    repr(vars(step)[each]) == repr(vars(params)[each])
                    or vars(step)[each] == vars(params)[each]
                )
        return steps


for case, (case_model, _) in CASES.items():
    declare(case, case_model)
