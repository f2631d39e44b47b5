"""An ordinary project that uses tenantrpc, and has its own `schemas`, `server` and `procedures`."""

FILES = {
    "schemas/__init__.py": "",
    "schemas/shop.py": '''
from pydantic import BaseModel

class NewOrder(BaseModel):
    item: str

class Order(NewOrder):
    id: str

class Persona(BaseModel):
    """Has the name of a built-in model."""

    mood: str
''',
    "server.py": 'MOOD = "cheerful"\n',
    "procedures.py": """
from collections.abc import AsyncIterator

import server
from schemas.shop import NewOrder, Order, Persona
from tenantrpc import ApiError, Context, Router

shop = Router("shop")

@shop.mutation("order", scope="orders:write")
async def order(ctx: Context, params: NewOrder) -> Order:
    if params.item == "unicorn":
        raise ApiError("NOT_FOUND", "We have none.")
    return await ctx.collection("orders", Order).insert(params)

@shop.query("keeper", scope=None)
async def keeper(ctx: Context) -> Persona:
    return Persona(mood=server.MOOD)

@shop.subscription("spell", scope=None)
async def spell(ctx: Context, params: NewOrder) -> AsyncIterator[str]:
    for letter in params.item:
        yield letter

@shop.query("crash", scope=None)
async def crash(ctx: Context) -> str:
    raise RuntimeError("a bug")
""",
    "script.py": """
import procedures, schemas, server
from tenantrpc import Router

assert isinstance(procedures.shop, Router)
print(procedures.__file__, schemas.__file__, server.__file__, sep="\\n")
""",
    "test_shop.py": """
import asyncio

import pytest

from procedures import order
from schemas.shop import NewOrder
from tenantrpc import ApiError

def test_there_are_no_unicorns():
    with pytest.raises(ApiError, match="We have none"):
        asyncio.run(order(None, NewOrder(item="unicorn")))
""",
    # Each comment is the code of the error that mypy must report on its line.
    "typed.py": """
from typing import assert_type

from procedures import keeper, shop
from schemas.shop import Order, Persona
from tenantrpc import ApiError, Context, Router

async def right(ctx: Context) -> None:
    assert_type(ctx.organization_id, str)
    assert_type(await ctx.collection("orders", Order).get("id"), Order | None)
    assert_type(await keeper(ctx), Persona)
    assert_type(ApiError("NOT_FOUND").message, str)

def wrong(ctx: Context) -> None:
    Router(7)  # arg-type
    shop.query("open")  # call-arg
    ctx.organisation_id  # attr-defined
    ctx.key_id.upper()  # union-attr
    ApiError("NOT_FOUND", 7)  # arg-type
""",
}


def write_project(folder):
    for name, source in FILES.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(source)
    return folder
