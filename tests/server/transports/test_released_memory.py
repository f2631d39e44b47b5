"""A failed request is freed when it ends. Left to the collector, it holds its input and lengthens a pause."""

import gc

import pytest

from server.rpc.request_state import RequestState
from tests.support.waiting import eventually

MISSING = {"jsonrpc": "2.0", "id": 1, "method": "persona.get", "params": {"id": "per_0"}}
LINES = {"trpc-accept": "application/jsonl"}


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


async def is_freed(request_id):
    return not any(type(each) is RequestState and each.request_id == request_id for each in gc.get_objects())


@pytest.mark.parametrize(
    ("path", "body", "headers"),
    [
        pytest.param("/rpc", MISSING, {}, id="a procedure's error"),
        pytest.param("/rpc", MISSING | {"params": {"id": 1}}, {}, id="bad input"),
        pytest.param("/rpc", MISSING | {"method": "no.such"}, {}, id="no procedure"),
        pytest.param("/rpc", [MISSING] * 2, {"X-API-Key": "wrong"}, id="a refused batch"),
        pytest.param("/rpc", [1.5] * 5000, {}, id="refused whole"),
        pytest.param("/api/trpc/persona.get", {"json": {"id": "per_0"}}, {}, id="tRPC"),
        pytest.param("/api/trpc/no.such,persona.get?batch=1", {}, LINES, id="a streamed batch"),
    ],
)
async def test_a_failed_request_is_freed_without_the_collector(admin, no_collector, path, body, headers):
    response = await admin.request("POST", path, json=body, headers=headers | {"Connection": "close"})
    assert '"error"' in await response.text()
    await eventually(lambda: is_freed(response.headers["X-Request-ID"]), 10)
