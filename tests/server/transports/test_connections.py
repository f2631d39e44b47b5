"""How a call's reply keeps or ends its connection."""

import asyncio
import json

import pytest
from yarl import URL


async def ask(reader, writer, client, version, *headers, times=1):
    """Send whoami so many times without waiting, and return each reply's status line and headers."""
    lines = [f"GET /trpc/auth.whoami HTTP/{version}", "Host: test", *headers]
    lines += [f"{name}: {value}" for name, value in client.headers.items()]
    writer.write("\r\n".join([*lines, "", ""]).encode() * times)
    replies = []
    for _ in range(times):
        status, *fields = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
        found = dict(field.split(": ", 1) for field in fields)
        body = json.loads(await reader.readexactly(int(found["Content-Length"])))
        assert body["result"]["data"]["organizationId"] == client.org
        replies.append((status, found))
    return replies


@pytest.fixture
async def connection(server):
    url = URL(server.url)
    reader, writer = await asyncio.open_connection(url.host, url.port)
    yield reader, writer
    writer.close()


@pytest.mark.parametrize(
    ("version", "asked", "told", "stays_open"),
    [
        ("1.1", None, None, True),
        ("1.1", "close", "close", False),
        ("1.0", None, None, False),
        ("1.0", "keep-alive", "keep-alive", True),
    ],
)
async def test_a_connection_stays_open_as_the_client_asks(
    admin, connection, version, asked, told, stays_open
):
    headers = [f"Connection: {asked}"] if asked else []
    ((status, found),) = await ask(*connection, admin, version, *headers)
    assert (status, found.get("Connection")) == (f"HTTP/{version} 200 OK", told)
    assert (found["Content-Type"], found["Cache-Control"]) == ("application/json", "no-store")
    assert found["Date"].endswith(" GMT")
    if stays_open:
        assert len(await ask(*connection, admin, version, *headers)) == 1
    else:
        assert await connection[0].read() == b""


async def test_pipelined_calls_are_answered_in_order(admin, connection):
    replies = await ask(*connection, admin, "1.1", times=50)
    assert [int(found["X-RateLimit-Remaining"]) for _, found in replies] == list(range(999, 949, -1))
