import asyncio
import uuid
import zlib
from datetime import UTC, datetime

import bson
import pytest
from cryptography.exceptions import InvalidTag
from hypothesis import given
from hypothesis import strategies as st

from server.auth.tokens import TOKENS
from server.ratelimit.windows import Window
from server.rpc import run_once
from server.rpc.idempotency.encryption import CallCipher
from server.rpc.idempotency.records import IDEMPOTENCY_RECORDS
from tests.support import payments
from tests.support.api import rpc
from tests.support.people import BEHIND_PROXY, join
from tests.support.waiting import eventually


@pytest.fixture
async def server(serve):
    return await serve(procedures=payments.__file__, **BEHIND_PROXY)


def new_key():
    return {"Idempotency-Key": str(uuid.uuid4())}


async def send(client, method, headers, params=None):
    """The result or the error's reason, and whether it was a replay."""
    response = await client.post(rpc(method, params), headers=headers)
    body = await response.json()
    outcome = body["result"] if "result" in body else body["error"]["data"]["reason"]
    return outcome, response.headers.get("Idempotent-Replayed") == "true"


async def exists(path):
    return path.exists()


@pytest.mark.parametrize("method", ["payments.make", "payments.makeAtomic"])
async def test_a_repeat_gets_the_first_result_for_a_day(admin, clock, method):
    once = new_key()
    first, replayed = await send(admin, method, once, {"amount": 5, "note": {"a": 1, "b": 2}})
    assert not replayed
    clock.shift(86_399)
    assert await send(admin, method, once, {"note": {"b": 2, "a": 1}, "amount": 5}) == (first, True)
    assert await send(admin, method, once, [5, {"a": 1, "b": 2}]) == (first, True)
    assert await admin.call("payments.count") == 1
    clock.shift(2)
    assert (await send(admin, method, once, {"amount": 6}))[1] is False
    assert await admin.call("payments.count") == 2


@pytest.mark.parametrize("path", ["/trpc/", "/api/trpc/"])
@pytest.mark.parametrize(("method", "amount"), [("payments.make", 1), ("payments.receipts", 700)])
async def test_a_replay_is_the_same_bytes_on_the_trpc_routes(admin, path, method, amount):
    once, params = new_key(), {"amount": amount, "note": ["2026-01-01T00:00:00.000Z", 2**60, 1.0]}
    first, again = [await admin.post(params, path + method, headers=once) for _ in range(2)]
    assert (first.status, again.headers["Idempotent-Replayed"]) == (200, "true")
    assert await again.text() == await first.text()
    assert ('["Date"]' in await again.text()) == (path == "/api/trpc/")


async def test_another_input_or_procedure_is_a_mismatch(admin):
    once = new_key()
    await admin.call("payments.make", amount=1, headers=once)
    for method, amount in [("payments.make", 2), ("payments.makeAtomic", 1)]:
        error = await admin.refused(method, amount=amount, headers=once)
        assert (error.reason, error.data["httpStatus"]) == ("IDEMPOTENCY_MISMATCH", 400)
    assert await admin.call("payments.count") == 1


async def test_a_repeat_during_the_first_call_is_told_to_wait_however_long_that_takes(
    server, admin, clock, tmp_path
):
    once, hold = new_key(), tmp_path / "hold"
    first = asyncio.create_task(admin.call("payments.make", hold=str(hold), headers=once))
    await eventually(lambda: exists(hold))
    for _ in range(3):
        error = await admin.refused("payments.make", hold=str(hold), headers=once)
        assert (error.reason, error.data["httpStatus"]) == ("IDEMPOTENCY_IN_PROGRESS", 409)
        assert (error.data["retryStrategy"], error.headers["Retry-After"]) == ("backoff", "1")
        clock.shift(10)
        await server.runtime.idempotency.maintain()
    hold.unlink()
    assert await first == await admin.call("payments.make", hold=str(hold), headers=once)


async def test_no_other_caller_gets_the_result(admin, stranger, operator):
    once = new_key()
    token = (await admin.call("auth.createToken", subject="one"))["token"]
    other_token = (await admin.call("auth.createToken", subject="two"))["token"]
    callers = [admin, stranger, await admin.new_key(), await join(admin), await join(admin)]
    callers += [admin.but(key=token), admin.but(key=other_token), operator.acting_in(admin)]
    callers.append(operator.acting_in(stranger))
    callers.append(admin.but(key=(await admin.call("auth.createToken"))["token"]))
    firsts = [await send(each, "payments.make", once) for each in callers]
    assert len({result["code"] for result, _ in firsts}) == len(callers)
    assert [await send(each, "payments.make", once) for each in callers] == [(r, True) for r, _ in firsts]


async def test_a_repeat_needs_the_rights_and_the_secret_of_the_first_call(admin):
    once, key = new_key(), await admin.new_key(role="partner", scopes=["personas:write"])
    await key.call("persona.create", name="first", headers=once)
    rotated = key.but(key=(await admin.call("apiKeys.rotate", id=key.id, gracePeriodSeconds=60))["key"])
    error = await rotated.refused("persona.create", name="first", headers=once)
    assert error.reason == "IDEMPOTENCY_MISMATCH"
    assert "another secret" in error.message
    assert await key.outcome("persona.create", name="first", headers=once) == "OK"
    await admin.call("apiKeys.update", id=key.id, scopes=[])
    assert await key.outcome("persona.create", name="first", headers=once) == "SCOPE_MISSING"
    assert len((await admin.call("persona.list"))["items"]) == 1


async def test_the_database_holds_no_secret_input_or_idempotency_key(server, admin):
    once = new_key()
    made = await admin.call("apiKeys.create", name="a telling name", headers=once)
    assert await admin.call("apiKeys.create", name="a telling name", headers=once) == made
    (stored,) = (
        await server.runtime.database[IDEMPOTENCY_RECORDS].find({"organization_id": admin.org}).to_list(None)
    )
    for text in (made["key"][-46:], "a telling name", once["Idempotency-Key"], admin.key[-46:]):
        assert text.encode() not in bson.encode(stored)
    with pytest.raises(zlib.error):
        zlib.decompress(stored["reply"][12:])
    # A thief may well guess all but the caller's secret.
    call = (once["Idempotency-Key"], "apiKeys.create", {"name": "a telling name"})
    assert CallCipher(admin.key, *call).decrypt(stored["reply"])["result"]["key"] == made["key"]
    with pytest.raises(InvalidTag):
        CallCipher(admin.key[:-46], *call).decrypt(stored["reply"])


async def test_a_secrets_stored_hash_does_not_open_its_replies(server, admin):
    """HMAC puts a long key's SHA-256 in its place, and that is how tokens and imported keys are stored."""

    class Hash(bytes):
        def encode(self, **_):
            return self

    page = admin.but(key=(await admin.call("auth.createToken"))["token"])
    await page.call("payments.make", headers={"Idempotency-Key": "order-42"})
    database, own = server.runtime.database, {"organization_id": admin.org}
    stolen, record = await database[TOKENS].find_one(own), await database[IDEMPOTENCY_RECORDS].find_one(own)
    call = ("order-42", "payments.make", {})
    assert "code" in CallCipher(page.key, *call).decrypt(record["reply"])["result"]
    with pytest.raises(InvalidTag):
        CallCipher(Hash.fromhex(stolen["_id"]), *call).decrypt(record["reply"])


@pytest.mark.parametrize(
    ("method", "fault", "repeated", "stored"),
    [
        ("make", "CARD_DECLINED", "CARD_DECLINED", 1),
        ("make", "crash", "INTERNAL", 1),
        ("make", "STORE_UNAVAILABLE", "IDEMPOTENCY_INTERRUPTED", 1),
        ("make", "RATE_LIMIT_EXCEEDED", "OK", 2),
        ("make", "MODEL_FAILED", "OK", 2),
        ("makeAtomic", "CARD_DECLINED", "CARD_DECLINED", 0),
        ("makeAtomic", "crash", "OK", 1),
        ("makeAtomic", "STORE_UNAVAILABLE", "OK", 1),
    ],
)
async def test_what_a_repeat_gets_after_a_failure(admin, tmp_path, method, fault, repeated, stored):
    once, fail = new_key(), tmp_path / "fail"
    fail.write_text(fault)
    first = await admin.refused(f"payments.{method}", fail=str(fail), headers=once)
    fail.unlink()
    assert await admin.outcome(f"payments.{method}", fail=str(fail), headers=once) == repeated
    if repeated == first.reason:
        again = await admin.refused(f"payments.{method}", fail=str(fail), headers=once)
        assert again.headers["Idempotent-Replayed"] == "true"
        assert (again.code, again.message) == (first.code, first.message)
        assert again.data | {"requestId": None} == first.data | {"requestId": None}
    assert await admin.call("payments.count") == stored


async def test_an_atomic_mutation_that_committed_never_runs_again(admin):
    once = new_key()
    assert await admin.outcome("payments.loseReply", headers=once) == "STORE_UNAVAILABLE"
    error = await admin.refused("payments.loseReply", headers=once)
    assert (error.reason, "took effect" in error.message) == ("IDEMPOTENCY_INTERRUPTED", True)
    assert await admin.call("payments.count") == 1


async def test_a_call_that_did_not_run_leaves_its_key_free(admin, clock):
    once, key = new_key(), await admin.new_key(rateLimitMax=1, rateLimitTimeWindow=60_000)
    assert await key.outcome("payments.make", amount="many", headers=once) == "INVALID_INPUT"
    assert await key.outcome("payments.make", amount=2, headers=once) == "RATE_LIMIT_EXCEEDED"
    clock.shift(61)
    assert await key.outcome("payments.make", amount=3, headers=once) == "OK"


async def test_a_repeat_is_free_even_after_the_last_credit(operator):
    tenant, once = await operator.tenant_on(prepaid=True), new_key()
    await operator.grant(tenant, 1)
    first = await tenant.call("payments.make", headers=once)
    assert await tenant.outcome("payments.make", headers=new_key()) == "CREDITS_EXHAUSTED"
    assert await send(tenant, "payments.make", once) == (first, True)
    assert (await operator.balance(tenant), await operator.billed(tenant)) == (0, 1)


async def test_a_flood_of_repeats_meets_the_keys_limits(admin, clock, monkeypatch):
    monkeypatch.setattr(run_once, "_FREE_REPEATS", (Window(3, 60, "fixed-window", None),))
    once, key = new_key(), await admin.new_key(rateLimitMax=2)
    outcomes = [await key.outcome("payments.make", headers=once) for _ in range(7)]
    assert outcomes == ["OK"] * 5 + ["RATE_LIMIT_EXCEEDED"] * 2
    assert await admin.call("payments.count") == 1


async def test_a_batch_may_hold_one_mutation(admin):
    once, pay, count = new_key(), rpc("payments.make"), rpc("payments.count", id=2)
    for _ in range(2):
        assert (await (await admin.post([pay, count], headers=once)).json())[1]["result"] == 1
    for response in [
        await admin.post([pay, pay], headers=new_key()),
        await admin.post({}, "/trpc/payments.make,payments.makeAtomic?batch=1", headers=new_key()),
    ]:
        assert "covers one mutation" in (await response.json())["error"]["message"]
    assert await admin.call("payments.count") == 1


@pytest.mark.parametrize("text", ["x" * 256, "clé", ""])
async def test_a_malformed_key_refuses_a_mutation_and_no_query(admin, text):
    assert await admin.outcome("payments.make", headers={"Idempotency-Key": text}) == "INVALID_REQUEST"
    assert await admin.call("payments.count", headers={"Idempotency-Key": text}) == 0


async def test_public_mutations_and_the_operators_run_once_too(admin, operator):
    for client, method, params in [
        (admin.but(key=None, org=None), "payments.donate", {}),
        (operator, "orgs.create", {"name": "Once"}),
    ]:
        once = new_key()
        first, _ = await send(client, method, once, params)
        assert isinstance(first, dict)
        assert await send(client, method, once, params) == (first, True)


async def test_a_result_that_is_too_large_to_keep_is_not_made_twice(admin, monkeypatch):
    monkeypatch.setattr(run_once, "_LARGEST_REPLY_BYTES", 10)
    once = new_key()
    await admin.call("payments.make", headers=once)
    assert "too large" in (await admin.refused("payments.make", headers=once)).message
    assert await admin.call("payments.count") == 1


async def test_the_server_says_since_when_it_has_honored_keys(serve, cleared_mongo_url, clock):
    async def window(server):
        response = await server.http.get(f"{server.url}/rpc", headers=new_key())
        return response.headers["Idempotency-Window"]

    first = await serve(mongo_url=cleared_mongo_url)
    clock.shift(100)
    assert await window(first) == await window(await serve(mongo_url=cleared_mongo_url)) == "100"
    clock.shift(100_000)
    assert await window(first) == "86400"


_TIMES = st.datetimes(timezones=st.just(UTC)).map(lambda moment: moment.replace(microsecond=0))
_LEAVES = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.text() | _TIMES
_LEAVES |= st.floats(allow_nan=False, allow_infinity=False) | _TIMES.map(datetime.isoformat)


def _containers(inner):
    return st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)


@given(st.recursive(_LEAVES, _containers, max_leaves=8))
def test_an_encrypted_value_comes_back_equal(value):
    call = ("secret", "key", "payments.make", {})
    assert CallCipher(*call).decrypt(CallCipher(*call).encrypt(value)) == value


async def test_the_repeat_of_a_committed_call_is_free_even_with_no_credits(operator):
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 1)
    once = {"Idempotency-Key": "lost"}
    assert await admin.outcome("payments.loseReply", headers=once) == "STORE_UNAVAILABLE"
    assert await admin.outcome("payments.loseReply", headers=once) == "IDEMPOTENCY_INTERRUPTED"
    assert await admin.outcome("payments.make") == "OK"
    assert await operator.balance(admin) == 0
    assert await admin.outcome("payments.loseReply", headers=once) == "IDEMPOTENCY_INTERRUPTED"
    assert await operator.billed(admin) == 1


@pytest.mark.parametrize("narrowing", ["owner's role", "scopes", "persona", "plan"])
async def test_a_caller_that_has_lost_a_right_gets_no_replay(operator, narrowing):
    admin = await operator.new_tenant()
    await admin.new_member(role="admin")
    owner = await admin.new_member(role="admin")
    key = await admin.new_key(role="admin", scopes=["*"], ownerId=owner, rateLimitEnabled=False)
    once = {"Idempotency-Key": "first"}
    first = await key.call("payments.make", headers=once)
    await admin.call("apiKeys.update", id=key.id, name="A harmless change")
    assert await key.call("payments.make", headers=once) == first
    match narrowing:
        case "owner's role":
            await admin.call("members.update", id=owner, role="member")
        case "scopes":
            await admin.call("apiKeys.update", id=key.id, scopes=["chat"])
        case "persona":
            await admin.call("apiKeys.update", id=key.id, personaId=await admin.new_persona())
        case "plan":
            await operator.call("orgs.update", id=admin.org, limits={"scopes": []})
    assert await key.outcome("payments.make", headers=once) == "SCOPE_MISSING"
    assert await key.call("payments.count") == 1
