import asyncio

import pytest

from tenantrpc import ApiError
from tenantrpc.testing import Server

JAM = {"title": "The printer is jammed"}


async def test_concurrent_tickets_are_numbered_in_turn(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    made = await asyncio.gather(*(acme.call("tickets.create", JAM) for _ in range(5)))
    assert sorted(ticket["number"] for ticket in made) == [1, 2, 3, 4, 5]


async def test_another_tenant_sees_nothing(tenantrpc_server: Server) -> None:
    acme, other = await tenantrpc_server.tenant(), await tenantrpc_server.tenant()
    await acme.call("tickets.create", JAM)
    assert (await other.call("tickets.list"))["items"] == []
    with pytest.raises(ApiError) as refusal:
        await other.call("tickets.close", {"number": 1})
    assert refusal.value.reason == "NOT_FOUND"
    assert (await other.call("tickets.create", JAM))["number"] == 1


async def test_pages_have_the_most_urgent_first(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    for priority in (0, 3, 1, 3):
        await acme.call("tickets.create", {**JAM, "priority": priority})
    first = await acme.call("tickets.list", {"limit": 3})
    last = await acme.call("tickets.list", {"limit": 3, "cursor": first["nextCursor"]})
    assert [ticket["number"] for ticket in first["items"] + last["items"]] == [2, 4, 3, 1]
    assert last["nextCursor"] is None


async def test_a_closed_ticket_takes_no_comment(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    await acme.call("tickets.create", JAM)
    comment = await acme.call("tickets.comments.add", {"number": 1, "text": "Try the other tray."})
    await acme.call("tickets.close", {"number": 1})
    with pytest.raises(ApiError) as refusal:
        await acme.call("tickets.comments.add", {"number": 1, "text": "Too late."})
    assert refusal.value.reason == "TICKET_CLOSED"
    assert (await acme.call("tickets.comments.list", {"number": 1}))["items"] == [comment]


async def test_a_watcher_follows_the_open_tickets(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    first = await acme.call("tickets.create", JAM)
    async with acme.subscribe("tickets.watch") as changes:
        assert await anext(changes) == {"type": "added", "record": first}
        second = await acme.call("tickets.create", JAM)
        await acme.call("tickets.close", {"number": 1})
        assert await anext(changes) == {"type": "added", "record": second}
        assert await anext(changes) == {"type": "removed", "record": first}


async def test_a_new_key_may_only_read(tenantrpc_server: Server) -> None:
    acme = await tenantrpc_server.tenant()
    reader = await acme.key()
    assert (await reader.call("tickets.list"))["items"] == []
    with pytest.raises(ApiError) as refusal:
        await reader.call("tickets.create", JAM)
    assert refusal.value.reason == "SCOPE_MISSING"
