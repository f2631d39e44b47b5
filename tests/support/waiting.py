import asyncio
import contextlib
import time
from collections import Counter


async def eventually(check, seconds=60):
    """Wait until the coroutine function `check` returns something true."""
    deadline = time.monotonic() + seconds
    while not (result := await check()):
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.05)
    return result


async def is_served(client):
    return await client.outcome() == "OK"


@contextlib.asynccontextmanager
async def under_load(*clients, pause=0.02):
    """Each client calls again and again. Yields the count of their outcomes."""
    outcomes, stopping = Counter(), asyncio.Event()

    async def call(client):
        while not stopping.is_set():
            outcomes.update([await client.outcome()])
            await asyncio.sleep(pause)

    callers = asyncio.gather(*map(call, clients))
    try:
        yield outcomes
    finally:
        stopping.set()
        await callers
