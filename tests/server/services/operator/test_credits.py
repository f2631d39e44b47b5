import asyncio

import pytest

from server.settings import SetupError
from tenantrpc import Router
from tests.support.api import rpc
from tests.support.streams import subscribe
from tests.support.waiting import eventually


@pytest.fixture
async def prepaid(operator):
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 100)
    return admin


async def test_a_grant_counts_once_however_it_is_repeated(operator, prepaid):
    balances = await asyncio.gather(*(operator.grant(prepaid, 50, "payment-1") for _ in range(5)))
    assert balances == [150] * 5
    other = {"organizationId": prepaid.org, "amount": 51, "idempotencyKey": "payment-1"}
    assert (await operator.refused("credits.grant", **other)).paths == [["idempotencyKey"]]
    assert await operator.grant(await operator.new_tenant(), 7, "payment-1") == 7


@pytest.mark.parametrize(
    ("job", "outcome", "spent"),
    [
        ({}, "OK", 5),
        ({"units": 7}, "OK", 12),
        ({"units": 7, "fail": "NOT_FOUND"}, "NOT_FOUND", 12),
        ({"units": "many"}, "INVALID_INPUT", 5),
        ({"units": 7, "fail": "crash"}, "INTERNAL", 0),
        ({"units": 7, "fail": "MODEL_FAILED"}, "MODEL_FAILED", 0),
        ({"units": 7, "fail": "STORE_UNAVAILABLE"}, "STORE_UNAVAILABLE", 0),
        ({"units": -7}, "INVALID_INPUT", 5),
    ],
)
async def test_a_call_costs_what_is_billed_and_a_servers_fault_nothing(
    operator, prepaid, job, outcome, spent
):
    key = await prepaid.new_key(rateLimitEnabled=False, quota={"max": 50, "period": "lifetime"})
    assert await key.outcome("work.five", **job) == outcome
    assert (await operator.balance(prepaid), await operator.billed(prepaid)) == (100 - spent, spent)
    (allowance,) = await prepaid.call("apiKeys.allowances", ids=[key.id])
    assert allowance["windows"][0]["remaining"] == 50 - spent
    assert allowance["credits"] == 100 - spent


async def test_a_keys_allowance_shows_just_the_shared_limits_that_can_refuse_it(operator):
    for overage, outcome, shared, credits in (
        ("refuse", "QUOTA_EXCEEDED", [("organization", 0), ("owner", 4)], None),
        ("bill", "OK", [("owner", 4)], None),
        ("credits", "CREDITS_EXHAUSTED", [("owner", 4)], 0),
    ):
        admin = await operator.tenant_on(quota={"max": 1, "period": "month", "overage": overage})
        owner = await admin.new_member(limits={"quota": {"max": 5, "period": "lifetime"}})
        key = await admin.new_key(ownerId=owner)
        assert (await admin.call("apiKeys.allowances", ids=[key.id]))[0]["credits"] is None
        await key.call("work.one")
        (found,) = await admin.call("apiKeys.allowances", ids=[key.id])
        assert [(each["limitedBy"], each["remaining"]) for each in found["sharedWindows"]] == shared
        assert (found["credits"], await key.outcome("work.one")) == (credits, outcome)


async def test_work_may_overdraw_and_later_calls_wait_for_a_grant(operator, prepaid):
    assert await prepaid.call("work.one", units=97) == prepaid.record["plan"]
    refused = await prepaid.refused("work.five")
    assert (refused.status, refused.reason, refused.data["retryStrategy"]) == (
        429,
        "CREDITS_EXHAUSTED",
        "no_retry",
    )
    assert (refused.data["limitedBy"], refused.headers["X-RateLimit-Remaining"]) == ("organization", "2")
    assert not {"Retry-After", "X-RateLimit-Reset"} & refused.headers.keys()
    await prepaid.call("work.free", units=2)
    await prepaid.call("work.free", units=10)
    assert await operator.balance(prepaid) == (await prepaid.call("organization.allowance"))["credits"] == -10
    assert [await prepaid.outcome(name) for name in ("work.free", "work.help")] == ["CREDITS_EXHAUSTED", "OK"]
    assert await operator.grant(prepaid, 11) == 1
    assert [await prepaid.outcome("work.one") for _ in range(2)] == ["OK", "CREDITS_EXHAUSTED"]


async def test_a_stream_that_fails_pays_only_for_what_it_delivered(operator, prepaid):
    assert (await (await subscribe(prepaid, "work.stream", {"units": 3})).finish()).outcome == "OK"
    assert await operator.balance(prepaid) == 100 - 15
    failed = await (await subscribe(prepaid, "work.stream", {"units": 3, "fail": "crash"})).finish()
    assert failed.outcome == "INTERNAL"
    assert (await operator.balance(prepaid), await operator.billed(prepaid)) == (100 - 25, 25)


async def test_leaving_a_streamed_batch_does_not_make_its_calls_free(operator, prepaid):
    inputs = '{"0":{"seconds":0.3},"1":{"seconds":0.6},"2":{"seconds":0.9}}'
    response = await prepaid.http.get(
        f"{prepaid.url}/trpc/work.one,work.one,work.one",
        params={"batch": "1", "input": inputs},
        headers=prepaid.headers | {"trpc-accept": "application/jsonl"},
    )
    response.close()
    async with asyncio.timeout(60):
        while await operator.billed(prepaid) < 3:
            await asyncio.sleep(0.1)
    assert await operator.balance(prepaid) == 97


async def test_a_call_after_its_keys_revocation_in_one_batch_costs_nothing(operator, prepaid):
    key = await prepaid.new_key(role="admin", scopes=["*"])
    reply = await key.post(
        {"0": {"id": key.id}, "1": {}},
        "/trpc/apiKeys.revoke,work.five?batch=1",
        headers={"trpc-accept": "application/jsonl"},
    )
    assert "AUTH_KEY_REVOKED" in await reply.text()
    assert (await operator.balance(prepaid), await operator.billed(prepaid)) == (100, 0)


async def test_a_streamed_batch_cannot_overdraw_more_than_a_plain_one(operator):
    admin = await operator.tenant_on(prepaid=True, maxConcurrentCalls=1)
    for name, balance in (("work.one", -150), ("work.five", -154)):
        await operator.grant(admin, 51 - await operator.balance(admin))
        inputs = {str(index): {"units": 200} for index in range(20)}
        path = f"/trpc/{','.join([name] * 20)}?batch=1"
        reply = await admin.post(inputs, path, headers={"trpc-accept": "application/jsonl"})
        assert ((await reply.text()).count("CREDITS_EXHAUSTED"), await operator.balance(admin)) == (
            19,
            balance,
        )


async def test_a_stream_that_goes_on_spending_with_nothing_left_is_ended(operator, prepaid):
    stream = await (await subscribe(prepaid, "work.meter", {"units": 40})).finish()
    assert (stream.events, stream.outcome) == ([0, 1, 2, 3], "CREDITS_EXHAUSTED")
    assert (await operator.balance(prepaid), await operator.billed(prepaid)) == (-61, 161)


async def test_an_open_stream_follows_a_change_of_plan(operator, admin):
    await operator.grant(admin, 15)
    stream = await subscribe(admin, "work.meter", {"units": 10, "seconds": 0.3})
    await stream.next()
    await operator.call("orgs.update", id=admin.org, limits={"prepaid": True})
    assert ((await stream.finish()).outcome, await operator.balance(admin)) == ("CREDITS_EXHAUSTED", -15)


async def test_a_lifetime_quota_is_a_balance_that_time_does_not_refill(admin, clock):
    key = await admin.new_key(rateLimitEnabled=False, quota={"max": 6, "period": "lifetime"})
    response = await key.post(rpc("work.five"))
    assert (response.headers["X-RateLimit-Remaining"], "X-RateLimit-Reset" in response.headers) == (
        "1",
        False,
    )
    clock.shift(4000 * 86_400)
    refused = await key.refused("work.five")
    assert (refused.reason, refused.data["retryStrategy"], refused.data["limitedBy"]) == (
        "QUOTA_EXCEEDED",
        "no_retry",
        "key",
    )
    await admin.call("apiKeys.update", id=key.id, quota={"max": 10, "period": "lifetime"})
    assert [await key.outcome("work.five") for _ in range(2)] == ["OK", "QUOTA_EXCEEDED"]
    await admin.call("apiKeys.resetLimits", id=key.id)
    assert await key.outcome("work.five") == "OK"


@pytest.mark.parametrize(
    "options", [{"cost": -1}, {"cost": 1.5}, {"cost": True}, {"cost": 2, "public": True}]
)
def test_a_cost_that_cannot_be_charged_is_refused_at_start(options):
    with pytest.raises(SetupError, match="cost"):
        Router("work").query("one", scope=None, **options)


@pytest.mark.parametrize("method", ["work.free", "work.atomic", "work.block"])
async def test_a_required_cost_is_charged_in_full_or_refused(operator, method):
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 50)
    refusal = await admin.refused(method, units=600, require=True)
    assert (refusal.status, refusal.reason, refusal.data["remaining"]) == (429, "CREDITS_EXHAUSTED", 50)
    assert await admin.outcome(method, units=50, require=True, fail="crash") == "INTERNAL"

    async def is_refunded():
        return await operator.balance(admin) == 50

    await eventually(is_refunded)
    outcomes = await asyncio.gather(*(admin.outcome(method, units=20, require=True) for _ in range(5)))
    assert sorted(outcomes) == ["CREDITS_EXHAUSTED"] * 3 + ["OK"] * 2
    assert (await operator.balance(admin), await operator.billed(admin)) == (10, 40)


async def test_a_block_that_is_undone_gives_its_required_cost_back(operator):
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 50)
    assert await admin.outcome("work.block", units=30, require=True, fail="NOT_FOUND") == "NOT_FOUND"
    assert await admin.outcome("work.block", units=50, require=True) == "OK"
    assert (await operator.balance(admin), await operator.billed(admin)) == (0, 50)


async def test_credits_are_taken_back_once_and_have_a_history(operator):
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 10, "payment-1")
    await admin.call("work.five")
    refund = {"organizationId": admin.org, "amount": 8, "idempotencyKey": "payment-1"}
    repeats = await asyncio.gather(*(operator.call("credits.revoke", **refund) for _ in range(3)))
    assert repeats == [{"balance": -3}] * 3
    assert await admin.outcome("work.free") == "CREDITS_EXHAUSTED"
    assert (await operator.refused("credits.revoke", **refund | {"amount": 1})).paths == [["idempotencyKey"]]
    assert (await operator.refused("credits.revoke", **refund | {"idempotencyKey": "2"})).paths == [
        ["amount"]
    ]
    history = (await operator.call("credits.list", organizationId=admin.org))["items"]
    assert [(each["amount"], each["idempotencyKey"], each["balance"]) for each in history] == [
        (-8, "payment-1", -3),
        (10, "payment-1", 10),
    ]
    assert len((await admin.call("audit.list", action="credits.revoked"))["items"]) == 1
