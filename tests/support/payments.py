"""A file for `--procedures`: mutations that leave a trace of each run, and can be held or made to fail."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tenantrpc import ApiError, Context, Reason, Router

payments = Router("payments")
DECLINED = Reason("CARD_DECLINED", code="CONFLICT", message="The card was declined. Use another.")


class Payment(BaseModel):
    id: str


class Order(BaseModel):
    amount: int = 1
    note: Any = None
    hold: str | None = None
    """A file. The call makes it after its write, and waits until it is gone."""
    fail: str | None = None
    """A file. While it exists, the call fails after its write, for the reason that the file holds."""


class Receipt(BaseModel):
    code: str
    at: datetime
    note: Any


def _receipt(order):
    return Receipt(code=secrets.token_hex(16), at=datetime.now(UTC), note=order.note)


async def _pay(ctx, order):
    await ctx.collection("payments", Payment).insert({})
    if order.hold and not (hold := Path(order.hold)).with_suffix(".passed").exists():
        hold.with_suffix(".passed").touch()
        hold.touch()
        while hold.exists():
            await asyncio.sleep(0.02)
    if order.fail and Path(order.fail).exists():
        reason = Path(order.fail).read_text()
        raise (
            RuntimeError
            if reason == "crash"
            else ApiError(DECLINED if reason == DECLINED else reason, try_=2)
        )
    return _receipt(order)


async def fail_after_commit(ctx, params, call_next):
    await call_next()
    raise ApiError("STORE_UNAVAILABLE")


@payments.mutation("make", scope=None, errors=[DECLINED])
async def make(ctx: Context, params: Order) -> Receipt:
    return await _pay(ctx, params)


@payments.mutation("makeAtomic", scope=None, errors=[DECLINED], atomic=True)
async def make_atomic(ctx: Context, params: Order) -> Receipt:
    return await _pay(ctx, params)


@payments.mutation("loseReply", scope=None, atomic=True, middleware=[fail_after_commit])
async def lose_reply(ctx: Context, params: Order) -> Receipt:
    return await _pay(ctx, params)


@payments.mutation("receipts", scope=None)
async def receipts(ctx: Context, params: Order) -> list[Receipt]:
    return [_receipt(params) for _ in range(params.amount)]


@payments.mutation("donate", scope=None, public=True)
async def donate(ctx: Context, params: Order) -> Receipt:
    return _receipt(params)


@payments.query("count", scope=None, cost=0)
async def count(ctx: Context) -> int:
    return await ctx.collection("payments", Payment).count()


@payments.query("subject", scope="payments:read")
async def subject(ctx: Context) -> str | None:
    return ctx.subject


@payments.subscription("watch", scope=None)
async def watch(ctx: Context) -> AsyncIterator[str]:
    yield "watching"
    await asyncio.Event().wait()
