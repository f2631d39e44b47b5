import asyncio
import contextlib
import functools
import gc
import secrets
import time
import zlib

import pytest
import time_machine
from aiohttp import ClientSession, DummyCookieJar, TCPConnector
from hypothesis import HealthCheck, settings
from pymongo import MongoClient

from server.app import open_runtime, prepare_database
from server.services.jobs.running import run_jobs
from server.settings import Settings
from server.store.connect.embedded import EmbeddedDatabase
from server.store.database import connect
from tenantrpc.loader.registry import load_api, operator_api
from tests.support.api import Client, ProductServer, Server
from tests.support.browser import _shared_chromium, chromium  # noqa: F401
from tests.support.pages import open_page  # noqa: F401
from tests.support.processes import ROOT, RedisProcess, ServerProcess

# The default threshold runs the collector far more often than the tests need.
gc.set_threshold(20_000, 20, 50)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=25)
settings.load_profile("seeded")

SLOW_FOLDERS = [ROOT / "tests" / name for name in ("cluster", "faults", "wheel", "sdks/installed")]
SLOW_FIXTURES = {"chromium", "proxy"}


def pytest_itemcollected(item):
    """Mark the cluster, fault, packaging, browser and proxy tests that a folder or a fixture tells."""
    if any(map(item.path.is_relative_to, SLOW_FOLDERS)) or SLOW_FIXTURES & set(item.fixturenames):
        item.add_marker("slow")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Take a long file and a short one by turns, so that those which wait run beside those which compute.

    The long ones are fewer and run out first, so no worker is left alone with one at the end. Their order is
    scrambled but fixed, since neighbours are alike.
    """
    long = {item.path for item in items if item.get_closest_marker("slow") or "launch" in item.fixturenames}
    scrambled = sorted(long, key=lambda path: zlib.crc32(bytes(path.relative_to(ROOT))))
    short = dict.fromkeys(item.path for item in items if item.path not in long)
    turns = {path: turn for paths in (scrambled, short) for turn, path in enumerate(paths)}
    items.sort(key=lambda item: (turns[item.path], item.path not in long))


def pytest_collection_finish():
    # The collector need not walk the imported modules again.
    gc.freeze()


async def _prepare(url):
    async with connect(url) as database:
        await prepare_database(database, Settings())


@pytest.fixture(scope="session")
def mongo_url(tmp_path_factory):
    """A real mongod for the whole run. Tests keep apart by making organizations of their own."""

    with EmbeddedDatabase(str(tmp_path_factory.mktemp("mongo"))).serving() as url:
        # No test kills this mongod, so its writes need not wait for the disk.
        with MongoClient(url) as client:
            config = client.admin.command("replSetGetConfig")["config"]
            config |= {"version": config["version"] + 1, "writeConcernMajorityJournalDefault": False}
            client.admin.command("replSetReconfig", config)
        asyncio.run(_prepare(url))
        yield url


@pytest.fixture
def empty_mongo_url(mongo_url):
    """A database of this test's own, on the same mongod."""
    return mongo_url.replace("/tenantrpc?", f"/test_{secrets.token_hex(4)}?")


@pytest.fixture
async def prepared_mongo_url(empty_mongo_url):
    """A database of this test's own, with its indexes. A restore into it has none to build, which is slow."""
    await _prepare(empty_mongo_url)
    return empty_mongo_url


@pytest.fixture
def cleared_mongo_url(mongo_url):
    """A database with no documents, which keeps its indexes from test to test, since they are slow to make.

    A test that changes more than documents, such as a validator or the profiler, takes `empty_mongo_url`.
    """
    url = mongo_url.replace("/tenantrpc?", "/cleared?")
    with MongoClient(url) as client:
        database = client.get_database()
        for name in database.list_collection_names():
            database[name].delete_many({})
    return url


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    redis = RedisProcess(tmp_path_factory.mktemp("redis"))
    yield redis.url
    redis.stop()


def _new_session():
    return ClientSession(connector=TCPConnector(limit=0), cookie_jar=DummyCookieJar())


@pytest.fixture
async def http():
    async with _new_session() as session:
        yield session


@pytest.fixture
async def serve(mongo_url, http):
    """Starts a server in this process. With no `mongo_url`, it acts as one on its own database does."""
    async with contextlib.AsyncExitStack() as servers:
        yield functools.partial(_start_server, servers, http, mongo_url)


@pytest.fixture(scope="module")
async def serve_shared(mongo_url):
    """Like `serve`, but the server lasts until the end of the file."""
    async with _new_session() as http, contextlib.AsyncExitStack() as servers:
        yield functools.partial(_start_server, servers, http, mongo_url)


@pytest.fixture(scope="module")
async def shared_server(serve_shared):
    """One server for a file whose many tests change nothing outside their own organizations."""
    return await serve_shared()


async def _start_server(servers, http, shared_url, *, routes=None, collections=(), **options):
    chosen = Settings(**options)
    stack = await servers.enter_async_context(contextlib.AsyncExitStack())
    database = await stack.enter_async_context(connect(chosen.mongo_url or shared_url))
    if chosen.mongo_url not in (None, shared_url):
        await prepare_database(database, chosen)
    api = load_api(chosen.procedures)
    api.procedures = {**api.procedures, **(routes or {})}
    api.collections = {**api.collections, **{each.name: each for each in collections}}
    runtime = await stack.enter_async_context(
        open_runtime(
            chosen, database, api, operator_api(api.app, api.operator_procedures), options.get("data_dir")
        )
    )
    listening = await stack.enter_async_context(ProductServer(runtime))
    return Server(runtime, http, str(listening.make_url("")), stack.aclose)


@pytest.fixture
async def server(serve):
    return await serve()


@pytest.fixture
async def admin(server):
    return await server.new_organization()


@pytest.fixture
async def stranger(server):
    """The admin of another organization."""
    return await server.new_organization("Another organization")


@pytest.fixture
async def operator(server):
    return await server.new_operator()


@pytest.fixture
def launch(tmp_path):
    """Starts `tenantrpc serve` as a process of its own, in the test's folder."""
    started = []

    def start(*arguments, **options):
        process = ServerProcess(*arguments, cwd=tmp_path, **options)
        started.append(process)
        return process.wait_until_ready()

    yield start
    for process in started:
        process.stop()


@pytest.fixture
def first_admin(http):
    """A client for the key that a launched server printed."""
    return lambda process: Client(http, process.url, *process.first_admin(), "")


@pytest.fixture
def no_upkeep(monkeypatch):
    """Stops the server's own recurring jobs, for a test that counts queries or compares them."""
    monkeypatch.setattr("server.app.run_jobs", lambda runtime, _: run_jobs(runtime, []))


@pytest.fixture
def clock():
    """The wall clock of this process, standing still until `clock.shift(seconds)`."""
    with time_machine.travel(int(time.time()) + 0.25, tick=False) as traveller:
        yield traveller
