"""What clients add to an input is dropped only where an app's model has no use for it."""

import pytest

from tests.support.api import rpc

APP = """
from typing import Any, Literal
from pydantic import BaseModel, Field, model_validator
from tenantrpc import Context, Router

lists = Router("lists")

class Paged(BaseModel):
    cursor: str | None = None

class Unpaged(BaseModel):
    limit: int = 1

class TwoWay(Paged):
    direction: str = "unset"

class Sorted(Paged):
    direction: Literal["asc", "desc"] = "asc"

class Aliased(Paged):
    way: str = Field("unset", alias="direction")

class Open(Paged, extra="allow"):
    pass

class Translating(Paged):
    back: bool = False

    @model_validator(mode="before")
    @classmethod
    def translate(cls, sent):
        return {"back": sent["direction"] == "backward"}

class Filtered(BaseModel):
    where: dict[str, Any] | None = {"unset": True}
    limit: int = 1

def declare(model):
    @lists.query(model.__name__, scope=None)
    async def echo(ctx: Context, params: model) -> dict[str, Any]:
        return params.model_dump(exclude={"cursor"})

for model in (Paged, Unpaged, TwoWay, Sorted, Aliased, Open, Translating, Filtered):
    declare(model)
"""


@pytest.fixture
async def server(serve, tmp_path):
    (tmp_path / "app.py").write_text(APP)
    return await serve(procedures=str(tmp_path / "app.py"))


async def test_direction(admin):
    for name, sent, received in [
        ("Paged", {"direction": "forward"}, {}),
        ("Paged", {"direction": "backward", "cursor": "a"}, {}),
        ("TwoWay", {"direction": "backward"}, {"direction": "backward"}),
        ("Sorted", {"direction": "desc"}, {"direction": "desc"}),
        ("Aliased", {"direction": "forward"}, {"way": "forward"}),
        ("Open", {"direction": "forward"}, {"direction": "forward"}),
        ("Translating", {"direction": "backward"}, {"back": True}),
    ]:
        assert await (await admin.post(sent, f"/trpc/lists.{name}")).json() == {"result": {"data": received}}

    for name, sent, blamed in [
        ("Paged", {"direction": "forward", "limti": 5}, "limti"),
        ("Paged", {"direction": "desc"}, "direction"),
        ("Paged", {"direction": ["forward"]}, "direction"),
        ("Unpaged", {"direction": "forward"}, "direction"),
        ("Sorted", {"direction": "forward"}, "direction"),
    ]:
        error = (await (await admin.post(sent, f"/trpc/lists.{name}")).json())["error"]
        assert [issue["path"] for issue in error["data"]["issues"]] == [[blamed]]
    assert (await admin.refused("lists.Paged", direction="forward")).paths == [["direction"]]


async def test_an_array_that_is_valid_by_position_keeps_that_meaning(admin):
    for only in ({"limit": 5}, {"where": {}}, {}, None):
        reply = await (await admin.post(rpc("lists.Filtered", [only]))).json()
        assert reply["result"] == {"where": only, "limit": 1}


async def test_a_validator_that_crashes_is_reported_as_ever(admin):
    reply = await (await admin.post(rpc("lists.Translating", [None]))).json()
    assert reply["error"]["data"]["reason"] == "INTERNAL"
