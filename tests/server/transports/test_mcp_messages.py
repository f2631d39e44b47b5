"""What /mcp does with requests that the official client would not send."""

import base64

from hypothesis import strategies as st

from tests.server.rpc.declare.test_model_table import drawn
from tests.support.agents import HANDSHAKE, META, REVISION_KEY, STATELESS, ask
from tests.support.api import rpc
from tests.support.model_table import json_values
from tests.support.people import BEHIND_PROXY, join

CALL = rpc("tools/call", {"name": "auth.whoami", "_meta": META}, "call-1")
HEADERS = {"MCP-Protocol-Version": STATELESS, "Mcp-Method": "tools/call", "Mcp-Name": "auth.whoami"}


async def verdict(client, body=CALL, headers=None):
    response = await client.post(body, "/mcp", headers=HEADERS | (headers or {}))
    reply = await response.json()
    assert reply["id"] == body["id"]
    return response.status, reply.get("error", {}).get("code")


async def test_a_stateless_request_must_agree_with_its_headers(admin):
    encoded = f"=?base64?{base64.b64encode(b'auth.whoami').decode()}?="
    assert await verdict(admin) == await verdict(admin, headers={"Mcp-Name": encoded}) == (200, None)
    for name in HEADERS:
        for value in (None, HANDSHAKE, "=?base64?é?="):
            assert await verdict(admin, headers={name: value}) == (400, -32020), (name, value)
    twice = [*(admin.headers | HEADERS).items(), ("Mcp-Name", "persona.list")]
    async with admin.http.post(f"{admin.url}/mcp", json=CALL, headers=twice) as response:
        assert (await response.json())["error"]["code"] == -32020
    for meta in (None, {REVISION_KEY: STATELESS}):
        assert await verdict(admin, CALL | {"params": {"name": "auth.whoami", "_meta": meta}}) == (
            400,
            -32602,
        )


async def test_revisions_are_agreed_on_or_refused_with_those_that_would_do(admin):
    for wanted, agreed in [(HANDSHAKE, HANDSHAKE), ("2025-06-18", "2025-06-18"), ("2024-11-05", HANDSHAKE)]:
        headers = {"MCP-Protocol-Version": wanted}
        reply = await ask(admin, "initialize", {"protocolVersion": wanted}, headers=headers)
        assert reply["result"]["protocolVersion"] == agreed
    params = {"_meta": META | {REVISION_KEY: "2099-01-01"}}
    error = (await ask(admin, "server/discover", params, headers={"MCP-Protocol-Version": "2099-01-01"}))[
        "error"
    ]
    assert (error["code"], error["data"]["requested"]) == (-32022, "2099-01-01")
    assert {STATELESS, HANDSHAKE} <= {*error["data"]["supported"]}


async def test_an_unknown_method_is_404_only_where_that_cannot_mean_a_lost_session(admin):
    stateless = rpc("prompts/list", {"_meta": META})
    assert await verdict(admin, stateless, {"Mcp-Method": "prompts/list"}) == (404, -32601)
    assert await verdict(admin, rpc("prompts/list"), {"MCP-Protocol-Version": HANDSHAKE}) == (200, -32601)
    assert (await ask(admin, "ping"))["result"] == {}


async def test_only_a_request_runs_a_tool(admin):
    response = await admin.post({"jsonrpc": "2.0", "method": "notifications/initialized"}, "/mcp")
    assert (response.status, await response.text()) == (202, "")
    call = rpc("tools/call", {"name": "persona.create", "arguments": {"name": "Made"}})
    without_id = {name: value for name, value in call.items() if name != "id"}
    for body in (without_id, [without_id], call | {"id": None}, call | {"id": True}, call | {"params": []}):
        response = await admin.post(body, "/mcp")
        assert (response.status, (await response.json())["error"]["code"]) == (400, -32600), body
    assert (await admin.call("persona.list"))["items"] == []


async def test_no_message_makes_the_server_fail(admin):
    values = json_values | st.sampled_from(["\ud800", 2**70, "auth.whoami", STATELESS])
    metas = st.dictionaries(st.sampled_from([*META, "traceparent"]), values) | values
    names = st.sampled_from(["name", "arguments", "cursor", "protocolVersion"])
    params = st.builds(lambda given, meta: given | {"_meta": meta}, st.dictionaries(names, values), metas)
    methods = st.sampled_from(["initialize", "tools/list", "tools/call", "\ud800"])
    for messages in drawn(st.lists(st.builds(rpc, methods, params, st.just(1) | values), min_size=30)):
        for message in messages:
            response = await admin.post(message, "/mcp")
            assert response.status in (200, 400), message
            assert "INTERNAL" not in await response.text(), message


async def test_every_request_needs_a_key_and_a_cookie_is_none(serve):
    admin = await (await serve(**BEHIND_PROXY)).new_organization()
    person = await join(admin)
    assert await person.outcome("persona.list") == "OK"
    for method in ("initialize", "server/discover", "tools/list", "tools/call"):
        for client in (person, admin.but(key=None), admin.but(key="wrong")):
            response = await client.post(rpc(method, {"name": "persona.list"}), "/mcp")
            assert (response.status, response.headers["WWW-Authenticate"]) == (401, "Bearer")
    bearer = {"X-API-Key": None, "Authorization": f"Bearer {admin.key}"}
    assert await verdict(admin, headers=bearer) == (200, None)
    assert await verdict(admin, headers={"X-Organization-ID": None}) == (403, -32600)


async def test_a_foreign_origin_is_refused(serve):
    admin = await (await serve()).new_organization()
    proxied = admin.but(url=(await serve(public_url="https://api.example.com")).url)
    for client, own in ((admin, admin.url), (proxied, "https://api.example.com")):
        assert await verdict(client, headers={"Origin": own}) == (200, None)
        for origin in ("https://other.example.com", "null", "", "http://127.0.0.1:1", proxied.url):
            response = await client.post(CALL, "/mcp", headers=HEADERS | {"Origin": origin})
            assert response.status == 403, origin
            assert (await response.json())["error"]["data"]["reason"] == "ORIGIN_NOT_ALLOWED"


async def test_only_post_is_served_and_only_up_to_the_body_limit(serve):
    admin = await (await serve(max_body_bytes=2000)).new_organization()
    for method in ("GET", "DELETE"):
        response = await admin.request(method, "/mcp", headers={"Accept": "text/event-stream"})
        assert (response.status, response.headers["Allow"]) == (405, "POST")
    assert (await admin.post(rpc("ping", {"text": "x" * 2000}), "/mcp")).status == 413
    response = await admin.request("POST", "/mcp", data="{")
    assert (response.status, (await response.json())["error"]["code"]) == (400, -32700)
