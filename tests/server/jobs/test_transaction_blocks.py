"""`async with ctx.transaction()` in a call."""

import asyncio
import json

from tests.support.job_calls import open_gate, seen, texts
from tests.support.waiting import eventually


async def test_a_block_stores_its_writes_events_and_charges_or_none(server, operator):
    tenant = await operator.new_tenant()
    await tenant.call("webhooks.create", url="https://hooks.invalid/", events=["row.made"])
    billed, deliveries = await operator.billed(tenant), server.runtime.database["webhook_deliveries"]

    def block(text, *more):
        return ["transaction", [["insert", text], ["emit", text], ["spend", 10], *more]]

    await tenant.call(
        "work.play", script=[["catch", [block("undone", ["raise", "no"])]], block("a"), block("b")]
    )
    assert await texts(tenant) == ["a", "b"]
    assert await operator.billed(tenant) == billed + 1 + 20

    async def bodies():
        found = [each["body"] async for each in deliveries.find()]
        return found if len(found) >= 2 else None

    assert sorted(json.loads(body)["data"]["text"] for body in await eventually(bodies)) == ["a", "b"]


async def test_a_failed_inner_block_undoes_the_outer_one_even_if_it_is_caught(admin):
    inner = ["catch", [["transaction", [["insert", "inner"], ["raise", "no"]]]]]
    assert (
        await admin.outcome("work.play", script=[["transaction", [["insert", "outer"], inner]]]) == "INTERNAL"
    )
    assert await admin.outcome("work.playAtomically", script=[["insert", "outer"], inner]) == "INTERNAL"
    assert await texts(admin) == []
    await admin.call("work.playAtomically", script=[["transaction", [["insert", "inner"]]]])
    assert await texts(admin) == ["inner"]


async def test_blocks_that_change_one_record_wait_for_each_other_on_any_server(serve_jobs, admin):
    other = admin.but(url=(await serve_jobs()).url)
    await admin.call("work.play", script=[["insert", "old"]])
    (row,) = await admin.call("work.rows")
    script = [["transaction", [["insert", "log"], ["update", row["id"], "new"]]]]
    await asyncio.gather(*(each.call("work.play", script=script) for each in [admin, other] * 8))
    assert await texts(admin) == ["new", *["log"] * 16]


async def test_a_block_that_meets_a_plain_write_stores_nothing_and_asks_for_a_repeat(server, admin):
    await admin.call("work.play", script=[["insert", "old"]])
    (row,) = await admin.call("work.rows")
    block = [["insert", "undone"], ["note", "open"], ["wait", "go"], ["update", row["id"], "by the block"]]
    call = asyncio.create_task(admin.outcome("work.play", script=[["transaction", block]]))
    await seen(server, "open")
    await admin.call("work.play", script=[["update", row["id"], "by a call"]])
    open_gate(server, "go")
    assert (await call, await texts(admin)) == ("OVERLOADED", ["by a call"])
