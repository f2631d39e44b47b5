"""An operator's program. It must run, and pass strict mypy, which fails on an ignore that hides no error."""

import asyncio
import os
from datetime import datetime
from typing import assert_type

import tenantrpc_operator_client as sdk
from tenantrpc_operator_client import AsyncClient, Client, models

# The variables of a tenant's client are set too.
assert os.environ["TENANTRPC_ORG_ID"] and os.environ["TENANTRPC_API_KEY"]

with Client(timeout=30) as client:
    plan = client.plans.set(id="free", limits={"quota": {"max": 9, "period": "lifetime"}, "max_keys": 2})
    assert plan.limits.max_keys == 2
    for name in ("Acme", "Globex"):
        made = client.orgs.create(name=name, plan="free", metadata={"keepCase": 1})
        assert made.key and client.keys.verify(key=made.key).organization_metadata == {"keepCase": 1}
    assert client.credits.grant(organization_id=made.id, amount=5, idempotency_key="p-1").balance == 5
    assert [each.name for each in client.orgs.iterate(plan="free", limit=1)] == ["Acme", "Globex"]
    buckets = list(client.usage.iterate(limit=1))
    assert_type(buckets[0], models.BillingBucket)
    assert [bucket.units for bucket in buckets] == [1, 1] and isinstance(buckets[0].start, datetime)
    try:
        client.plans.delete(id="free")
        raise AssertionError("a plan in use was deleted")
    except sdk.ConflictError as error:
        assert error.reason == "PLAN_IN_USE"

try:
    Client(organization_id="org_1")  # type: ignore[call-arg]
    raise AssertionError("an organization was taken")
except TypeError:
    pass


async def main() -> None:
    url, key = os.environ["TENANTRPC_URL"], os.environ.pop("TENANTRPC_OPERATOR_KEY")
    async with AsyncClient(f"{url}/operator/rpc", key) as client:
        assert [bucket.units async for bucket in client.usage.iterate(limit=1)] == [1, 1]
    async with AsyncClient() as keyless:
        try:
            await keyless.plans.list()
        except sdk.UnauthorizedError as error:
            assert error.reason == "AUTH_MISSING_KEY"
            print("passed")


asyncio.run(main())
