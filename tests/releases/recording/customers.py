"""Stores what the operator manages: customers on plans, their credits, and their webhooks."""

import hashlib
import secrets

from aiohttp import web
from aiohttp.test_utils import RawTestServer

from tests.support.waiting import eventually

# A server never looks up a name that is reserved for examples, so restored data sends nothing anywhere.
NOWHERE = "https://hooks.example.com/events"
PLAN = {
    "windows": [{"max": 50, "timeWindow": 3_600_000}],
    "quota": {"max": 40, "period": "month"},
    "prepaid": True,
    "maxKeys": 3,
    "maxMembers": 5,
    "maxConcurrentCalls": 4,
    "monthlyMessageLimit": 9,
    "scopes": ["tickets:read", "tickets:write"],
}


async def fill(contents):
    operator = contents.operator()
    await operator.call("plans.set", id="prepaid", limits=PLAN)
    await operator.call("plans.set", id="free", limits={"quota": {"max": 900, "period": "lifetime"}})
    for name in ("listener", "late listener", "importer"):
        contents.keep(name, await operator.new_tenant(name=name, plan="free"))
    # It makes no call, so the bill is the same before and after its data is purged.
    made = await operator.call("orgs.create", name="leaver")
    contents.callers["leaver"] = {"organization": made["id"], "key": made["key"], "id": made["keyId"]}
    await _customer(contents, "lone")
    await _portal(contents)
    await _webhooks(contents)
    await contents.client("listener").call(
        "organization.update", maxKeyLifetimeDays=90, maxSecretAgeDays=60, disableUnusedAfterDays=30
    )
    await operator.call("plans.set", id="default", limits={"maxKeys": 5}, isDefault=True)
    await operator.call("webhooks.create", url=NOWHERE, events=["plan.*"])


async def leave_unfinished(contents):
    await _customer(contents, "shared")

    late = contents.client("late listener")
    await late.call("tickets.create", title="In the outbox", priority=1)
    await late.new_key(name="expiring", expiresAt="2100-01-20T00:00:00Z")

    importer = contents.client("importer")
    texts = [f"legacy-{secrets.token_hex(16)}" for _ in range(2)]
    rows = [{"name": "pending", "hash": hashlib.sha256(text.encode()).hexdigest()} for text in texts]
    ids = (await importer.call("apiKeys.import", keys=rows))["ids"]
    contents.keep("imported, pending", importer.but(key=texts[-1], id=ids[-1]))

    await contents.operator().call("orgs.delete", id=contents.callers["leaver"]["organization"])


async def _customer(contents, counted):
    """Make a customer, and spend 5 units of its 20 credits and of a member's quota of 8."""
    operator = contents.operator()
    fields = {"plan": "prepaid", "externalId": f"customer-{counted}", "metadata": {"a.b": [1, "é"]}}
    customer = contents.keep(f"{counted} customer", await operator.new_tenant(name=counted, **fields))
    await operator.call("orgs.update", id=customer.org, limits={"maxKeys": 2, "maxMembers": None})
    await operator.grant(customer, 20, f"payment {counted}")
    limits = {"quota": {"max": 8, "period": "day"}}
    member = await customer.new_member(name="limited", limits=limits)
    key = await customer.new_key(name="spender", ownerId=member, scopes=["tickets:read"])
    await contents.keep(f"{counted} spender", key).call("tickets.report")


async def _portal(contents):
    organization = contents.callers["lone customer"]["organization"]
    link = await contents.operator().call(
        "orgs.portalLink", id=organization, email="portal@example.com", role="admin"
    )
    cookie, _ = await contents.sign_in("session.usePortalLink", token=link["url"].rpartition("/")[2])
    contents.callers["portal"] = {"cookie": cookie}


async def _webhooks(contents):
    """Leave an endpoint with two deliveries that succeeded, and one that waits a day for its next attempt."""

    async def receive(request):
        is_refused = "Pending" in await request.text()
        return web.Response(status=503 if is_refused else 204, headers={"Retry-After": "86400"})

    async def all_attempted():
        deliveries = (await listener.call("webhooks.deliveries", id=made["id"]))["items"]
        return len(deliveries) == 3 and all(each["attempts"] for each in deliveries)

    listener = contents.client("listener")
    async with RawTestServer(receive) as receiver:
        events = ["ticket.*", "key.refused"]
        made = await listener.call("webhooks.create", url=str(receiver.make_url("/")), events=events)
        for title in ("Delivered", "Pending"):
            await listener.call("tickets.create", title=title, priority=1)
        await (await listener.new_key(scopes=["tickets:read"])).refused("audit.list")
        await eventually(all_attempted)
        await listener.call("webhooks.update", id=made["id"], url=NOWHERE, description="Tickets")
    rotated = await listener.call("webhooks.rotateSecret", id=made["id"], graceSeconds=7 * 86_400)
    await contents.keep_cursor("listener", "webhooks.deliveries", id=made["id"])
    late = await contents.client("late listener").call(
        "webhooks.create", url=NOWHERE, events=["ticket.*", "key.expiring"]
    )
    contents.webhooks = {
        "listener": {"id": made["id"], "secrets": [made["secret"], rotated["secret"]], "due": ["Pending"]},
        "late listener": {
            "id": late["id"],
            "secrets": [late["secret"]],
            "due": ["In the outbox", "key.expiring"],
        },
    }
