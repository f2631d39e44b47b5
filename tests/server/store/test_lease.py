"""A lease goes by MongoDB's clock, whatever the clock of the server says."""

import asyncio

import pytest

from server.store.lease import Lease
from tests.support.probe import ROUTES, job, new_tenant
from tests.support.waiting import eventually


async def test_a_lease_is_held_until_it_expires_and_its_fields_stay_values(server, admin):
    leases, where = server.runtime.database["leases"], {"_id": admin.org}
    long, short = Lease("until", 3600), Lease("until", 0.05)
    await leases.insert_one(where)
    assert (await leases.update_one(where | long.expired, long.extend(holder="$_id"))).matched_count == 1
    assert (await leases.update_one(where | long.expired, long.extend(holder="other"))).matched_count == 0
    assert (await leases.find_one(where | long.held))["holder"] == "$_id"
    await leases.update_one(where, short.extend())
    await eventually(lambda: leases.find_one(where | short.expired))
    assert await leases.find_one(where | short.held) is None


@pytest.mark.parametrize("error", [-3600, 3600])
async def test_a_running_call_keeps_its_idempotency_key_from_a_server_with_a_wrong_clock(serve, clock, error):
    tenant = await new_tenant(await serve(routes=ROUTES))
    started, release = asyncio.Event(), asyncio.Event()

    async def hold(ctx):
        started.set()
        await release.wait()

    params = {"headers": {"Idempotency-Key": "once"}, **job(hold)}
    # The first call is made under the earlier of the two times.
    clock.shift(min(error, 0))
    first = asyncio.create_task(tenant.outcome("probe.plain", **params))
    await started.wait()
    clock.shift(abs(error))
    assert await tenant.outcome("probe.plain", **params) == "IDEMPOTENCY_IN_PROGRESS"
    release.set()
    assert await first == "OK"
