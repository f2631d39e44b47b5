"""A server whose procedures run whatever function a test hands them, through the whole pipeline."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from typing import Any

from pydantic import BaseModel

from server.rpc.declare.router import collect
from tenantrpc import Context, Router
from tests.support.streams import subscribe
from tests.support.waiting import eventually

router = Router("probe")
_jobs = {}


class Job(BaseModel):
    id: str


@router.mutation("plain", scope=None)
async def plain(ctx: Context, params: Job) -> Any:
    return await _jobs[params.id](ctx)


@router.mutation("atomic", scope=None, atomic=True)
async def atomic(ctx: Context, params: Job) -> int | str | list[int] | None:
    return await _jobs[params.id](ctx)


@router.subscription("stream", scope=None)
async def stream(ctx: Context, params: Job) -> AsyncIterator[Any]:
    async for event in _jobs[params.id](ctx):
        yield event


ROUTES = collect([router])


def job(work):
    _jobs[name := secrets.token_hex(8)] = work
    return {"id": name}


def run(client, work):
    return client.call("probe.plain", **job(work))


def run_atomic(client, work):
    return client.call("probe.atomic", **job(work))


def run_stream(client, events):
    return subscribe(client, "probe.stream", job(events))


async def context_of(client):
    """The context of a real call, for use after it."""
    kept = []

    async def keep(ctx):
        kept.append(ctx)

    await run(client, keep)
    return kept[0]


async def new_tenant(server):
    admin = await server.new_organization()
    return await admin.new_key(rateLimitEnabled=False)


async def indexes_built(server, collection):
    is_ready = server.runtime.app_storage.indexes.is_ready
    await eventually(lambda: asyncio.sleep(0, all(map(is_ready, collection.declared_indexes.values()))))
