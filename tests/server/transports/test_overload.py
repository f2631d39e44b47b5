import asyncio

import pytest
from yarl import URL

from server.rpc.declare.router import Router
from tenantrpc import Context
from tests.support.processes import is_listening
from tests.support.waiting import eventually


@pytest.fixture
def gate():
    """The procedure `slow.wait`, which returns once `gate.open` is set."""

    class Gate:
        open, waiting, router = asyncio.Event(), asyncio.Semaphore(0), Router("slow")

    @Gate.router.query("wait", scope=None)
    async def wait(ctx: Context) -> str:
        Gate.waiting.release()
        await Gate.open.wait()
        return "done"

    Gate.routes = {each.name: each for each in Gate.router.procedures}
    return Gate


async def test_overload_is_shed_with_503(serve, gate):
    admin = await (await serve(routes=gate.routes, max_requests_in_flight=3)).new_organization()
    held = asyncio.gather(*(admin.call("slow.wait") for _ in range(3)))
    for _ in range(3):
        await gate.waiting.acquire()
    error = await admin.refused("auth.whoami")
    assert (error.reason, error.status, error.headers["Retry-After"]) == ("OVERLOADED", 503, "1")
    assert (await admin.request("GET", "/healthz")).status == 200
    gate.open.set()
    assert (await held, await admin.outcome()) == (["done"] * 3, "OK")


@pytest.mark.parametrize(
    ("sent", "answer"),
    [
        (b"", b""),
        (b"POST /rpc HTTP/1.1\r\nHost: x\r\nX-Slow: ", b""),
        (b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n", b'"ok"'),
        (b"POST /rpc HTTP/1.1\r\nHost: x\r\nContent-Length: 10\r\n\r\n{", b"to arrive"),
    ],
    ids=["silent", "slow headers", "idle", "slow body"],
)
async def test_slow_and_idle_connections_are_closed(serve, sent, answer):
    url = URL((await serve(idle_timeout_seconds=1, read_timeout_seconds=1)).url)
    reader, writer = await asyncio.open_connection(url.host, url.port)
    writer.write(sent)
    assert answer in await asyncio.wait_for(reader.read(), 25)
    writer.close()


SLOW_PROCEDURE = """
import asyncio, pathlib
from tenantrpc import Context, Router

slow = Router("slow")

@slow.query("wait", scope=None)
async def wait(ctx: Context) -> str:
    pathlib.Path("started").touch()
    while not pathlib.Path("released").exists():
        await asyncio.sleep(0.02)
    return "done"
"""


@pytest.mark.slow("fault")
async def test_sigterm_drains_calls_and_flushes_counts(launch, first_admin, tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_PROCEDURE)
    server = launch("--procedures", "slow.py")
    admin = first_admin(server)
    key = await admin.new_key()
    call = asyncio.ensure_future(key.call("slow.wait"))
    await eventually(lambda: asyncio.to_thread((tmp_path / "started").exists))
    server.process.terminate()
    await eventually(lambda: asyncio.to_thread(lambda: not is_listening(URL(server.url).port)))
    (tmp_path / "released").touch()
    assert (await call, server.process.wait(60)) == ("done", 0)
    assert (await admin.but(url=launch().url).call("apiKeys.get", id=key.id))["totalRequests"] == 1
