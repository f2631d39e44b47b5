"""Reading and writing records that an earlier model stored, with no upgrade."""

import asyncio
import itertools
from typing import Annotated
from uuid import UUID, uuid4

import pytest
from pydantic import AfterValidator, Base64Str, BaseModel, Field, model_validator

from tests.support.probe import ROUTES, context_of


class Empty(BaseModel):
    pass


class Old(BaseModel):
    id: str
    reference: str = ""
    lines: list[Empty] = []


class Unresolved(BaseModel):
    id: str
    parity: "Parity"


Parity = Annotated[int, Field(default_factory=itertools.cycle([0, 1]).__next__)]


@pytest.fixture(scope="module")
async def server(serve_shared):
    return await serve_shared(routes=ROUTES)


@pytest.fixture
async def ctx(admin):
    return await context_of(admin)


@pytest.mark.parametrize("extra", ["ignore", "forbid"])
@pytest.mark.parametrize("default", ["", ...])
async def test_a_before_validator_renames_a_field_and_the_old_value_never_comes_back(ctx, extra, default):
    class Renamed(BaseModel, extra=extra):
        id: str
        customer_ref: str = Field(default)
        note: str = ""

        @model_validator(mode="before")
        @classmethod
        def rename(cls, data):
            return {**data, "customer_ref": data["reference"]} if "reference" in data else data

    class Later(Renamed):
        added: int = 0

    old = await ctx.collection("parcels", Old).insert({"reference": "PO-1"})
    parcels = ctx.collection("parcels", Renamed)
    assert (await parcels.get(old.id)).customer_ref == "PO-1"
    assert (await parcels.update(old.id, {"note": "n"})).customer_ref == "PO-1"
    assert (await parcels.update(old.id, {"customer_ref": "PO-2"})).customer_ref == "PO-2"
    assert (await ctx.collection("parcels", Later).get(old.id)).customer_ref == "PO-2"


async def test_an_added_factory_gives_each_record_one_value_and_watchers_no_change(ctx):
    class Line(BaseModel):
        code: UUID = Field(default_factory=uuid4)

    class New(BaseModel):
        id: str
        token: UUID = Field(default_factory=uuid4)
        lines: list[Line] = []

    olds, parcels = ctx.collection("parcels", Old), ctx.collection("parcels", New)
    made = await olds.insert_many([{"reference": "kept", "lines": [{}]}] * 3)
    async with parcels.watch() as watch:
        reads = await asyncio.gather(*(parcels.get(made[0].id) for _ in range(5)))
        (paged, _), found = await asyncio.gather(parcels.page(), parcels.find())
        await parcels.delete(made[2].id)
        assert (await anext(aiter(watch))).type == "removed"
    assert reads == found[:1] * 5
    assert paged == found
    assert await parcels.find({"token": found[1].token, "lines.code": found[1].lines[0].code}) == [found[1]]
    assert len({each.token for each in found}) == 3
    assert await olds.find() == made[:2]


async def test_a_factory_behind_a_forward_reference_is_no_constant(ctx):
    await ctx.collection("parcels", Old).insert_many([{}] * 4)
    parcels = ctx.collection("parcels", Unresolved)
    found = await parcels.find({"parity": 0})
    assert found == [each for each in await parcels.find() if each.parity == 0]
    assert len(found) == 2


async def test_a_read_stores_nothing_but_what_a_factory_gave(ctx):
    class Masked(BaseModel):
        id: str
        reference: Annotated[str, AfterValidator(lambda text: text[:1] + "***")]
        token: UUID = Field(default_factory=uuid4)

    old = await ctx.collection("parcels", Old).insert({"reference": "secret"})
    masked = ctx.collection("parcels", Masked)
    assert (first := await masked.get(old.id)).reference == "s***"
    assert (await masked.get(old.id), await ctx.collection("parcels", Old).get(old.id)) == (first, old)


async def test_a_validator_that_changes_its_own_output_is_logged_once_by_its_field(ctx, caplog):
    class Inner(BaseModel):
        pin: Annotated[str, AfterValidator(lambda text: f"#{text}")]

    class Account(BaseModel):
        id: str
        email: Annotated[str, AfterValidator(str.lower)]
        avatar: Base64Str
        password: Annotated[str, AfterValidator(lambda text: f"#{text}")]
        visits: int = 0
        inner: Inner

        @model_validator(mode="after")
        def count(self):
            self.visits += 1
            return self

    fields = {"email": "A@example.com", "avatar": "YWJjZA==", "password": "hunter2", "inner": {"pin": "1234"}}
    for _ in range(2):
        assert (await ctx.collection("accounts", Account).insert(fields)).password == "#hunter2"
    named = [".".join(each.args) for each in caplog.records if "another value each time" in each.msg]
    assert sorted(named) == ["Account.password", "Account.visits", "Inner.pin"]
    assert "hunter2" not in caplog.text
