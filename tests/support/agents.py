"""The official MCP client, and messages written by hand for what it would never send."""

import contextlib
import json

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

from tests.support.api import rpc

STATELESS, HANDSHAKE = "2026-07-28", "2025-11-25"
REVISION_KEY = "io.modelcontextprotocol/protocolVersion"
META = {REVISION_KEY: STATELESS, "io.modelcontextprotocol/clientCapabilities": {}}


@contextlib.asynccontextmanager
async def agent_of(client, revision=STATELESS):
    async with httpx2.AsyncClient(headers=client.headers, timeout=120, trust_env=False, verify=False) as http:
        transport = streamable_http_client(f"{client.url}/mcp", http_client=http)
        async with Client(transport, mode="auto" if revision == STATELESS else "legacy") as agent:
            assert agent.protocol_version == revision
            yield agent


def refusal_in(result):
    assert result.is_error and result.structured_content is None
    return json.loads(result.content[0].text)


async def ask(client, method, params=None, **options):
    """The reply to a message of the older revisions, which need no `_meta` and no headers."""
    return await (await client.post(rpc(method, params), "/mcp", **options)).json()


async def tool_names(client):
    return {tool["name"] for tool in (await ask(client, "tools/list"))["result"]["tools"]}
