"""A file for `--procedures`: calls that cost, spend, fail and wait."""

import asyncio
from collections.abc import AsyncIterator

from pydantic import BaseModel

from tenantrpc import ApiError, Context, Router

work = Router("work")


class Job(BaseModel):
    units: int = 0
    fail: str | None = None
    seconds: float = 0
    require: bool = False


async def _do(ctx, job):
    await ctx.spend(job.units, require=job.require)
    await asyncio.sleep(job.seconds)
    if job.fail:
        raise RuntimeError if job.fail == "crash" else ApiError(job.fail)
    return ctx.plan


@work.query("one", scope=None)
async def one(ctx: Context, params: Job) -> str | None:
    return await _do(ctx, params)


@work.mutation("five", scope=None, cost=5)
async def five(ctx: Context, params: Job) -> str | None:
    return await _do(ctx, params)


@work.mutation("atomic", scope=None, cost=0, atomic=True)
async def atomic(ctx: Context, params: Job) -> str | None:
    return await _do(ctx, params)


@work.mutation("block", scope=None, cost=0)
async def block(ctx: Context, params: Job) -> str | None:
    async with ctx.transaction():
        return await _do(ctx, params)


@work.query("free", scope=None, cost=0)
async def free(ctx: Context, params: Job) -> str | None:
    return await _do(ctx, params)


@work.query("help", scope=None, metered=False)
async def get_help(ctx: Context) -> str:
    return "Ask."


@work.query("premium", scope="work:premium")
async def premium(ctx: Context) -> str:
    return "Gold."


@work.subscription("meter", scope=None)
async def meter(ctx: Context, params: Job) -> AsyncIterator[int]:
    for number in range(30):
        await _do(ctx, params)
        yield number


@work.subscription("stream", scope=None, cost=2)
async def stream(ctx: Context, params: Job) -> AsyncIterator[int]:
    await ctx.spend(10)
    yield 1
    await _do(ctx, params)
