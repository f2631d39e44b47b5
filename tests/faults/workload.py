"""Clients that call at random through faults, and note what each reply promised."""

import asyncio
import contextlib
import itertools
import random
from collections import Counter
from dataclasses import dataclass, field

import aiohttp

from tests.support.api import Client, RpcError
from tests.support.orders import COSTS
from tests.support.waiting import eventually

FIRST_GRANT = 100_000


@dataclass
class Books:
    """What one tenant's clients know."""

    admin: Client
    granted: int = FIRST_GRANT
    sent: set = field(default_factory=set)
    acknowledged: dict = field(default_factory=dict)
    """By reference: the record, or None if a repeat was only told that the call took effect."""
    units_by_server: Counter = field(default_factory=Counter)
    """The cost of the calls that were answered with a result, by the server's address."""
    units_unanswered: int = 0
    """The cost of the attempts that got no result, and whose refund a killed server may not have made."""


class Workload:
    def __init__(self, seed, operator, tenants, servers):
        self.books = [Books(each) for each in tenants]
        self.faults_seen = 0
        self._random = random.Random(seed)
        self._operator = operator
        self._servers = servers
        self._numbers = itertools.count()
        self._to_repeat = []
        self._answered = 0

    @contextlib.asynccontextmanager
    async def running(self, clients=6):
        """Call until the block ends, and then repeat what is safe to repeat until each has its answer."""
        stopping = asyncio.Event()

        async def client():
            while not stopping.is_set():
                is_repeat = self._to_repeat and self._random.random() < 0.2
                await self._attempt(self._to_repeat.pop(0) if is_repeat else self._new_call())

        async with asyncio.timeout(180), asyncio.TaskGroup() as group:
            for _ in range(clients):
                group.create_task(client())
            yield
            stopping.set()
        async with asyncio.timeout(180):
            while self._to_repeat:
                await self._attempt(self._to_repeat.pop(0))

    async def until_more(self, count=30):
        goal = self._answered + count
        await eventually(lambda: asyncio.sleep(0, self._answered >= goal))

    def _new_call(self):
        books = self._random.choice(self.books)
        [kind] = self._random.choices(["place", "note", "grant"], [10, 10, 1])
        return books, kind, f"{books.admin.org}/{next(self._numbers)}"

    async def _attempt(self, call):
        books, kind, reference = call
        url = self._random.choice(self._servers).url
        try:
            await (self._grant(books, reference, url) if kind == "grant" else self._order(*call, url))
            self._answered += 1
        except (RpcError, aiohttp.ClientError) as error:
            reason = error.reason if isinstance(error, RpcError) else "NO_REPLY"
            if reason == "IDEMPOTENCY_INTERRUPTED":
                assert "took effect" in error.message
                books.acknowledged[reference] = None
                return
            assert reason in ("NO_REPLY", "STORE_UNAVAILABLE", "OVERLOADED", "IDEMPOTENCY_IN_PROGRESS"), error
            if reason != "IDEMPOTENCY_IN_PROGRESS" and not isinstance(error, aiohttp.ClientConnectorError):
                self.faults_seen += 1
                books.units_unanswered += COSTS.get(kind, 0)
            if kind != "note":
                self._to_repeat.append(call)
            await asyncio.sleep(0.05)

    async def _grant(self, books, reference, url):
        await self._operator.but(url=url).grant(books.admin, 7, reference)
        books.granted += 7

    async def _order(self, books, kind, reference, url):
        books.sent.add(reference)
        headers = {"Idempotency-Key": reference} if kind == "place" else None
        client = books.admin.but(url=url)
        books.acknowledged[reference] = await client.call(
            f"orders.{kind}", headers=headers, reference=reference
        )
        books.units_by_server[url] += COSTS[kind]
