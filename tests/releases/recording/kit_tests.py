"""An app's tests, written with `tenantrpc.testing`. They run beside `app.py`."""

import pytest

import tenantrpc.testing
from tenantrpc import ApiError

TICKET = {"title": "Hello", "priority": 1}


async def reason_of(call):
    with pytest.raises(ApiError) as refusal:
        await call
    return refusal.value.reason


async def test_with_the_fixture(tenantrpc_server):
    acme = await tenantrpc_server.tenant(name="Acme", plan={"prepaid": True}, metadata={"tier": 1})
    assert await reason_of(acme.call("tickets.report")) == "CREDITS_EXHAUSTED"
    grant = {"organizationId": acme.organization_id, "amount": 100, "idempotencyKey": "first"}
    await tenantrpc_server.operator.call("credits.grant", grant)

    async with acme.webhook("ticket.created", timeout=30) as events:
        ticket = await acme.call("tickets.create", TICKET)
        assert (await anext(events))["data"] == ticket
    async with acme.subscribe("tickets.titles", timeout=30) as titles:
        assert [title async for title in titles] == ["Hello"]

    reader = await acme.key(scopes=["tickets:read"], rate_limit_max=5)
    assert (await reader.call("auth.whoami"))["keyId"] == reader.key_id
    assert reader.api_key in reader.headers.values()
    assert await reason_of(reader.call("tickets.create", TICKET)) == "SCOPE_MISSING"
    assert await reason_of(tenantrpc_server.anonymous.call("auth.whoami")) == "AUTH_MISSING_KEY"


async def test_without_it(tenantrpc_app):
    async with tenantrpc.testing.serve(tenantrpc_app) as server:
        assert server.url.startswith("http://127.0.0.1:")
        for tenant in (await server.tenant(), await server.tenant()):
            assert (await tenant.call("tickets.create", TICKET))["number"] == 1
