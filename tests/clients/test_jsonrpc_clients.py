import pytest
from jsonrpcclient import Error, Ok, notification, parse, request

from tests.support.node import run_node


@pytest.mark.parametrize("script", ["open-rpc-client.mjs", "jayson.mjs"])
async def test_a_stock_node_client(admin, script):
    assert await run_node(script, client=admin) == "passed\n"


async def test_jsonrpcclient(admin):
    async def send(client, message):
        return parse(await (await client.post(message)).json())

    key = (await send(admin, request("apiKeys.create", {"name": "CI", "rateLimitMax": 1}))).result
    assert (await admin.post(notification("persona.create", {"name": "notified"}))).status == 204

    batch = [request("apiKeys.get", (key["id"],)), request("persona.list"), request("no.such")]
    got, personas, unknown = await send(admin, batch)
    assert (got.id, got.result["name"]) == (batch[0]["id"], "CI")
    assert personas.result["items"][0]["name"] == "notified"
    assert (type(unknown), unknown.code) == (Error, -32601)

    limited = admin.but(key=key["key"])
    assert isinstance(await send(limited, request("auth.whoami")), Ok)
    refused = await send(limited, request("auth.whoami"))
    assert (refused.code, refused.data["reason"]) == (-32029, "RATE_LIMIT_EXCEEDED")
