import asyncio
import contextlib

import pytest
from pydantic import BaseModel
from pymongo import MongoClient

from server.rpc.declare.router import collect
from server.settings import SetupError
from tenantrpc import ApiError, Collection, Context, Router
from tests.support.api import RpcError
from tests.support.probe import ROUTES, context_of, job, new_tenant, run, run_atomic


class Ticket(BaseModel):
    id: str
    number: int | None = None
    votes: int = 0


TICKETS = Collection("atomic_tickets", Ticket, unique=["number"])


@pytest.fixture
async def server(serve):
    return await serve(routes=ROUTES, collections=[TICKETS])


@pytest.fixture
async def client(server):
    return await new_tenant(server)


@pytest.fixture
async def elsewhere(serve, client):
    """The same key, at another server."""
    return client.but(url=(await serve(routes=ROUTES, collections=[TICKETS])).url)


async def create(ctx):
    return (await ctx.collection(TICKETS).insert({"number": await ctx.next_number("tickets")})).number


async def numbers(ctx):
    return [ticket.number for ticket in await ctx.collection(TICKETS).find(sort="number")]


@pytest.mark.parametrize("call", [run, run_atomic])
async def test_fifty_creates_on_two_servers_get_each_number_once(client, elsewhere, call):
    made = await asyncio.gather(*(call(each, create) for each in [client, elsewhere] * 25))
    assert sorted(made) == await run(client, numbers) == list(range(1, 51))


async def test_each_tenant_environment_and_name_counts_by_itself(server, admin):
    others = [await admin.new_key(environment="test"), await new_tenant(server)]
    assert [await run_atomic(each, create) for each in (admin, admin, *others)] == [1, 2, 1, 1]
    for name in ("atomic", "$a.b/\0"):
        assert await run_atomic(admin, lambda ctx, name=name: ctx.next_number(name)) == 1
    with pytest.raises(ValueError, match="1 to 200 characters"):
        await (await context_of(admin)).next_number("")


async def test_a_rule_that_is_checked_by_reading_holds(client, elsewhere):
    async def at_most_three(ctx):
        if await ctx.collection(TICKETS).count() < 3:
            await ctx.collection(TICKETS).insert({})

    await asyncio.gather(*(run_atomic(each, at_most_three) for each in [client, elsewhere] * 5))
    assert len(await run(client, numbers)) == 3


@pytest.mark.parametrize(
    ("ending", "reason"),
    [(ApiError("NOT_FOUND"), "NOT_FOUND"), (KeyError(), "INTERNAL"), ({"wrong": "result"}, "INTERNAL")],
)
async def test_a_failure_leaves_no_write_and_no_number(client, ending, reason):
    tickets = (await context_of(client)).collection(TICKETS)
    before = [await tickets.insert({}), await tickets.insert({})]

    async def fail(ctx):
        await create(ctx)
        await ctx.collection(TICKETS).update(before[0].id, {"votes": 1})
        await ctx.collection("atomic_tickets", Ticket).delete(before[1].id)
        assert await ctx.collection(TICKETS).count({"votes": 0}) == 1
        assert await tickets.find() == before
        if isinstance(ending, Exception):
            raise ending
        return ending

    assert await client.outcome("probe.atomic", **job(fail)) == reason
    assert await tickets.find() == before
    assert await run_atomic(client, create) == 1


async def test_work_side_by_side_is_all_in_the_transaction(client):
    async def many(ctx):
        made = await asyncio.gather(*(create(ctx) for _ in range(10)), numbers(ctx))
        twins = [ctx.collection(TICKETS).insert({"number": 11}) for _ in range(2)]
        first, second = await asyncio.gather(*twins, return_exceptions=True)
        assert (first.number, second.reason) == (11, "ALREADY_EXISTS")
        return iter(sorted(made[:10]))

    assert await run_atomic(client, many) == list(range(1, 11))
    go_on, stragglers = asyncio.Event(), []

    async def leave_work_behind(ctx):
        async def late():
            await go_on.wait()
            await create(ctx)

        stragglers.append(asyncio.create_task(late()))
        await asyncio.gather(*(create(ctx) for _ in range(5)), ctx.collection(TICKETS).require("rec_none"))

    assert await client.outcome("probe.atomic", **job(leave_work_behind)) == "NOT_FOUND"
    go_on.set()
    with pytest.raises(RuntimeError, match="has ended"):
        await stragglers[0]
    assert await run(client, numbers) == list(range(1, 12))


async def test_a_conflict_runs_it_again_and_charges_once_even_if_the_handler_hides_it(server, operator):
    client = await operator.tenant_on(prepaid=True)
    await operator.grant(client, 100)
    outside = (await context_of(client)).collection(TICKETS)
    ticket, runs, balance = await outside.insert({}), [], await operator.balance(client)

    async def vote(ctx):
        await ctx.spend(3)
        await ctx.spend(4)
        runs.append(await create(ctx))
        votes = (await ctx.collection(TICKETS).require(ticket.id)).votes
        if len(runs) < 3:
            await outside.update(ticket.id, {"votes": votes + 10})
        with contextlib.suppress(Exception):
            await ctx.collection(TICKETS).update(ticket.id, {"votes": votes + 1})

    await run_atomic(client, vote)
    assert (runs, (await outside.require(ticket.id)).votes) == ([1, 1, 1], 21)
    assert balance - await operator.balance(client) == 1 + 7


async def test_a_slow_one_runs_once_and_holds_up_no_other_tenant(server, client, elsewhere):
    slow = [client, *[await new_tenant(server) for _ in range(3)]]
    go_on, begun = asyncio.Event(), asyncio.Queue()

    async def dawdle(ctx):
        ticket = await ctx.collection(TICKETS).insert({"number": 0})
        begun.put_nowait(ticket)
        await go_on.wait()

    async def clash(ctx):
        with pytest.raises(ApiError, match="has this number"):
            await ctx.collection(TICKETS).insert({"number": 0})

    calls = [asyncio.create_task(run_atomic(each, dawdle)) for each in slow]
    for _ in slow:
        await begun.get()
    # Together, these would take every thread if they waited inside MongoDB.
    calls += [asyncio.create_task(run(each, clash)) for each in slow * 8]
    calls.append(asyncio.create_task(run_atomic(elsewhere, create)))
    await asyncio.sleep(2)
    assert await run_atomic(await new_tenant(server), create) == 1
    assert not any(call.done() for call in calls)
    go_on.set()
    assert (await asyncio.gather(*calls))[-1] == 1
    assert begun.empty()


async def test_one_that_never_ends_is_cancelled(client, monkeypatch, caplog):
    async def hang(ctx):
        await create(ctx)
        await asyncio.Event().wait()

    with monkeypatch.context() as patch, pytest.raises(RpcError, match="INTERNAL"):
        patch.setattr("server.records.store._ATOMIC_SECONDS", 0.2)
        await run_atomic(client, hang)
    assert "cancelled after" in caplog.text
    assert await run_atomic(client, create) == 1


@pytest.mark.parametrize("call", [run, run_atomic])
async def test_what_a_killed_server_left_open_is_aborted(client, mongo_url, call):
    assert await run_atomic(client, create) == 1
    with MongoClient(mongo_url, appname="tenantrpc") as dead, dead.start_session() as session:
        session.start_transaction()
        for name in ("own_locks", "own_numbers"):
            mine = {"organization_id": client.org}
            dead.get_database()[name].update_many(mine, {"$inc": {"last": 5}}, session=session)
        assert await call(client, create) == 2


async def test_middleware_runs_once_and_outside(serve):
    async def note(ctx, params, call_next):
        await ctx.next_number("calls")
        return await call_next()

    router = Router("noted", atomic=True, middleware=[note])

    @router.mutation("fail", scope=None)
    async def fail(ctx: Context) -> None:
        await ctx.next_number("calls")
        raise ApiError("NOT_FOUND")

    @router.query("count", scope=None)
    async def count(ctx: Context) -> int:
        return await ctx.next_number("calls")

    admin = await (await serve(routes=collect([router]))).new_organization()
    assert (await admin.outcome("noted.fail"), await admin.call("noted.count")) == ("NOT_FOUND", 3)
    for declare, options in [
        (router.query, {}),
        (router.subscription, {}),
        (router.mutation, {"public": True}),
    ]:
        with pytest.raises(SetupError, match="cannot be atomic"):
            declare("other", scope=None, atomic=True, **options)
