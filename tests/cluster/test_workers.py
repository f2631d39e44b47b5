import asyncio
import contextlib
import re
from collections import Counter

import aiohttp
import psutil

from tests.support.processes import free_port, is_listening, wait_for
from tests.support.waiting import eventually


def workers_of(server):
    children = psutil.Process(server.process.pid).children()
    return [child for child in children if "--multiprocessing-fork" in child.cmdline()]


async def test_workers_share_limits_and_metrics_and_are_replaced(launch, first_admin, http):
    port = free_port()
    server = launch("--workers", 2, "--metrics-port", port)
    admin = first_admin(server)
    key = await admin.new_key(rateLimitMax=30)

    async def metrics():
        async with http.get(f"http://127.0.0.1:{port}/metrics") as response:
            return await response.text()

    async def on_one_worker(paused, calls):
        paused.suspend()
        try:
            async with aiohttp.ClientSession() as fresh:
                return await asyncio.gather(*(key.but(http=fresh).outcome() for _ in range(calls)))
        finally:
            paused.resume()

    first, second = workers_of(server)
    outcomes = Counter(await on_one_worker(first, 20) + await on_one_worker(second, 20))
    assert outcomes == {"OK": 30, "RATE_LIMIT_EXCEEDED": 10}

    first.kill()
    wait_for(lambda: "starting another" in server.log)

    async def back_to_two():
        return "tenantrpc_workers 2.0" in await metrics() and first not in workers_of(server)

    await eventually(back_to_two)
    text = await metrics()
    counted = dict(re.findall(r'tenantrpc_calls_total{outcome="(\w+)",procedure="auth.whoami"} (\d+)', text))
    assert counted == {"OK": "30", "RATE_LIMIT_EXCEEDED": "10"}
    assert not re.search("org_|key_|trk_", text)

    async with aiohttp.ClientSession() as fresh:
        assert (await admin.but(http=fresh).request("GET", "/metrics")).status == 404
    family = psutil.Process(server.process.pid).children()
    assert server.stop() == 0
    wait_for(lambda: not any(child.is_running() and child.status() != "zombie" for child in family))


def test_workers_do_not_outlive_a_killed_supervisor(launch, mongo_url):
    port = free_port()
    server = launch("--workers", 2, "--mongo-url", mongo_url, "--port", port)
    server.process.kill()
    wait_for(lambda: not is_listening(port))


async def test_with_every_worker_dead_a_call_is_refused_and_never_runs(launch, first_admin, tmp_path):
    app = tmp_path / "app.py"
    app.write_text("from tenantrpc import App\napp = App()\n")
    server = launch("--workers", 2, "--procedures", app)
    working = app.read_text()
    app.write_text("raise RuntimeError('no worker can start')")
    for worker in workers_of(server):
        worker.kill()
    wait_for(lambda: "starting another" in server.log)

    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=20)) as fresh:
        admin = first_admin(server).but(http=fresh)
        error = await admin.refused("apiKeys.create", name="refused")
        assert (error.status, "No worker" in error.message) == (503, True)
        assert (await admin.request("GET", "/readyz")).status == 503
        app.write_text(working)

        async def is_served():
            with contextlib.suppress(aiohttp.ClientError):
                return await admin.outcome() == "OK"

        await eventually(is_served)
        assert len(await admin.call("apiKeys.list")) == 1

    app.write_text("raise RuntimeError('no worker can start')")
    for worker in workers_of(server):
        worker.kill()
    wait_for(lambda: server.log.count("no worker is running") == 2)
    assert server.stop() == 0
