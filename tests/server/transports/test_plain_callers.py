"""What someone with curl sends: fields as query parameters, and whole numbers with a fraction."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from orjson import dumps, loads
from yarl import URL

from schemas.validation import with_whole_numbers

APP = """
from collections.abc import AsyncIterator
from enum import IntEnum
from typing import Any, Literal
from pydantic import BaseModel, SecretStr, field_validator
from tenantrpc import Context, Router

plain = Router("plain")

class Size(IntEnum):
    LARGE = 2

class Filter(BaseModel):
    status: str | None = None
    limit: int = 50
    tags: list[str] = []
    late: bool = False
    batch: int = 0

class Numbers(BaseModel):
    count: int = 0
    size: Size = Size.LARGE
    fixed: Literal[1, 2] = 1
    either: int | str = 0
    nested: dict[str, list[int]] = {}
    watched: int = 0
    ratio: float = 0
    free: Any = None

    @field_validator("watched", mode="before")
    @classmethod
    def watch(cls, value):
        return value

class Guarded(BaseModel):
    pin: SecretStr | None = None

@plain.query("list", scope=None)
async def listing(ctx: Context, params: Filter) -> Filter:
    return params

@plain.mutation("save", scope=None)
async def save(ctx: Context, params: Filter) -> Filter:
    return params

@plain.subscription("follow", scope=None)
async def follow(ctx: Context, params: Filter) -> AsyncIterator[int]:
    yield params.limit

@plain.query("guarded", scope=None)
async def guarded(ctx: Context, params: Guarded) -> None: ...

@plain.query("numbers", scope=None)
async def numbers(ctx: Context, params: Numbers) -> dict[str, str]:
    return {name: repr(getattr(params, name)) for name in params.model_fields_set}
"""


@pytest.fixture
async def server(serve, tmp_path):
    (tmp_path / "plain_app.py").write_text(APP)
    return await serve(procedures=str(tmp_path / "plain_app.py"))


async def test_a_field_as_a_query_parameter_is_refused_with_the_form_that_works(admin):
    async def ask(path, method="GET", **options):
        address = URL(admin.url + path, encoded=True)
        async with admin.http.request(method, address, headers=admin.headers, **options) as reply:
            return reply.status, await reply.text()

    meant = {"status": "10", "limit": 1, "tags": ["a", "b c"], "late": True, "batch": 0}
    for route in ("/trpc", "/api/trpc"):
        status, text = await ask(f"{route}/plain.list?status=10&limit=1&tags=a,b+c&late=true&utm=x")
        error = json.loads(text)["error"]
        assert (status, error.get("json", error)["data"]["reason"]) == (400, "INVALID_REQUEST")
        form = error.get("json", error)["message"].rpartition(" ")[2]
        data = json.loads((await ask(f"{route}/plain.list{form}"))[1])["result"]["data"]
        assert data.get("json", data) == meant

    for path in ("plain.list?l%69mit=1", "plain.list,auth.whoami?batch=1&limit=1", "plain.follow?limit=1"):
        assert "limit cannot be a query parameter" in (await ask(f"/trpc/{path}"))[1], path
    assert (await ask("/trpc/apiKeys.search?includeRevoked=true"))[0] == 400
    for query in ("tags=a&tags=b", "tags%5B%5D=a&tags%5B%5D=b", "tags[0]=a&tags[1]=b"):
        assert "?input=%7B%22tags%22:%5B%22a%22,%22b%22%5D%7D" in (await ask(f"/trpc/plain.list?{query}"))[1]
    for query in ("nested.a=1", "nested[a]=1"):
        assert (
            "nested cannot be a query parameter. Send it in" in (await ask(f"/trpc/plain.numbers?{query}"))[1]
        )
    for name in ("save", "list"):
        assert "in the JSON body" in (await ask(f"/trpc/plain.{name}?limit=1", "POST", json={"limit": 2}))[1]
    status, text = await ask("/trpc/plain.guarded?pin=hunter2")
    assert (status, "hunter2" in text) == (400, False)

    assert (await ask("/trpc/plain.save?limit=2", "POST", json={"limit": 2}))[0] == 200
    for path in ("plain.list?_=1", "plain.list?batch=1", "auth.whoami?limit=1", "rpc.discover?limit=1"):
        assert (await ask(f"/trpc/{path}"))[0] == 200, path


async def test_a_whole_number_is_an_integer_however_it_is_spelt(admin):
    sent = {
        "count": 30.0,
        "size": 2.0,
        "fixed": 2.0,
        "either": -0.0,
        "nested": {"a.0": [1e15]},
        "watched": 4.0,
    }
    assert await admin.call("plain.numbers", **sent, ratio=2.0) == {
        **{"count": "30", "size": "<Size.LARGE: 2>", "fixed": "2", "either": "0", "watched": "4"},
        **{"nested": "{'a.0': [1000000000000000]}", "ratio": "2.0"},
    }
    assert await admin.call("plain.numbers", count=1, free=2.0) == {"count": "1", "free": "2.0"}
    for inexact in (30.5, float(2**53), 1e300):
        assert (await admin.refused("plain.numbers", count=inexact, watched=1.0)).paths == [["count"]]
    assert (await admin.call("apiKeys.search", limit=1.0))["total"] == 1
    reply = await admin.request("GET", '/trpc/plain.list?input={"limit":3e1}')
    assert (await reply.json())["result"]["data"]["limit"] == 30


leaves = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**63), 2**63) | st.text('1.0"')


@given(
    st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(st.text("a.0"), inner), max_leaves=8)
)
def test_respelling_changes_no_value(value):
    assert loads(with_whole_numbers(dumps(value))) == value
