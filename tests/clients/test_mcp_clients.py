"""The official TypeScript clients of MCP, and the rules of the hosts that agents run in."""

import json
import re

import jsonschema
import pytest

from tests.server.rpc.declare.test_model_table import drawn
from tests.support import model_table
from tests.support.agents import ask
from tests.support.api import rpc
from tests.support.node import run_node

APP = """
from datetime import datetime, time, timedelta
from enum import IntFlag
from typing import Annotated
from pydantic import BaseModel, Discriminator, Field, SerializeAsAny, Tag
from tenantrpc import Context, Router

class Place(BaseModel):
    near: tuple[float, float] = (0, 0)
    format: str = "format"

class Tree(BaseModel):
    children: list["Tree"] = []

class Query(BaseModel):
    place: Place = Field(Place(), description="Where.")
    tree: Tree | None = None

class Days(IntFlag):
    MONDAY = 1
    TUESDAY = 2

class Closed(BaseModel, extra="forbid"): ...

class Wider(Closed):
    more: int = 1

Either = Annotated[Place, Tag("a")] | Annotated[Closed, Tag("b")]

class Hours(Place):
    days: Days = Days.MONDAY | Days.TUESDAY
    unset: int = None
    closed: SerializeAsAny[Closed] = Wider()
    either: Annotated[Either, Discriminator(lambda _: "a")] = Place()
    opens: time = time(9, 30)
    took: timedelta = timedelta(seconds=41.25)
    naive: datetime = datetime(2030, 1, 1)

a, a_b = Router("a"), Router("a_b")

@a.query("hours", scope=None)
async def hours(ctx: Context, params: Query) -> Hours:
    return Hours()

def declare(router, name):
    @router.query(name, scope=None)
    async def named(ctx: Context) -> str:
        return ctx.procedure.name

for router, name in [(a, "b_c"), (a_b, "c"), (a, "list_open"), (a, "x" * 70 + "1"), (a, "x" * 70 + "2")]:
    declare(router, name)
"""
SDKS = ["@modelcontextprotocol/sdk", "mcp-sdk-2025-03"]


@pytest.fixture
async def server(serve, tmp_path):
    (tmp_path / "hosted_app.py").write_text(APP)
    return await serve(procedures=str(tmp_path / "hosted_app.py"))


async def call_tools(admin, sdk, calls, folder):
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    (folder / "calls.json").write_text(json.dumps(calls))
    outcome = json.loads(await run_node("mcp.mjs", sdk, folder / "calls.json", client=admin))
    assert outcome == {"called": len(calls), "failed": {}}


@pytest.mark.parametrize("sdk", SDKS)
async def test_a_client_takes_every_type_in_a_result(serve, admin, sdk, tmp_path):
    await call_tools(admin, sdk, [["a_hours", {}], ["auth_whoami", {}], ["apiKeys_list", {}]], tmp_path)
    calls = [
        [f"table_{name}", sent]
        for name, (_, inputs) in model_table.CASES.items()
        if not name.endswith("Before") and name != "secrets"
        for sent in drawn(inputs)[-3:]
    ]
    await call_tools(
        await (await serve(procedures=model_table.__file__)).new_organization(), sdk, calls, tmp_path
    )


async def test_names_and_inputs_are_as_hosts_demand(admin):
    listed = (await (await admin.post(rpc("tools/list"), "/mcp/v2")).json())["result"]["tools"]
    tools = {tool["name"]: tool for tool in listed}
    dotted = [tool["name"] for tool in (await ask(admin, "tools/list"))["result"]["tools"]]
    assert len(tools) == len(dotted) and {"a_list_open", "persona_create"} <= tools.keys()
    assert [name for name in tools if not re.fullmatch(r"[a-zA-Z0-9_-]{1,64}", name)] == []
    for name, procedure in zip(tools, dotted, strict=True):
        for path, asked in [("/mcp", name), ("/mcp/v2", name), ("/mcp/v2", procedure)]:
            if name.startswith("a_") and name != "a_hours":
                reply = await (await admin.post(rpc("tools/call", {"name": asked}), path)).json()
                assert reply["result"]["structuredContent"] == {"result": procedure}
    for name, code in [("a_b_c", "METHOD_NOT_FOUND"), ("apiKeys_create", "METHOD_NOT_ALLOWED")]:
        assert (await ask(admin, "tools/call", {"name": name}))["error"]["data"]["reason"] == code

    assert [name for name, tool in tools.items() if "$ref" in json.dumps(tool["inputSchema"])] == ["a_hours"]
    schema = tools["a_hours"]["inputSchema"]
    place = schema["properties"]["place"]
    assert (list(schema["$defs"]), place["description"]) == (["Tree"], "Where.")
    assert place["properties"]["near"]["items"] == {"type": "number"}
    assert tools["a_hours"]["outputSchema"]["properties"]["format"]["default"] == "format"
    jsonschema.validate({"place": {"near": [1, 2]}, "tree": {"children": [{}]}}, schema)


async def test_a_client_of_2025_03_26_may_send_a_batch(admin):
    agreed = await ask(admin, "initialize", {"protocolVersion": "2025-03-26"})
    assert agreed["result"]["protocolVersion"] == "2025-03-26"
    notice = {"jsonrpc": "2.0", "method": "notifications/initialized"}
    making = rpc("tools/call", {"name": "persona_create", "arguments": {"name": "Made"}})
    batch = [making, notice, rpc("tools/call", {"name": "persona_list"}, 2), rpc("prompts/list", id=3)]
    made, listed, unknown = await (await admin.post(batch, "/mcp/v2")).json()
    assert listed["result"]["structuredContent"]["items"] == [made["result"]["structuredContent"]]
    assert (unknown["id"], unknown["error"]["code"]) == (3, -32601)
    assert (await admin.post([notice], "/mcp/v2")).status == 202
    assert (await admin.but(key="wrong").post(batch, "/mcp/v2")).status == 401
    later = {"MCP-Protocol-Version": "2025-06-18"}
    for body, headers in [([], {}), ([making, 1], {}), ([making] * 1000, {}), ([making], later)]:
        assert (await admin.post(body, "/mcp/v2", headers=headers)).status in (400, 413)
    assert len((await admin.call("persona.list"))["items"]) == 1
