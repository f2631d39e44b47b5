"""What an app's procedure can rely on while MongoDB is unavailable."""

import asyncio
import signal

import pytest
from pydantic import BaseModel

from server.rpc.declare.router import collect
from tenantrpc import ApiError, Context, Router
from tests.support.replica_set import ReplicaSet
from tests.support.waiting import eventually, is_served


class Note(BaseModel):
    id: str


class Job(BaseModel):
    reads: bool


@pytest.mark.parametrize("atomic", [False, True])
async def test_only_a_wait_on_the_store_is_cut_off(serve, tmp_path, atomic):
    router, steps, go_on = Router("job"), [], asyncio.Event()

    @router.mutation("run", scope=None, atomic=atomic)
    async def run(ctx: Context, params: Job) -> str:
        steps.append("first")
        await go_on.wait()
        try:
            if params.reads:
                await ctx.collection("notes", Note).count()
        except ApiError as error:
            # It may wait again, to undo its first step.
            await asyncio.sleep(0)
            steps.append(error.reason)
            return error.reason
        steps.append("second")
        return "second"

    async def both_have_begun():
        return len(steps) == 2

    async def is_refused():
        return await admin.outcome() == "STORE_UNAVAILABLE"

    mongo = ReplicaSet(tmp_path)
    (process,) = mongo.processes.values()
    try:
        server = await serve(mongo_url=mongo.url, routes=collect([router]))
        admin = await server.new_organization()
        other = await server.new_organization()
        once = {"Idempotency-Key": "job-1"}
        jobs = asyncio.gather(
            admin.outcome("job.run", reads=False, headers=once), other.outcome("job.run", reads=True)
        )
        await eventually(both_have_begun)
        process.send_signal(signal.SIGSTOP)
        try:
            await eventually(is_refused)
            await eventually(lambda: asyncio.sleep(0, server.runtime.lease._is_unavailable))
            go_on.set()
            # A commit is a wait on the store too.
            assert await asyncio.wait_for(jobs, 20) == ["STORE_UNAVAILABLE" if atomic else "OK"] * 2
            assert sorted(steps[2:]) == ["STORE_UNAVAILABLE", "second"]
        finally:
            process.send_signal(signal.SIGCONT)
        await eventually(lambda: is_served(admin))
        assert await other.call("job.run", reads=True) == "second"
        # The outcome that the store could not take is stored now: a result, or leave to run again.
        await server.runtime.idempotency.maintain()
        assert await admin.call("job.run", reads=False, headers=once) == "second"
        assert steps.count("first") == (4 if atomic else 3)
        await server.stop()
    finally:
        mongo.stop()
