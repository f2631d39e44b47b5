"""Schedules that take a System, and ticks that meet a job of an earlier one."""

import asyncio
from functools import partial

import pytest
from pydantic import BaseModel

from tenantrpc import ApiError
from tests.support.api import set_suspended
from tests.support.waiting import eventually

APP = """
import contextlib
from types import SimpleNamespace
from tenantrpc import App, Context, Router, System

app = App(lifespan=lambda: contextlib.nullcontext(SimpleNamespace()))
nightly = Router("nightly")

@nightly.schedule("all", "0 0 1 1 *", attempts=1)
async def in_all(system: System) -> None:
    await system.state.work(system)

@nightly.schedule("each", "0 0 1 1 *", attempts=1)
async def each(ctx: Context) -> None:
    await ctx.state.work(ctx)
"""


class Row(BaseModel):
    id: str


@pytest.fixture
async def server(serve_jobs, tmp_path):
    (tmp_path / "nightly.py").write_text(APP)
    return await serve_jobs(procedures=str(tmp_path / "nightly.py"))


async def run(server, operator, work):
    server.runtime.app_state.work = work
    await operator.call("jobs.run", name="nightly.all")
    await server.runtime.jobs.run_until_idle(1)
    (job,) = (await operator.call("jobs.list"))["items"]
    return job["state"], await server.runtime.database["own_records"].count_documents({})


async def test_transactions_for_several_tenants_at_once_each_commit_once(server, operator, admin, stranger):
    async def store(system, organization_id):
        ctx = await system.tenant(organization_id)
        async with ctx.transaction():
            await ctx.collection("rows", Row).insert({})
            await asyncio.sleep(0.02)

    async def work(system):
        await asyncio.gather(*(store(system, each.org) for each in (admin, stranger)))
        first, second = await system.tenant(admin.org), await system.tenant(stranger.org)
        with pytest.raises(RuntimeError, match="cannot write to another"):
            async with first.transaction():
                await second.collection("rows", Row).insert({})

    assert await run(server, operator, work) == ("succeeded", 2)


async def test_a_context_stops_writing_and_billing_once_it_is_suspended(server, operator, admin):
    async def work(system):
        ctx = await system.tenant(admin.org)
        await ctx.spend(1)
        await set_suspended(server.runtime.database, admin.org, True)
        for refused in (ctx.spend(100), ctx.collection("rows", Row).insert({})):
            with pytest.raises(ApiError, match="suspended"):
                await refused

    assert await run(server, operator, work) == ("succeeded", 0)
    assert await operator.billed(admin) == 1


async def test_a_tenant_whose_job_still_runs_gets_no_second_one(server, operator, admin, stranger):
    began = []

    async def work(ctx):
        began.append(ctx.organization_id)
        if ctx.organization_id == admin.org:
            await asyncio.Event().wait()

    async def has_succeeded(times):
        found = await operator.call("jobs.list", organizationId=stranger.org, state="succeeded")
        return len(found["items"]) == times and admin.org in began

    server.runtime.app_state.work = work
    for tick in (1, 2, 3):
        await operator.call("jobs.run", name="nightly.each")
        await eventually(partial(has_succeeded, tick))
    assert len((await operator.call("jobs.list", organizationId=admin.org))["items"]) == 1
