"""A file for `--procedures`: the example's invoices, and the awkward cases that clients have to show."""

import asyncio
from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from examples.invoices import invoices as invoices
from tenantrpc import ApiError, Context, Router

odd = Router("oddOnes")


class Tree(BaseModel):
    label: str = Field(description="<img src=x> is `text`")
    planted_at: datetime | None = Field(None, alias="plantedAt")
    child_trees: list["Tree"] = Field([], alias="childTrees")
    extra: dict[str, Any] = {}


class Count(BaseModel):
    to: int
    then: str = "end"


@odd.query("import", scope=None)
async def echo(ctx: Context, params: Tree) -> Tree:
    """<script>alert(1)</script> comes back."""
    return params


@odd.subscription("count", scope=None)
async def count(ctx: Context, params: Count) -> AsyncIterator[int]:
    for number in range(params.to):
        yield number
    if params.then == "fail":
        raise ApiError("NOT_FOUND", "Ran out of numbers.")
    if params.then == "wait":
        await asyncio.Event().wait()
