"""The app that the case `bulk` serves. With BENCH_UPGRADED set, it is its own next version."""

import os
from decimal import Decimal
from typing import Any

from pydantic import BaseModel

from tenantrpc import Collection, Context, Router

parcels = Router("parcels")


class Parcel(BaseModel):
    id: str
    number: int
    status: str
    price: Decimal


class UpgradedParcel(BaseModel):
    id: str
    number: int
    status: str
    total: Decimal


class Numbers(BaseModel):
    first: int
    count: int


def rename_price(data: dict[str, Any]) -> dict[str, Any]:
    data["total"] = data.pop("price")
    return data


IS_UPGRADED = bool(os.environ.get("BENCH_UPGRADED"))
MODEL: type[BaseModel] = UpgradedParcel if IS_UPGRADED else Parcel
PARCELS = Collection("parcels", MODEL, unique=["number"], upgrades=[rename_price] if IS_UPGRADED else [])


@parcels.mutation("insert", scope=None)
async def insert(ctx: Context, params: Numbers) -> int:
    numbers = range(params.first, params.first + params.count)
    rows = [{"number": each, "status": f"status {each % 5}", "price": Decimal("9.90")} for each in numbers]
    return len(await ctx.collection(PARCELS).insert_many(rows))


@parcels.mutation("update", scope=None)
async def update(ctx: Context, params: Numbers) -> int:
    where = {"number >=": params.first, "number <": params.first + params.count}
    return await ctx.collection(PARCELS).update_many(where, {"status": "status 0"})


@parcels.query("totals", scope=None)
async def totals(ctx: Context) -> int:
    rows = await ctx.collection(PARCELS).totals(by="status", sum="total" if IS_UPGRADED else "price")
    return sum(row.count for row in rows)


@parcels.query("sortedPage", scope=None)
async def sorted_page(ctx: Context) -> int:
    return len((await ctx.collection(PARCELS).page(sort="-number"))[0])
