"""A file for `--procedures` that uses every part of an App."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

from pydantic import BaseModel

from tenantrpc import ApiError, App, Context, Reason, Router


@contextlib.asynccontextmanager
async def open_shop():
    state = {"trail": [], "is_open": True}
    yield state
    state["is_open"] = False


def noting(name):
    async def note(ctx, params, call_next):
        ctx.state["trail"].append(f"{name} {ctx.procedure_name}")
        return await call_next()

    return note


async def shouting(ctx, params, call_next):
    if params.item == "forbidden":
        raise ApiError(SOLD_OUT)
    return await call_next(ctx, Order(item=params.item.upper()))


app = App(
    title="Corner Shop",
    version="1.2.0",
    builtins=["apiKeys", "members", "usage"],
    scopes={"orders:read": "Read <b>orders</b>", "orders:write": "Place and cancel orders"},
    default_scopes=["orders:read"],
    member_scopes=["orders:read"],
    lifespan=open_shop,
    middleware=[noting("app")],
)
SOLD_OUT = Reason("SOLD_OUT", code="CONFLICT", message="That is sold out. Order something else.")
SUPPLIER_AWAY = Reason("SUPPLIER_AWAY", code="BAD_GATEWAY", message="The supplier did not answer.")

orders = Router("orders")
lines = Router("orders.lines", middleware=[noting("router")])
chat = Router("chat")
organization = Router("organization")


class Order(BaseModel):
    item: str


@orders.query("caller", scope="orders:read")
async def caller(ctx: Context) -> dict[str, Any]:
    """What the context knows of the caller."""
    notes = {"key": ctx.key_metadata, "organization": ctx.organization_metadata}
    return notes | {"writes": ctx.has_scope("orders:write")}


@lines.mutation("add", scope="orders:write", errors=[SOLD_OUT, SUPPLIER_AWAY], middleware=[shouting])
async def add(ctx: Context, params: Order) -> Order:
    """Add a line to an order."""
    if reason := {"GOLD": SOLD_OUT, "SILK": SUPPLIER_AWAY}.get(params.item):
        raise ApiError(reason, item=params.item)
    return params


@lines.subscription("follow", scope="orders:read", errors=[SOLD_OUT], middleware=[shouting])
async def follow(ctx: Context, params: Order) -> AsyncIterator[Order]:
    """Follow one item."""
    yield params


@chat.query("hours", scope=None, public=True, address_limit=(2, 60))
async def hours(ctx: Context) -> str:
    """When somebody answers."""
    return "9 to 5"


@organization.query("get", scope=None)
async def get(ctx: Context) -> str:
    """The shop's own idea of an organization."""
    return "ours"
