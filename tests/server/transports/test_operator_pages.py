import asyncio
import json
import math
from time import monotonic

import pytest
from pymongo import MongoClient

from server.auth.lease import LEASE_SECONDS
from server.auth.records import KEYS
from server.services.operator import keys
from tests.support.processes import run_cli
from tests.support.waiting import eventually

PATHS = ["/operator/openrpc.json", "/operator/docs", "/operator/docs/", "/operator/docs/main.js"]


@pytest.fixture
async def server(serve, empty_mongo_url):
    return await serve(mongo_url=empty_mongo_url)


async def answer(server, path, method="GET"):
    """A reply, without what differs from one request to the next."""
    async with server.http.request(method, server.url + path, allow_redirects=False) as response:
        text = (await response.text()).replace(response.headers["X-Request-ID"], "")
        return response.status, sorted(response.headers), text


async def test_the_pages_are_unknown_paths_unless_an_operator_key_is_live(server, admin, tmp_path):
    async def require_unknown():
        for method in ("GET", "HEAD", "POST"):
            unknown = await answer(server, "/elsewhere", method)
            assert [await answer(server, path, method) for path in PATHS] == [unknown] * len(PATHS)

    async def are_served():
        return [(await answer(server, path))[0] for path in PATHS] == [200, 200, 308, 200]

    await require_unknown()
    operator = await server.new_operator()
    await eventually(are_served)
    assert (await answer(server, PATHS[0], "POST"))[0] == 405
    printed = await asyncio.to_thread(run_cli, "openrpc", "--operator", cwd=tmp_path, check=True)
    assert (await answer(server, PATHS[0]))[2] == printed.stdout
    assert json.loads(printed.stdout) == await operator.call("rpc.discover")

    await keys.revoke(server.runtime.database, operator.id)
    await require_unknown()


async def test_a_flood_shares_its_queries(server, empty_mongo_url):
    with MongoClient(empty_mongo_url) as client:
        database = client.get_default_database()
        database.command("profile", 2)
        started = monotonic()
        for _ in range(10):
            replies = await asyncio.gather(*(answer(server, path) for path in PATHS * 5))
            assert {status for status, _, _ in replies} == {404}
        leases = (monotonic() - started) / LEASE_SECONDS
        assert (
            1 <= database["system.profile"].count_documents({"command.find": KEYS}) <= math.ceil(leases) + 1
        )
