"""What an app's procedure can rely on while MongoDB is away."""

import asyncio
import signal

from pydantic import BaseModel

from server.rpc.router import collect
from tenantrpc import ApiError, Context, Router
from tests.support.replica_set import ReplicaSet
from tests.support.waiting import eventually, is_served


class Note(BaseModel):
    id: str


class Job(BaseModel):
    reads: bool


async def test_only_a_wait_on_the_store_is_cut_off(serve, tmp_path):
    router, steps, go_on = Router("job"), [], asyncio.Event()

    @router.mutation("run", scope=None)
    async def run(ctx: Context, params: Job) -> str:
        steps.append("first")
        await go_on.wait()
        try:
            if params.reads:
                await ctx.collection("notes", Note).count()
        except ApiError as error:
            # It may wait again, to undo its first step.
            await asyncio.sleep(0)
            return error.reason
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
        jobs = asyncio.gather(*(admin.call("job.run", reads=reads) for reads in (False, True)))
        await eventually(both_have_begun)
        process.send_signal(signal.SIGSTOP)
        try:
            await eventually(is_refused)
            await eventually(lambda: asyncio.sleep(0, server.runtime.lease._store_is_away))
            go_on.set()
            assert await asyncio.wait_for(jobs, 20) == ["second", "STORE_UNAVAILABLE"]
        finally:
            process.send_signal(signal.SIGCONT)
        await eventually(lambda: is_served(admin))
        await server.stop()
    finally:
        mongo.stop()
