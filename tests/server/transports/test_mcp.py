"""Calls at /mcp, with the official client."""

import asyncio
import json
import re

import jsonschema
import pytest
from mcp import MCPError

from server.fairness.slots import SLICE, slots_of
from server.rpc.declare.router import collect
from tenantrpc import Context, Router
from tests.server.observability.test_tracing import PARENT, TRACE
from tests.server.observability.test_tracing import spans as spans
from tests.server.rpc.declare.test_model_table import as_pydantic_writes, drawn
from tests.server.transports.test_long_replies import long
from tests.support import awkward_shapes, metered, model_table, shop
from tests.support.agents import HANDSHAKE, STATELESS, agent_of, ask, refusal_in
from tests.support.people import BEHIND_PROXY, new_address
from tests.support.processes import ROOT
from tests.support.waiting import eventually

in_both_revisions = pytest.mark.parametrize("revision", [STATELESS, HANDSHAKE])


@in_both_revisions
async def test_an_agent_uses_an_apps_procedures(serve, revision):
    admin = await (await serve(procedures=shop.__file__)).new_organization()
    async with agent_of(admin, revision) as agent:
        assert (agent.server_info.name, agent.server_info.version) == ("Corner Shop", "1.2.0")
        tools = {tool.name: tool for tool in (await agent.list_tools()).tools}
        assert tools["orders.lines.add"].description == "Add a line to an order."
        assert tools["orders.lines.add"].input_schema["required"] == ["item"]
        assert tools["orders.lines.add"].annotations.read_only_hint is False
        assert tools["orders.caller"].annotations.read_only_hint is True

        added = await agent.call_tool("orders.lines.add", {"item": "tea"})
        assert added.structured_content == json.loads(added.content[0].text) == {"item": "TEA"}
        assert (await agent.call_tool("organization.get")).structured_content == {"result": "ours"}
        assert "chat.hours" in tools
        keys = (await agent.call_tool("apiKeys.list")).structured_content
        assert [key["id"] for key in keys["result"]] == [admin.id]

        sold_out = refusal_in(await agent.call_tool("orders.lines.add", {"item": "gold"}))
        assert (sold_out["reason"], sold_out["item"]) == ("SOLD_OUT", "GOLD")
        wrong = refusal_in(await agent.call_tool("orders.lines.add", {"item": 5}))
        assert (wrong["retryStrategy"], wrong["issues"][0]["path"]) == ("fix_request", ["item"])
        for name in ("orders.remove", "persona.list", "orgs.list", "orders.lines.follow", admin.key):
            with pytest.raises(MCPError) as missing:
                await agent.call_tool(name)
            assert missing.value.code == -32602
            assert admin.key not in missing.value.message


@in_both_revisions
async def test_tools_spend_the_keys_limit_and_nothing_else_does(admin, clock, revision):
    key = await admin.new_key(rateLimitMax=5, rateLimitTimeWindow=60_000)
    await key.call("auth.whoami")
    async with agent_of(key, revision) as agent:
        await agent.list_tools()
        results = await asyncio.gather(*(agent.call_tool("auth.whoami") for _ in range(10)))
    refusals = [refusal_in(each) for each in results if each.is_error]
    assert [each["reason"] for each in refusals] == ["RATE_LIMIT_EXCEEDED"] * 6
    assert 0 < refusals[0]["retryAfterSeconds"] <= 60
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "auth.whoami"}}
    headers = (await key.post(call, "/mcp")).headers
    assert (headers["X-RateLimit-Remaining"], "Retry-After" in headers) == ("0", True)


async def test_a_call_is_billed_and_a_crash_is_refunded_and_kept_quiet(serve):
    operator = await (await serve(procedures=metered.__file__)).new_operator()
    tenant = await operator.tenant_on(prepaid=True)
    await operator.grant(tenant, 12)
    async with agent_of(tenant) as agent:
        assert not (await agent.call_tool("work.five", {"units": 1})).is_error
        crash = await agent.call_tool("work.five", {"fail": "crash"})
        assert refusal_in(crash)["reason"] == "INTERNAL"
        assert "RuntimeError" not in crash.content[0].text
        await eventually(lambda: _is(operator.balance(tenant), 6))
        assert not (await agent.call_tool("work.five")).is_error
        assert refusal_in(await agent.call_tool("work.five"))["reason"] == "CREDITS_EXHAUSTED"
    await eventually(lambda: _is(operator.billed(tenant), 11))


async def _is(asking, expected):
    return await asking == expected


@in_both_revisions
async def test_a_revoked_key_ends_a_connected_agent(admin, revision):
    key = await admin.new_key()
    async with agent_of(key, revision) as agent:
        assert (await agent.call_tool("auth.whoami")).structured_content["keyId"] == key.id
        await admin.call("apiKeys.revoke", id=key.id)
        for attempt in (lambda: agent.call_tool("auth.whoami"), agent.list_tools):
            with pytest.raises(MCPError) as refused:
                await attempt()
            assert refused.value.data["httpStatus"] == 401
            # The client takes our own -32001 for a time-out.
            assert refused.value.code == -32600


async def test_usage_shows_tool_calls_and_a_dead_key_that_connects(admin):
    key = await admin.new_key()
    await ask(key, "tools/list")
    await ask(key, "tools/call", {"name": "auth.whoami"})
    await admin.call("apiKeys.revoke", id=key.id)
    await ask(key, "initialize")

    async def counted():
        items = (await admin.call("usage.get", keyId=key.id))["items"]
        return len(items) > 1 and {(item["procedure"], item["outcome"]) for item in items}

    assert await eventually(counted) == {("auth.whoami", "OK"), ("(mcp)", "AUTH_KEY_REVOKED")}


async def test_a_public_tool_keeps_its_limit_for_each_address(serve, clock):
    admin = await (await serve(procedures=shop.__file__, **BEHIND_PROXY)).new_organization()
    headers = {"X-Forwarded-For": new_address()}
    replies = [await ask(admin, "tools/call", {"name": "chat.hours"}, headers=headers) for _ in range(3)]
    assert [reply["result"]["isError"] for reply in replies] == [False, False, True]


async def test_another_organizations_record_is_not_found(admin, stranger):
    persona = await stranger.new_persona()
    async with agent_of(admin) as agent:
        assert refusal_in(await agent.call_tool("persona.get", {"id": persona}))["reason"] == "NOT_FOUND"


@in_both_revisions
async def test_every_schema_is_an_object_that_stands_alone(serve, revision):
    admin = await (await serve(procedures=awkward_shapes.__file__)).new_organization()
    tree = {"label": "a", "children": [{"label": "b", "children": []}]}
    tabby = {"kind": "cat", "colour": "tabby"}
    async with agent_of(admin, revision) as agent:
        tools = {tool.name: tool for tool in (await agent.list_tools()).tools}
        for schema in (each for tool in tools.values() for each in (tool.input_schema, tool.output_schema)):
            assert schema["type"] == "object"
            assert set(re.findall(r'"(#/[^"]*)"', json.dumps(schema))) <= {
                f"#/$defs/{name}" for name in schema.get("$defs", ())
            }
        for name, arguments, content in [
            ("tree", tree, tree),
            ("pet", tabby, tabby),
            ("change", {"leaves": [{"a": [[1]]}]}, {"leaves": [{"a": [[1]]}]}),
            ("sum", {"input": [1, 2]}, {"result": 3}),
            ("times", {}, {"result": ["2030-01-31T00:00:00.000Z"]}),
            ("maybe", {}, {"result": None}),
            ("anything", {}, {"result": {"a": 1}}),
        ]:
            jsonschema.validate(arguments, tools[f"shapes.{name}"].input_schema)
            # The client checks the result against the output schema.
            assert (await agent.call_tool(f"shapes.{name}", arguments)).structured_content == content
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate({"label": "a", "children": [{}]}, tools["shapes.tree"].input_schema)


async def test_the_client_accepts_whatever_pydantic_writes(serve, subtests):
    admin = await (await serve(procedures=model_table.__file__)).new_organization()
    await admin.call("apiKeys.update", id=admin.id, rateLimitEnabled=False)
    async with agent_of(admin) as agent:
        page = await agent.list_tools()
        offered = {
            tool.name for tool in [*page.tools, *(await agent.list_tools(cursor=page.next_cursor)).tools]
        }
        cases = {name: case for name, case in model_table.CASES.items() if not name.endswith("Before")}
        assert [name for name in cases if f"table.{name}" not in offered] == ["secrets"]
        del cases["secrets"]
        for name, (model, inputs) in cases.items():
            with subtests.test(name):
                sent = drawn(inputs)[-1]
                content = (await agent.call_tool(f"table.{name}", sent)).structured_content
                written = as_pydantic_writes(name, model, sent)[0]
                # Nothing says that this one's serializer gives an object.
                assert content == ({"result": written} if name == "modelSerializer" else written)


async def test_a_long_list_of_tools_comes_in_pages(serve):
    many = Router("many")

    async def nothing(ctx: Context) -> None: ...

    for number in range(2 * SLICE + 20):
        many.query(f"tool{number}", scope="closed" if number % 2 else None)(nothing)
    key = await (await (await serve(routes=collect([many]))).new_organization()).new_key(scopes=[])
    first = (await ask(key, "tools/list"))["result"]
    second = (await ask(key, "tools/list", {"cursor": first["nextCursor"]}))["result"]
    assert (len(first["tools"]), "nextCursor" in second) == (SLICE, False)
    names = [tool["name"] for tool in first["tools"] + second["tools"] if tool["name"].startswith("many.")]
    assert names == [f"many.tool{number}" for number in range(0, 2 * SLICE + 20, 2)]
    for cursor in ("nothing", 5, []):
        assert (await ask(key, "tools/list", {"cursor": cursor}))["error"]["code"] == -32602


@pytest.mark.parametrize(("name", "size"), [("rows", 6000), ("report", 6000), ("text", 400_000)])
async def test_a_long_result_arrives_whole_as_content_and_as_text(serve, name, size):
    admin = await (await serve(routes=collect([long]))).new_organization()
    expected = await admin.call(f"long.{name}", size=size)
    slots = slots_of(admin.org)
    async with agent_of(admin) as agent:
        result = await agent.call_tool(f"long.{name}", {"size": size})
    assert result.structured_content == (expected if name == "report" else {"result": expected})
    assert json.loads(result.content[0].text) == result.structured_content

    async def is_released():
        return slots.unsent_bytes == 0

    await eventually(is_released)


async def test_a_call_has_its_span_under_the_trace_in_meta(spans, serve):
    admin = await (await serve()).new_organization()
    call = {"name": "auth.whoami", "_meta": {"traceparent": f"00-{TRACE}-{PARENT}-01"}}
    await ask(admin, "tools/call", call)
    await ask(admin.but(key=None), "tools/call", call)
    await ask(admin, "tools/call", call | {"name": "no.such"})
    assert [(span.name, span.attributes["tenantrpc.outcome"]) for span in spans()] == [
        ("auth.whoami", "OK"),
        ("auth.whoami", "AUTH_MISSING_KEY"),
        ("(unknown)", "METHOD_NOT_FOUND"),
    ]
    assert {span.parent.span_id for span in spans()} == {int(PARENT, 16)}


async def test_the_manuals_program_runs(admin, monkeypatch, capsys):
    (program,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/guides/calling/agents.md").read_text(), re.S
    )
    for name, value in {"URL": admin.url, "API_KEY": admin.key, "ORG_ID": admin.org}.items():
        monkeypatch.setenv(f"TENANTRPC_{name}", value)
    await asyncio.to_thread(exec, program, {})
    printed = capsys.readouterr().out
    assert "persona_create" in printed
    assert admin.id in printed
