"""Calls product_app.py and the shop. It must pass strict mypy, which reports an unused ignore, and run."""

import asyncio
import json
import os
from datetime import UTC, datetime
from importlib.metadata import version
from typing import assert_type

import cafe_desk_client as sdk
import shop_sdk
from cafe_desk_client import models

assert (version("cafe-desk-client"), version("shop-sdk")) == ("1.2.0b3", "1.2.0")
# The desk has no variables of its own here, so it reads TENANTRPC_*. The shop has its own.
desk, shop = sdk.Client(), shop_sdk.Client()
assert assert_type(desk.tickets.comments.add(text="a"), models.Comment).text == "a"
assert shop.orders.lines.add(item="tea").item == "TEA"

tickets = desk.tickets
assert tickets.class_.then.constructor.import_() == "tickets.class.then.constructor.import"
assert assert_type(tickets.property.str.import_(), str) == "tickets.property.str.import"
assert tickets.saved_replies.import_() == "tickets.saved_replies.import"
assert tickets.saved_replies_.import_() == "tickets.savedReplies.import"
assert desk.tickets_comments.import_() == "ticketsComments.import"
assert desk.batch_.query.import_() == "batch.query.import"
assert tickets.iterate.import_() == "tickets.iterate.import"
assert list(tickets.iterate_()) == [0, 2**53 + 1]

batch = desk.batch()
added, closed, locked = (batch.tickets.comments.add(text=text) for text in ("b", "closed", "locked"))
batch.send(raise_on_error=False)
assert added.result().text == "b"
assert isinstance(closed.error, sdk.ConflictError) and isinstance(locked.error, sdk.ConflictError)
assert closed.error.reason != "TICKET_CLSOED"  # type: ignore[comparison-overlap]
assert closed.error.reason != "SOLD_OUT"  # type: ignore[comparison-overlap]
assert assert_type(closed.error.reason, sdk.Reason) == "TICKET_CLOSED"
assert str(locked.error.reason) == "TICKET_LOCKED"
assert sdk.TenantRpcError is sdk.CafeDeskError and isinstance(closed.error, sdk.CafeDeskError)
assert not issubclass(sdk.ConflictError, shop_sdk.CornerShopError)


async def main() -> None:
    async with sdk.AsyncClient() as client:
        batch = client.batch()
        deep = batch.tickets.class_.then.constructor.import_()
        await batch.send()
        assert deep.result() == await client.tickets.class_.then.constructor.import_()
        events: list[int | str] = []
        try:
            async for event in client.tickets.comments.follow():
                events.append(event)
        except sdk.ConflictError as error:
            events.append(error.reason)
        assert events == [2**53 + 1, "TICKET_CLOSED"]


asyncio.run(main())

paid = desk.values.pay(method={"kind": "cash"}, receipt={"by": "email"})
assert desk.values.pay(method=models.Cash(), receipt=models.Email()) == paid

data = {"ticket": 7, "closedAt": "2030-01-31T09:00:00Z"}
body = {"type": "ticket.closed", "timestamp": data["closedAt"], "organizationId": "org_1", "data": data}
hook = sdk.parse_event(json.dumps(body).encode())
assert hook and hook.type == "ticket.closed" and hook.environment is None
assert assert_type(hook.data, models.Closed).closed_at == datetime(2030, 1, 31, 9, tzinfo=UTC)
assert sdk.parse_event(json.dumps(body | {"type": "key.created"})) is None


def mistakes() -> None:
    desk.values.pay(method={}, receipt={"by": "post"})  # type: ignore[arg-type]
    desk.values.pay(method={"kind": "card"}, receipt={})  # type: ignore[arg-type]
    desk.chat  # type: ignore[attr-defined]  # noqa: B018


# With a URL of its own and no key, the shop is not sent the desk's key.
del os.environ["CORNER_SHOP_API_KEY"]
try:
    shop_sdk.Client().auth.whoami()
except shop_sdk.UnauthorizedError as error:
    print("passed" if error.reason == "AUTH_MISSING_KEY" else error.reason)
