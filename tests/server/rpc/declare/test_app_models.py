"""What an app's inputs refuse, how its results fail, and how both are described."""

import json
import logging
import math
from collections.abc import AsyncIterator, Callable, Iterable
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Annotated, Any, Literal
from uuid import UUID

import jsonschema
import pydantic as p
import pytest

from server.fairness.slots import SLICE
from server.rpc.describe.openrpc import build_document, render
from tenantrpc import App, Context, Router
from tenantrpc.loader.app_file import load_app_file
from tests.support.api import rpc
from tests.support.model_table import Cat, Dog, Size, field
from tests.support.node import run_node
from tests.support.streams import subscribe

SECRET = "a user's text"
NOON = datetime(2030, 1, 31, 12, tzinfo=UTC)
Pet = Annotated[Cat | Dog, p.Field(discriminator="kind")]


def echoing(router, name, model):
    @router.query(name, scope=None)
    async def echo(ctx: Context, params: model) -> model:
        return params


def returning(router, name, annotation, value):
    @router.query(name, scope=None)
    async def give(ctx: Context) -> annotation:
        return value


@pytest.fixture
def own():
    return Router("own")


@pytest.fixture
def start(serve, own):
    async def start():
        return await (await serve(routes=load_app_file(own.procedures, App(), ()))).new_organization()

    return start


async def test_inputs_stay_strict_below_any_validator(own, start):
    class Fields(p.BaseModel, extra="ignore"):
        count: int = p.Field(0, strict=False)
        flag: bool = False
        day: date | None = None
        at: datetime | None = None
        size: Size = Size.SMALL
        either: int | UUID = 0
        pets: list[Dog] = []
        lazy: Iterable[int] = ()
        inner: p.Json[list[int]] = []

    class Before(Fields):
        same = p.model_validator(mode="before")(classmethod(lambda cls, data: dict(data)))

    class Wrap(Fields):
        same = p.model_validator(mode="wrap")(classmethod(lambda cls, data, go: go(data)))

    class EachField(Fields):
        same = p.field_validator("*", mode="before")(classmethod(lambda cls, value: value))

    models = (Fields, Before, Wrap, EachField)
    for model in models:
        echoing(own, model.__name__, model)
    admin = await start()
    for sent, paths in [
        ({"count": "1"}, [["count"]]),
        ({"count": True}, [["count"]]),
        ({"count": 1.5}, [["count"]]),
        ({"flag": "true"}, [["flag"]]),
        ({"day": 86400}, [["day"]]),
        ({"at": 1900000000}, [["at"]]),
        ({"at": "2030-01-31T09:00:00"}, [["at"]]),
        ({"size": "1"}, [["size"]]),
        ({"either": "1"}, [["either", "int"], ["either", "uuid"]]),
        ({"lazy": ["1"]}, [["lazy", 0]]),
        ({"inner": '["1"]'}, [["inner", 0]]),
        ({"unknown": 1}, [["unknown"]]),
        ({"pets": [{"born": "2030-01-31", "unknown": 1}]}, [["pets", 0, "unknown"]]),
    ]:
        for model in models:
            assert (await admin.refused(f"own.{model.__name__}", **sent)).paths == paths, model


async def test_only_the_model_that_allows_unknown_fields_takes_them(own, start):
    echoing(own, "open", field(Dog, extra="allow"))
    admin, dog = await start(), {"kind": "dog", "born": "2030-01-31"}
    assert await admin.call("own.open", v=dog, more=1) == {"v": dog, "more": 1}
    assert (await admin.refused("own.open", v=dog | {"more": 1})).paths == [["v", "more"]]


async def test_params_go_by_the_names_that_the_document_gives(own, start):
    class Aliased(p.BaseModel):
        a: int = p.Field(validation_alias="first")
        b: int = p.Field(validation_alias=p.AliasChoices(p.AliasPath("x", 0), "second"))
        c: int = p.Field(validation_alias=p.AliasPath("y", "z"))

    echoing(own, "aliased", Aliased)
    echoing(own, "pet", p.RootModel[Pet])
    echoing(own, "numbers", p.RootModel[list[int]])
    admin = await start()
    methods = build_document(own.procedures)["methods"]
    assert [[param["name"] for param in each["params"]] for each in methods] == [
        ["first", "second", "c"],
        ["kind", "born"],
        [],
    ]
    assert all(param["required"] for param in methods[1]["params"])
    cat = {"kind": "cat", "born": "2030-01-31"}
    calls = [rpc("own.aliased", [1, 2, 3]), rpc("own.pet", cat), rpc("own.numbers", [1, 2])]
    results = [reply["result"] for reply in await (await admin.post(calls)).json()]
    assert results == [{"a": 1, "b": 2, "c": 3}, cat, [1, 2]]


async def test_the_document_needs_a_tag_where_the_server_does(own, start):
    class Described(p.BaseModel):
        pet: Pet
        cat: Cat
        pair: tuple[p.Base64Bytes, p.Json[int], p.HttpUrl]
        most: float = math.inf

    @own.query("described", scope=None)
    async def described(ctx: Context, params: Described) -> None: ...

    admin = await start()
    document = json.loads(render(build_document(own.procedures)), parse_constant=pytest.fail)
    (method,) = document["methods"]
    example = {each["name"]: each["value"] for each in method["examples"][0]["params"]}
    assert await admin.outcome("own.described", **example) == "OK"
    untagged = {"born": "2030-01-31"}
    assert (await admin.refused("own.described", **example | {"pet": untagged})).paths == [["pet"]]
    pet, cat = ({**param["schema"], "components": document["components"]} for param in method["params"][:2])
    assert pet["required"] == ["kind"]
    jsonschema.validate(example["pet"], pet)
    jsonschema.validate(untagged, cat)


def test_a_field_that_cannot_cross_the_wire_is_named_at_start(own):
    class Job(p.BaseModel):
        run: Callable[[], None]

    echoing(own, "job", field(list[Job]))
    with pytest.raises(Exception, match=r"of own\.job: .*Job\.run: "):
        load_app_file(own.procedures, App(), ())


async def test_a_wrong_result_is_logged_by_field_and_never_by_value(own, start, caplog):
    class Failing(p.BaseModel):
        v: str

        @p.field_serializer("v")
        def fail(self, text) -> str:
            raise ValueError(text)

    floats, anything, data = field(dict[str, float]), field(Any), field(list[bytes])
    tagged = {"kind": SECRET}
    wrong = [
        (field(dict[str, int]), {"v": {SECRET: SECRET}}, "v.* (int_parsing)"),
        (field(dict[int, Pet]), {"v": {4242: tagged}}, "v.* (union_tag_invalid)"),
        (floats, floats(v={SECRET: math.nan}), "v.* (finite_number)"),
        (anything, anything(v=[math.inf]), "v.* (finite_number)"),
        (field(float, ser_json_inf_nan="constants"), {"v": math.inf}, "v (finite_number)"),
        (field(int), {"v": 2**64}, "v (integer_past_64_bits)"),
        (anything, anything(v={1: SECRET, "1": SECRET}), "v (keys_collide)"),
        (anything, anything(v={SECRET: object()}), "v.* (not_serializable)"),
        (data, data(v=[b"a", b"\xff"]), "v.* (not_serializable)"),
        (list[Failing], [Failing(v=SECRET)], "*.v (not_serializable)"),
        (field(datetime), {"v": "0001-01-01T00:00:00+01:00"}, "v (time_out_of_range)"),
    ]
    for position, (annotation, value, _) in enumerate(wrong):
        returning(own, f"wrong{position}", annotation, value)
    count = field(int)
    returning(own, "unchecked", count, count.model_construct(v=SECRET))
    admin = await start()
    for position, (_, _, fault) in enumerate(wrong):
        failed, beside = await (await admin.post([rpc(f"own.wrong{position}"), rpc("auth.whoami")])).json()
        assert (failed["error"]["data"]["reason"], "result" in beside) == ("INTERNAL", True)
        assert str(caplog.records[-1].exc_info[1]) == f"The result cannot be sent: {fault}"
    assert await admin.call("own.unchecked") == {"v": SECRET}
    assert (caplog.records[-1].levelno, caplog.records[-1].args) == (logging.WARNING, ("v",))
    assert SECRET not in caplog.text


async def test_a_bare_result_is_not_decoded_again(own, start):
    returning(own, "data", list[p.Base64Bytes], [b"{}"])
    returning(own, "parsed", p.Json[list[Decimal]], [Decimal("1.50")])
    returning(own, "text", p.Json[list[int]], "[1]")
    admin = await start()
    assert [await admin.call(f"own.{name}") for name in ("data", "parsed", "text")] == [
        ["e30="],
        ["1.50"],
        [1],
    ]


async def test_the_stock_superjson_client_gets_bigints_and_dates(own, start):
    class Row(p.BaseModel):
        n: int
        pair: tuple[datetime, int] = (NOON, 2**53 - 1)
        kind: Literal["row"] = "row"

    big = 2**53 + 1
    rows = [Row(n=-big - at) for at in range(SLICE + 1)]
    returning(own, "big", int, big)
    returning(own, "rows", list[Row], rows)
    returning(own, "page", field(list[Row]), {"v": rows})
    returning(own, "free", dict[str, Any], {"a.b": {NOON}, "n": {1: big}, "constructor": [big]})

    @own.subscription("events", scope=None)
    async def events(ctx: Context) -> AsyncIterator[int]:
        yield big

    admin = await start()
    time = "Date 2030-01-31T12:00:00.000Z"
    listed = [{"n": f"bigint {row.n}", "pair": [time, 2**53 - 1], "kind": "row"} for row in rows]
    free = {"a.b": [time], "n": {"1": f"bigint {big}"}, "constructor": [str(big)]}
    printed = await run_node("typed-values.mjs", "own.big", "own.rows", "own.page", "own.free", client=admin)
    assert [*map(json.loads, printed.splitlines())] == [[f"bigint {big}", listed, {"v": listed}, free]] * 3
    assert await admin.call("own.big") == big
    assert (await (await subscribe(admin, "own.events")).finish()).events == [big]
    stream = await (await admin.request("GET", "/api/trpc/own.events")).text()
    assert f'{{"json":"{big}","meta":{{"values":["bigint"],"v":1}}}}' in stream
