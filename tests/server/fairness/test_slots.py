"""One organization's load stays its own. How long a neighbour waits is measured in benchmarks/."""

import asyncio
import gzip
import json
import secrets
import threading
import zlib
from collections import Counter

import bson
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel
from yarl import URL

from server.fairness.slots import ANONYMOUS, Budget, slots_of
from server.rpc.declare.router import collect
from server.services.accounts import passwords
from server.store.tenant import _SLICE_BYTES, _cut
from server.transports import bodies
from tenantrpc import Context, Router
from tests.support.api import rpc
from tests.support.people import BEHIND_PROXY, PASSWORD, join, new_email, visitor
from tests.support.waiting import eventually


class Note(BaseModel):
    id: str
    text: str = ""


class Text(BaseModel):
    text: str = ""


class Held:
    """Procedures that run until `release` is set."""

    def __init__(self):
        self.running, self.release = Counter(), asyncio.Event()
        router = Router("held")

        async def wait(ctx: Context, params: Text) -> int:
            self.running[ctx.organization_id] += 1
            await self.release.wait()
            return len(params.text)

        router.query("light", scope=None)(wait)
        router.query("heavy", scope=None, heavy=True)(wait)

        @router.query("open", scope=None, public=True)
        async def length(ctx: Context, params: Text) -> int:
            return len(params.text)

        @router.query("notes", scope=None)
        async def notes(ctx: Context) -> int:
            return await ctx.collection("notes", Note).count()

        self.routes = collect([router])

    async def has(self, client, calls):
        async def check():
            return self.running[client.org] >= calls

        await eventually(check)


@pytest.fixture
def held():
    held = Held()
    yield held
    held.release.set()


@pytest.fixture
async def server(serve, held):
    return await serve(routes=held.routes, **BEHIND_PROXY)


async def test_heavy_calls_wait_for_their_own_organization_alone(admin, stranger, held):
    key = await admin.new_key()
    calls = asyncio.gather(*(key.outcome("held.heavy") for _ in range(5)))
    await held.has(admin, 2)
    assert await stranger.outcome("apiKeys.list") == "OK"

    async def all_are_admitted():
        return (await admin.call("apiKeys.get", id=key.id)) and len(
            slots_of(admin.org).heavy_calls._waiters
        ) == 3

    await eventually(all_are_admitted)
    await admin.call("apiKeys.revoke", id=key.id)
    assert held.running[admin.org] == 2
    held.release.set()
    assert Counter(await calls) == {"OK": 2, "AUTH_KEY_REVOKED": 3}


async def test_a_heavy_call_that_waits_too_long_is_refused_and_refunded(operator, held, monkeypatch):
    monkeypatch.setattr("server.fairness.slots._WAIT_SECONDS", 0.2)
    admin = await operator.tenant_on(prepaid=True)
    await operator.grant(admin, 10)
    running = asyncio.gather(*(admin.call("held.heavy") for _ in range(2)))
    await held.has(admin, 2)
    refused = await admin.refused("held.heavy")
    assert (refused.status, "Too many of your long calls" in refused.message) == (503, True)
    held.release.set()
    assert (await running, await operator.balance(admin)) == ([0, 0], 8)


async def test_queries_wait_for_their_own_organization_alone(admin, stranger):
    slots, taken = slots_of(admin.org), 0
    while not slots.queries.locked():
        taken += await slots.queries.acquire()
    waiting = asyncio.gather(admin.call("held.notes"), admin.outcome("persona.list"))
    assert [await stranger.call("held.notes"), await admin.outcome()] == [0, "OK"]
    assert not (await asyncio.wait([waiting], timeout=0.3))[0]
    for _ in range(taken):
        slots.queries.release()
    assert await waiting == [0, "OK"]


async def test_a_full_server_still_answers_a_quiet_organization(serve, held):
    server = await serve(routes=held.routes, max_requests_in_flight=3)
    noisy, quiet = await server.new_organization(), await server.new_organization()
    calls = asyncio.gather(*(noisy.call("held.light") for _ in range(3)))
    await held.has(noisy, 3)
    outcomes = [await each.outcome() for each in (noisy, noisy.but(key=None), quiet, quiet)]
    assert outcomes == ["OVERLOADED", "OVERLOADED", "OK", "OK"]
    held.release.set()
    await calls
    assert server.runtime.admission.in_flight == {}


async def test_large_inputs_wait_for_their_own_organizations_memory(admin, stranger, held, monkeypatch):
    monkeypatch.setattr("server.fairness.slots._PARSED_BYTES", 250_000)
    text = "x" * 100_000
    calls = asyncio.gather(*(admin.call("held.light", text=text) for _ in range(4)))
    await held.has(admin, 2)
    other = asyncio.ensure_future(stranger.call("held.light", text=text))
    await held.has(stranger, 1)
    assert await admin.but(key=None).call("held.open", text=text * 3) == 300_000
    assert (await admin.outcome(), held.running[admin.org]) == ("OK", 2)
    held.release.set()
    assert [*await calls, await other] == [100_000] * 5


def bare_deflate(data):
    return zlib.compress(data, wbits=-15)


def two_gzip_members(data):
    return gzip.compress(data[:10]) + gzip.compress(data[10:])


PACKERS = [
    ("gzip", gzip.compress),
    ("GZIP", two_gzip_members),
    ("deflate", zlib.compress),
    ("deflate", bare_deflate),
]


@pytest.mark.parametrize(("encoding", "pack"), PACKERS)
async def test_a_compressed_body_is_read_up_to_the_limit_and_no_further(admin, monkeypatch, encoding, pack):
    inflated, decompress = [], bodies.ZLibDecompressor.decompress_sync

    def counting(*arguments, **options):
        data = decompress(*arguments, **options)
        inflated.append(len(data))
        return data

    monkeypatch.setattr(bodies.ZLibDecompressor, "decompress_sync", counting)

    async def send(data, path="/trpc/held.open"):
        return await admin.but(key=None).request(
            "POST", path, data=data, headers={"Content-Encoding": encoding}
        )

    fitting = b'{"text":"%b"}' % (b"x" * (2**20 - 11))
    assert await (await send(pack(fitting))).json() == {"result": {"data": 2**20 - 11}}
    assert (await send(pack(fitting + b" "))).status == 413
    assert (await send(pack(fitting)[:-20])).status == 400
    if pack is zlib.compress:
        assert (await send(pack(fitting)[:-4])).status == 400
    bomb = pack(b" " * 50_000_000)
    for path, status, most in (("/rpc", 413, 2**20 + 1), ("/auth/verify", 401, 0), ("/nowhere", 404, 0)):
        inflated.clear()
        assert (await send(bomb, path)).status == status
        await admin.call("auth.whoami")
        assert sum(inflated) == most


async def test_strangers_large_bodies_wait_among_themselves(admin):
    slots = slots_of(ANONYMOUS)
    await slots.parsed_bytes.take(10**9)
    text = "x" * 20_000
    strangers = [admin.but(key=None), admin.but(key="wrong")]
    waiting = asyncio.gather(*(each.call("held.open", text=text) for each in strangers))
    assert [await admin.call("held.open", text=text), await strangers[0].call("held.open")] == [20_000, 0]
    assert not (await asyncio.wait([waiting], timeout=0.3))[0]
    slots.parsed_bytes.give_back(10**9)
    assert await waiting == [20_000] * 2


async def test_a_batch_counts_against_its_organization_whatever_it_begins_with(admin):
    slots = slots_of(ANONYMOUS)
    for _ in range(2):
        await slots.heavy_calls.acquire()
    async with asyncio.timeout(20):
        for first in (rpc("rpc.discover"), 1):
            assert "result" in (await (await admin.post([first, rpc("apiKeys.list")])).json())[1]
        assert await admin.outcome("rpc.discover") == "OK"


async def test_a_body_in_tiny_chunks_is_read_whole_and_in_order(admin):
    url, body = URL(admin.url), json.dumps({"text": "x" * 100_000}).encode()
    request = b"POST /trpc/held.open HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n"
    request += b"".join(b"1\r\n%c\r\n" % byte for byte in body) + b"0\r\n\r\n"
    reader, writer = await asyncio.open_connection(url.host, url.port)
    writer.write(request * 2)
    for _ in range(2):
        assert (await reader.readuntil(b"}}")).endswith(b'{"result":{"data":100000}}')
    writer.close()


async def test_an_input_with_countless_faults_gets_one_issue(admin):
    refused = await admin.refused("apiKeys.create", **{f"f{number}": 0 for number in range(30_000)})
    assert (refused.paths, "30001 faults" in refused.message) == ([[]], True)


@given(st.lists(st.integers(0, 300_000), max_size=8))
def test_a_batch_is_cut_between_documents_and_loses_none(sizes):
    documents = [{"text": "x" * size} for size in sizes]
    parts = [bson.decode_all(part) for part in _cut(b"".join(map(bson.encode, documents)))]
    assert [document for part in parts for document in part] == documents
    assert all(part and sum(len(each["text"]) for each in part[:-1]) < _SLICE_BYTES for part in parts)


async def test_a_refused_streamed_batch_gets_a_bounded_reply(admin):
    names = ",".join(["a"] * 15_000)
    reply = await admin.but(key=None).request(
        "GET", f"/trpc/{names}?batch=1", headers={"trpc-accept": "application/jsonl"}
    )
    assert (await reply.text()).count("BATCH_TOO_LARGE") == 1000


async def test_a_flood_of_sign_ins_holds_up_neither_another_address_nor_a_step_up(admin, monkeypatch):
    person, flooder = await join(admin), visitor(admin)
    hashed, release, hasher = [], threading.Event(), passwords._HASHER

    class Stalling:
        def hash(self, text, salt):
            hashed.append(text)
            assert text != "guess" or release.wait(60)
            return hasher.hash(text, salt=salt)

    async def are_waiting(count):
        return passwords._waiting[ANONYMOUS] == count and hashed

    monkeypatch.setattr(passwords, "_HASHER", Stalling())
    flood = asyncio.gather(
        *(flooder.outcome("session.login", email=new_email(), password="guess") for _ in range(8))
    )
    try:
        await eventually(lambda: are_waiting(1))
        assert await person.outcome("session.stepUp", password=PASSWORD) == "OK"
        signing_in = asyncio.ensure_future(person.login_outcome())
        await eventually(lambda: are_waiting(2))
    finally:
        release.set()
    assert (await signing_in, set(await flood)) == ("OK", {"AUTH_INVALID_CREDENTIALS"})
    assert hashed == ["guess", PASSWORD, PASSWORD, *["guess"] * 7]


async def test_wrong_cookies_share_their_reads(server, admin, monkeypatch):
    reads, find = [], server.runtime.admission.sessions._by_token._fetch

    async def slow_find(hashes):
        reads.append(len(hashes))
        await asyncio.sleep(0.1)
        return await find(hashes)

    monkeypatch.setattr(server.runtime.admission.sessions._by_token, "_fetch", slow_find)
    strangers = [visitor(admin).but(cookie=f"tenantrpc_session={secrets.token_hex(32)}") for _ in range(100)]
    assert set(await asyncio.gather(*(each.outcome() for each in strangers))) == {"AUTH_SESSION_EXPIRED"}
    assert sum(reads) == 100 > len(reads)


@given(st.lists(st.tuples(st.integers(1, 15), st.integers(0, 4), st.booleans()), max_size=12))
def test_a_budget_is_never_overspent_and_loses_nothing_to_a_cancellation(jobs):
    async def run():
        budget, holding = Budget(10), []

        async def job(amount, passes):
            await budget.take(amount)
            holding.append(amount)
            try:
                assert sum(holding) <= 10 or holding == [amount]
                for _ in range(passes):
                    await asyncio.sleep(0)
            finally:
                holding.remove(amount)
                budget.give_back(amount)

        tasks = [asyncio.create_task(job(amount, passes)) for amount, passes, _ in jobs]
        for task, (_, _, is_cancelled) in zip(tasks, jobs, strict=True):
            await asyncio.sleep(0)
            if is_cancelled:
                task.cancel()
        outcomes = await asyncio.wait_for(asyncio.gather(*tasks, return_exceptions=True), 30)
        assert not [each for each in outcomes if isinstance(each, Exception)]
        await asyncio.wait_for(asyncio.gather(budget.take(5), budget.take(5)), 30)

    asyncio.run(run())


async def test_a_tenant_gets_one_time_slice_in_each_pass_of_the_loop():
    order, slots = [], slots_of("org_noisy")

    async def noisy():
        await slots.yield_to_others()
        order.append("noisy")

    async def quiet():
        while len(order) < 200 and order.count("noisy") < 20:
            order.append("quiet")
            await asyncio.sleep(0)

    await asyncio.gather(*(noisy() for _ in range(20)), quiet())
    assert "noisy noisy" not in " ".join(order[:200])
