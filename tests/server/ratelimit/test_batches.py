"""Tests of a limiter at moments that a call through the wire cannot choose."""

import asyncio
import math
from unittest.mock import Mock

import pytest

from server.ratelimit.backends.mongo_ledgers import MongoLedgers
from server.ratelimit.checkpoints import Checkpoints
from server.ratelimit.local import LocalLimiter
from server.ratelimit.shared import SharedLimiter
from server.ratelimit.spending import Allowance
from server.ratelimit.windows import Credits, Window
from server.store.database import connect

HOURLY = [Window(1000, 3600, "fixed-window", None)]


@pytest.fixture
async def database(empty_mongo_url):
    async with connect(empty_mongo_url) as database:
        yield database


async def test_a_lone_server_that_tidies_its_ledgers_keeps_what_was_just_spent(database):
    limiter = LocalLimiter(database, Checkpoints(database, max_age=math.inf))
    credits = [Allowance("org", [Credits(10)], "organization", "org", is_durable=True)]
    await limiter.spend(credits, 3)
    limiter._drop_expired()
    assert (await limiter.spend(credits, 1)).remaining == 6


async def test_a_stream_of_keys_that_a_process_has_not_seen_holds_up_no_call(database):
    def under_plan(number):
        return [Allowance(f"key{number}", HOURLY), Allowance("org", ())]

    earlier, store = (
        SharedLimiter(MongoLedgers(database), Checkpoints(database, max_age=1)),
        MongoLedgers(database),
    )
    await asyncio.gather(*(earlier.spend(under_plan(number), 1) for number in range(30)))
    limiter, swap, calls = SharedLimiter(store, Checkpoints(database, max_age=1)), store.swap, []

    def call():
        calls.append(asyncio.ensure_future(limiter.spend(under_plan(len(calls)), 1)))

    async def swap_as_another_key_arrives(*arguments):
        if len(calls) < 30:
            call()
        return await swap(*arguments)

    store.swap = swap_as_another_key_arrives
    call()
    assert (await calls[0]).remaining == 998
    assert len(calls) < 10
    store.swap = swap
    assert {status.remaining for status in await asyncio.gather(*calls)} == {998}


@pytest.mark.parametrize("fault", [asyncio.CancelledError, KeyError])
async def test_a_batch_that_breaks_refuses_its_calls_and_later_calls_are_served(database, monkeypatch, fault):
    limiter = SharedLimiter(MongoLedgers(database), Checkpoints(database, max_age=1))
    hourly = [Allowance("key", HOURLY)]
    with monkeypatch.context() as patch:
        patch.setattr(limiter, "_accept", Mock(side_effect=fault))
        broken = asyncio.ensure_future(limiter.spend(hourly, 1))
        await asyncio.wait([broken], timeout=10)
    assert (await asyncio.wait_for(limiter.spend(hourly, 1), 10)).remaining == 998
    assert broken.exception().reason == "STORE_UNAVAILABLE"
