"""SIGTERM, for an app that has left things running."""

import asyncio
import sys

import psutil
import pytest

from tests.support.api import Client
from tests.support.processes import create_organization, wait_for

APP = """
import asyncio, atexit, contextlib, pathlib, threading, time
from concurrent.futures import ThreadPoolExecutor
from tenantrpc import App, Context, Router

async def deaf():
    while True:
        try:
            await asyncio.sleep(1000)
        except BaseException:
            pass

def busy():
    time.sleep(1000)

@contextlib.asynccontextmanager
async def lifespan():
    task = asyncio.create_task(deaf(), name="poller")
    ThreadPoolExecutor(thread_name_prefix="mailer").submit(busy)
    for _ in range(40):
        asyncio.get_running_loop().run_in_executor(None, busy)
    yield
    CLOSING

threading.Thread(target=busy, name="ticker").start()
atexit.register(pathlib.Path("exit-handler-ran").touch)
app = App(lifespan=lifespan)
own = Router("own")

@own.query("stuck", scope=None)
async def stuck(ctx: Context) -> str:
    pathlib.Path("began").touch()
    await deaf()
"""
# The real command, with less patience. Workers run this file too, under another name.
HURRIED = """
from server.rpc import lifespan
lifespan.CLOSE_SECONDS = 1
from tenantrpc.serve import stopping
stopping.DRAIN_SECONDS = stopping._TASK_SECONDS = stopping._THREAD_SECONDS = 1
if __name__ == "__main__":
    from tenantrpc.cli.main import main
    main()
"""


@pytest.fixture
def launch_app(launch, tmp_path):
    def start(source, *arguments):
        (tmp_path / "app.py").write_text(source)
        (tmp_path / "hurried.py").write_text(HURRIED)
        return launch("--procedures", "app.py", *arguments, command=[sys.executable, "hurried.py"])

    return start


@pytest.mark.slow("fault")
@pytest.mark.parametrize(
    ("workers", "closing", "words"),
    [(1, "busy()", "blocks the event loop"), (2, "await deaf()", "lifespan did not close")],
)
async def test_what_is_left_open_is_named_and_the_last_writes_are_made(
    launch_app, first_admin, serve, tmp_path, cleared_mongo_url, http, workers, closing, words
):
    where = ["--mongo-url", cleared_mongo_url]
    reader = await serve(mongo_url=cleared_mongo_url)
    made = create_organization(*where, cwd=tmp_path)
    server = launch_app(APP.replace("CLOSING", closing), "--workers", workers, *where)
    admin = Client(http, server.url, made["organizationId"], made["key"], made["keyId"])
    stuck = asyncio.create_task(admin.call("own.stuck"))
    await asyncio.to_thread(wait_for, (tmp_path / "began").exists)
    for _ in range(3):
        await admin.call("auth.whoami")

    assert await asyncio.to_thread(server.stop) == 0
    await asyncio.gather(stuck, return_exceptions=True)
    for left in (words, "cancelling 1 request", "task poller", "thread ticker", "thread mailer_0", "in busy"):
        assert left in server.log
    assert "argon2" not in server.log
    assert (tmp_path / "exit-handler-ran").exists()
    assert (await admin.but(url=reader.url).call("apiKeys.get", id=admin.id))["totalRequests"] == 3


@pytest.mark.slow("fault")
def test_the_embedded_database_stops_past_a_deaf_task_and_a_stuck_exit_handler(launch_app):
    source = APP.partition("    ThreadPoolExecutor(")[0] + "    yield\napp = App(lifespan=lifespan)\n"
    server = launch_app(source + "atexit.register(busy)\n")
    children = psutil.Process(server.process.pid).children()
    assert "mongod" in [child.name() for child in children]
    assert server.stop() == 0
    assert [child for child in children if child.is_running()] == []
    assert ("task poller" in server.log, "an exit handler" in server.log) == (True, True)
