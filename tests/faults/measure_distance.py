"""Print what calls cost at several distances from MongoDB: `python -m tests.faults.measure_distance`."""

import asyncio
import contextlib
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

from aiohttp import ClientSession

from tests.support.api import Client
from tests.support.processes import ServerProcess, create_organization
from tests.support.proxy import Proxy
from tests.support.replica_set import ReplicaSet


async def median(call) -> str:
    seconds = []
    for _ in range(9):
        await asyncio.sleep(0.07)
        started = time.perf_counter()
        if (outcome := await call()) != "OK":
            return outcome
        seconds.append(time.perf_counter() - started)
    return f"{statistics.median(seconds) * 1000:.0f} ms"


async def measure(admin: Client, link: Proxy) -> None:
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    limited = await admin.new_key(rateLimitMax=10**6)
    calls = {
        "no limit": admin.outcome,
        "limited": limited.outcome,
        "persona.get": partial(admin.outcome, "persona.get", id=await admin.new_persona()),
        "apiKeys.create": partial(admin.outcome, "apiKeys.create", name="measured"),
    }
    for milliseconds in (0, 20, 100, 300, 550):
        link.delay = milliseconds / 1000
        await asyncio.sleep(1.5)
        print(f"{milliseconds} ms:", {name: await median(call) for name, call in calls.items()}, flush=True)
    link.delay = 0


async def main() -> None:
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        mongodb = ReplicaSet(folder)
        stack.callback(mongodb.stop)
        made = create_organization("--mongo-url", mongodb.url, cwd=folder)
        link = await stack.enter_async_context(Proxy(mongodb.primary_port()))
        url = f"mongodb://127.0.0.1:{link.port}/?directConnection=true"
        server = ServerProcess("--mongo-url", url, cwd=folder)
        stack.push_async_callback(asyncio.to_thread, server.stop)
        await asyncio.to_thread(server.wait_until_ready)
        http = await stack.enter_async_context(ClientSession())
        await measure(Client(http, server.url, made["organizationId"], made["key"], made["keyId"]), link)


if __name__ == "__main__":
    asyncio.run(main())
