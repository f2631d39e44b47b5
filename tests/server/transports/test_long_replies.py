import asyncio
import json
import secrets
from datetime import UTC, datetime
from typing import Annotated

import pytest
from pydantic import BaseModel, Field
from yarl import URL

from server.fairness.slots import SLICE, slots_of
from server.rpc.declare.router import collect
from tenantrpc import Context, Router
from tests.support.api import rpc
from tests.support.node import run_node
from tests.support.waiting import eventually

MOMENT = datetime(2030, 1, 31, 9, tzinfo=UTC)
KEYS = 2 * SLICE + 50

long = Router("long")


class Size(BaseModel):
    size: int


class Row(BaseModel):
    number: int
    text: str = '\0 "é"'
    at: datetime | None


class Report(BaseModel):
    made: datetime = MOMENT
    rows: list[Row] = Field(alias="the.rows")
    numbers: list[int]


def rows_of(size):
    # The first slice has no time at all.
    return [
        Row(number=number, at=MOMENT if number > SLICE and number % 7 == 0 else None)
        for number in range(size)
    ]


@long.query("rows", scope=None)
async def rows(ctx: Context, params: Size) -> list[Row]:
    return rows_of(params.size)


@long.query("report", scope=None)
async def report(ctx: Context, params: Size) -> Report:
    return Report(**{"the.rows": rows_of(params.size)}, numbers=list(range(params.size)))


@long.query("bounded", scope=None)
async def bounded(ctx: Context, params: Size) -> Annotated[list[int], Field(min_length=1000)]:
    return list(range(params.size))


@long.query("spoiled", scope=None)
async def spoiled(ctx: Context, params: Size) -> list[Row]:
    return [*rows_of(params.size), "not a row"]


@long.query("text", scope=None)
async def text(ctx: Context, params: Size) -> str:
    return "x" * params.size


@pytest.fixture
async def server(serve):
    return await serve(routes=collect([long]))


async def import_keys(admin, count, **settings):
    keys = [{"name": f"key {number}", "hash": secrets.token_hex(32), **settings} for number in range(count)]
    return (await admin.call("apiKeys.import", keys=keys))["ids"]


async def test_a_long_list_of_keys_is_whole_and_a_batch_keeps_its_order(admin):
    ids = sorted([admin.id, *await import_keys(admin, KEYS)])
    for params, expected in [
        ({}, ids),
        ({"limit": SLICE}, ids[:SLICE]),
        ({"newestFirst": True, "limit": 300}, ids[:-301:-1]),
    ]:
        assert [key["id"] for key in await admin.call("apiKeys.list", **params)] == expected

    calls = [rpc("apiKeys.list"), rpc("apiKeys.revoke", {"id": ids[-1]}), rpc("nothing"), rpc("apiKeys.list")]
    response = await admin.post(calls)
    before, _, unknown, after = await response.json()
    assert ([len(before["result"]), len(after["result"])], unknown["error"]["code"]) == (
        [KEYS + 1, KEYS],
        -32601,
    )
    assert response.content_length == len(await response.read())
    assert {"X-Request-ID", "X-RateLimit-Remaining", "Cache-Control"} <= response.headers.keys()


@pytest.mark.parametrize("size", [0, SLICE, SLICE + 1, 5000])
async def test_slices_give_the_same_reply_as_one_piece_on_every_route(admin, monkeypatch, size):
    async def replies():
        single, batch = {"size": size}, {"0": {"size": size}, "1": {"size": size}}
        found = [await admin.call("long.rows", **single), await admin.call("long.report", **single)]
        for prefix in ("/trpc/", "/api/trpc/"):
            for name in ("long.rows", "long.report"):
                found.append(await (await admin.post(single, prefix + name)).json())
            path = f"{prefix}long.rows,long.report?batch=1"
            found.append(await (await admin.post(batch, path)).json())
            lines = await (await admin.post(batch, path, headers={"trpc-accept": "application/jsonl"})).text()
            found.append(
                [json.loads(line) for line in sorted(lines.splitlines(), key=lambda line: line[:12])]
            )
        return found

    sliced = await replies()
    monkeypatch.setattr("server.rpc.pipeline.SLICE", 10**9)
    assert sliced == await replies()
    assert [row["number"] for row in sliced[0]] == list(range(size))


async def test_the_stock_client_reads_a_long_list_with_its_times(admin):
    await import_keys(admin, KEYS)
    assert await run_node("long-list.mjs", client=admin) == f"{KEYS + 1}\n" * 3


async def test_a_list_is_checked_as_a_whole_and_fails_as_a_whole(admin):
    assert await admin.call("long.bounded", size=1100) == list(range(1100))
    failed, passed = await (
        await admin.post([rpc("long.spoiled", {"size": 5000}), rpc("auth.whoami")])
    ).json()
    assert (failed["error"]["data"]["reason"], passed["result"]["keyId"]) == ("INTERNAL", admin.id)


async def test_replies_that_nobody_reads_fill_only_their_own_organizations_allowance(
    admin, stranger, monkeypatch
):
    monkeypatch.setattr("server.rpc.pipeline._UNSENT_BYTES", 25_000_000)
    slots, url, doomed = slots_of(admin.org), URL(admin.url), await admin.new_key()
    batch = await (await admin.post([rpc("long.text", {"size": 10**7})] * 5)).json()
    assert [reply.get("error", {}).get("data", {}).get("reason") for reply in batch] == [None] * 3 + [
        "OVERLOADED"
    ] * 2

    async def unsent(is_expected):
        return is_expected(slots.unsent_bytes)

    await eventually(lambda: unsent(lambda size: size == 0))
    _, writer = await asyncio.open_connection(url.host, url.port)
    headers = "".join(f"{name}: {value}\r\n" for name, value in admin.headers.items())
    writer.write(
        f'GET /trpc/long.text?input={{"size":50000000}} HTTP/1.1\r\nHost: x\r\n{headers}\r\n'.encode()
    )
    await eventually(lambda: unsent(bool))
    assert [await each.outcome("apiKeys.list") for each in (admin, stranger)] == ["OVERLOADED", "OK"]
    await admin.call("apiKeys.revoke", id=doomed.id)
    writer.transport.abort()
    await eventually(lambda: unsent(lambda size: size == 0))
    assert await admin.outcome("apiKeys.list") == "OK"


async def test_with_no_temporary_folder_only_the_long_replies_are_refused(admin, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    assert [await admin.outcome(name, size=10**5 * 2) for name in ("long.text", "long.rows")] == [
        "OVERLOADED"
    ] * 2
    short, refused = await (
        await admin.post([rpc("long.text", {"size": size}) for size in (1, 10**6)])
    ).json()
    assert (short["result"], refused["error"]["data"]["reason"]) == ("x", "OVERLOADED")


async def test_a_page_of_large_items_ends_early_and_loses_none(admin, monkeypatch):
    monkeypatch.setattr("server.store.tenant._PAGE_BYTES", 1000)
    await import_keys(admin, KEYS)
    sizes, seen, cursor = [], set(), None
    while cursor or not sizes:
        page = await admin.call("audit.list", action="key.imported", limit=1000, cursor=cursor)
        sizes.append(len(page["items"]))
        seen |= {event["id"] for event in page["items"]}
        cursor = page["nextCursor"]
    assert (sum(sizes), len(seen), max(sizes) <= SLICE) == (KEYS, KEYS, True)
