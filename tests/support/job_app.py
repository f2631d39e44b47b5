"""A file for `--procedures` whose jobs do what a test tells them to.

A job or a call is given a *script*: a list of actions. One that has a nested script runs it in a block.
"""

import asyncio
import contextlib
import logging
import os
import signal
from collections import defaultdict
from datetime import datetime
from types import SimpleNamespace
from typing import Any

from pydantic import BaseModel

from tenantrpc import ApiError, App, Collection, Context, Job, JobStatus, Router

log = logging.getLogger("job_app")


@contextlib.asynccontextmanager
async def lifespan():
    yield SimpleNamespace(gates=defaultdict(asyncio.Event), seen=[])


app = App(lifespan=lifespan)
work = Router("work")


class Row(BaseModel):
    id: str
    text: str = ""


ROWS = Collection("rows", Row)


class Script(BaseModel):
    script: list[Any] = []


class Start(Script):
    job: str = "run"
    at: datetime | None = None
    key: str | None = None


class Reference(BaseModel):
    id: str


class Import(BaseModel):
    rows: list[str]
    pause: float = 0


async def play(ctx, script, job=None):
    result, rows = None, ctx.collection(ROWS)
    for action in script:
        match action:
            case ["insert", text]:
                await rows.insert({"text": text})
            case ["update", id, text]:
                await rows.update(id, {"text": text})
            case ["emit", text]:
                await ctx.emit("row.made", {"text": text})
            case ["spend", units]:
                await ctx.spend(units)
            case ["enqueue", options]:
                result = await start(ctx, Start(**options))
            case ["note", text]:
                ctx.state.seen.append(text)
                log.warning("noted %s", text)
            case ["wait", gate]:
                await ctx.state.gates[gate].wait()
            case ["waitRegardless", gate]:
                while not ctx.state.gates[gate].is_set():
                    with contextlib.suppress(asyncio.CancelledError):
                        await ctx.state.gates[gate].wait()
            case ["sleep", seconds]:
                await asyncio.sleep(seconds)
            case ["raise", text]:
                raise RuntimeError(text)
            case ["refuse", reason, message]:
                raise ApiError(reason, message)
            case ["kill"]:
                os.kill(os.getpid(), signal.SIGKILL)
            case ["catch", inner]:
                try:
                    await play(ctx, inner, job)
                except (Exception, asyncio.CancelledError) as error:
                    ctx.state.seen.append(type(error).__name__)
            case ["transaction", inner]:
                async with ctx.transaction():
                    result = await play(ctx, inner, job)
            case ["step", done, inner]:
                if job.done < done:
                    async with job.step(done=done, total=10, checkpoint={"after": done}):
                        await play(ctx, inner, job)
            case ["inAttempt", attempt, inner]:
                if job.attempt == attempt:
                    await play(ctx, inner, job)
            case ["together", *scripts]:
                async with asyncio.TaskGroup() as group:
                    for inner in scripts:
                        group.create_task(play(ctx, inner, job))
            case ["checkpoint", bits]:
                async with job.step(checkpoint=2**bits + 1):
                    pass
                result = job.checkpoint == 2**bits + 1
            case ["returnBytes"]:
                result = b"\xff"
            case ["describe"]:
                result = [ctx.organization_id, ctx.environment, ctx.key_id, ctx.request_id, job.checkpoint]
            case ["return", value]:
                result = value
            case ["repeat", text, times]:
                result = text * times
            case _:
                raise AssertionError(action)
    return result


@work.job("run", attempts=3)
async def run(ctx: Context, params: Script, job: Job) -> Any:
    return await play(ctx, params.script, job)


@work.job("once", attempts=1)
async def once(ctx: Context, params: Script, job: Job) -> Any:
    return await play(ctx, params.script, job)


@work.job("brief", attempts=1, timeout=0.05)
async def brief(ctx: Context, params: Script) -> Any:
    return await play(ctx, params.script)


@work.job("import", attempts=5)
async def import_rows(ctx: Context, params: Import, job: Job) -> None:
    for at in range(job.done, len(params.rows), 100):
        rows = params.rows[at : at + 100]
        async with job.step(done=at + len(rows), total=len(params.rows)):
            await ctx.collection(ROWS).insert_many([{"text": text} for text in rows])
            log.warning("importing")
            await asyncio.sleep(params.pause)


@work.mutation("start", scope=None)
async def start(ctx: Context, params: Start) -> JobStatus:
    job = {"run": run, "once": once, "brief": brief}[params.job]
    return await ctx.enqueue(job, Script(script=params.script), at=params.at, key=params.key)


@work.mutation("startImport", scope=None)
async def start_import(ctx: Context, params: Import) -> JobStatus:
    return await ctx.enqueue(import_rows, params)


@work.mutation("play", scope=None)
async def play_in_call(ctx: Context, params: Script) -> Any:
    return await play(ctx, params.script)


@work.mutation("playAtomically", scope=None, atomic=True)
async def play_atomically(ctx: Context, params: Script) -> Any:
    return await play(ctx, params.script)


@work.query("status", scope=None, cost=0)
async def status(ctx: Context, params: Reference) -> JobStatus:
    return await ctx.job(params.id)


@work.mutation("cancel", scope=None)
async def cancel(ctx: Context, params: Reference) -> JobStatus:
    return await ctx.cancel_job(params.id)


@work.query("rows", scope=None, cost=0)
async def list_rows(ctx: Context) -> list[Row]:
    return await ctx.collection(ROWS).find()
