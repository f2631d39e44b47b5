"""A file for `--procedures`: paid mutations that each leave one record, named by the caller."""

from pydantic import BaseModel

from tenantrpc import Context, Router

COSTS = {"place": 3, "note": 1}

orders = Router("orders")


class Reference(BaseModel):
    reference: str


class Order(Reference):
    id: str
    number: int | None = None


@orders.mutation("place", scope=None, cost=COSTS["place"], atomic=True)
async def place(ctx: Context, params: Reference) -> Order:
    number = await ctx.next_number("orders")
    return await ctx.collection("orders", Order).insert({"reference": params.reference, "number": number})


@orders.mutation("note", scope=None, cost=COSTS["note"])
async def note(ctx: Context, params: Reference) -> Order:
    return await ctx.collection("orders", Order).insert(params)


@orders.query("list", scope=None, metered=False)
async def everything(ctx: Context) -> list[Order]:
    return await ctx.collection("orders", Order).find()
