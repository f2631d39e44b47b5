"""The app that the case `jobs` serves."""

import asyncio
import time
from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from tenantrpc import Collection, Context, Job, JobStatus, Router

work = Router("work")


class Row(BaseModel):
    id: str
    number: int


class Task(BaseModel):
    kind: Literal["empty", "insert", "step", "slow"] = "empty"


class Batch(Task):
    count: int = 1
    at: datetime | None = None


class Parcel(BaseModel):
    number: str
    city: str


class Parcels(BaseModel):
    rows: list[Parcel]


class Reference(BaseModel):
    id: str


ROWS = Collection("rows", Row)


@work.job("task")
async def task(ctx: Context, params: Task, job: Job) -> float:
    started = time.time()
    if params.kind == "insert":
        await ctx.collection(ROWS).insert({"number": 1})
    elif params.kind == "step":
        async with job.step(done=1):
            await ctx.collection(ROWS).insert({"number": 1})
    elif params.kind == "slow":
        await asyncio.sleep(5)
    return started


@work.job("count")
async def count(ctx: Context, params: Parcels) -> int:
    return len(params.rows)


@work.schedule("nightly", "0 3 29 2 *")
async def nightly(ctx: Context) -> None:
    await ctx.collection(ROWS).count()


@work.mutation("start", scope=None)
async def start(ctx: Context, params: Batch) -> JobStatus:
    async with ctx.transaction():
        for _ in range(params.count):
            status = await ctx.enqueue(task, Task(kind=params.kind), at=params.at)
    return status


@work.mutation("startCount", scope=None)
async def start_count(ctx: Context, params: Parcels) -> JobStatus:
    return await ctx.enqueue(count, params)


@work.query("status", scope=None)
async def status(ctx: Context, params: Reference) -> JobStatus:
    return await ctx.job(params.id)
