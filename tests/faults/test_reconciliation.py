"""After a seeded workload through faults, records, credits and bills agree with what clients were told."""

import asyncio
import random
import signal

import pytest

from server.store.database import connect
from tests.faults.workload import FIRST_GRANT, Workload
from tests.support import orders
from tests.support.api import new_operator
from tests.support.processes import RedisProcess
from tests.support.replica_set import ReplicaSet
from tests.support.waiting import eventually

SEED = 7


class Cluster:
    """Two servers and their stores, with the faults that can strike them."""

    def __init__(self, launch, mongo, redis):
        self.mongo, self.redis, self.killed = mongo, redis, set()
        flags = ["--mongo-url", mongo.url, "--procedures", orders.__file__]
        self._launch = lambda: launch(*flags, *(["--redis-url", redis.url] if redis else []))
        self.servers = [self._launch(), self._launch()]

    async def _pause(self, process):
        process.send_signal(signal.SIGSTOP)
        try:
            await asyncio.sleep(2.5)
        finally:
            process.send_signal(signal.SIGCONT)

    async def pause_a_server(self):
        await self._pause(self.servers[0].process)

    async def pause_mongodb(self):
        await self._pause(*self.mongo.processes.values())

    async def pause_redis(self):
        if self.redis:
            await self._pause(self.redis.process)

    async def restart_mongodb(self):
        [(port, process)] = self.mongo.processes.items()
        process.terminate()
        await asyncio.to_thread(process.wait)
        await asyncio.to_thread(self.mongo.start, port)

    async def kill_a_server(self):
        doomed = self.servers[0]
        self.killed.add(doomed.url)
        doomed.process.kill()
        self.servers[:] = [self.servers[1], await asyncio.to_thread(self._launch)]


@pytest.fixture(params=["mongodb", "redis"])
def cluster(request, launch, tmp_path):
    mongo = ReplicaSet(tmp_path, shutdownTimeoutMillisForSignaledShutdown=0)
    redis = RedisProcess(tmp_path) if request.param == "redis" else None
    started = Cluster(launch, mongo, redis)
    yield started
    for server in started.servers:
        server.stop()
    for store in filter(None, (mongo, redis)):
        store.stop()


async def run_through(cluster, http, *faults):
    """Run the workload for two new tenants, through `faults` in a seeded order. Returns their books."""
    async with connect(cluster.mongo.url) as database:
        operator = await new_operator(database, http, cluster.servers[0].url)
    tenants = [await operator.tenant_on(prepaid=True) for _ in range(2)]
    for tenant in tenants:
        await operator.grant(tenant, FIRST_GRANT)
    workload = Workload(SEED, operator, tenants, cluster.servers)
    async with workload.running():
        for fault in random.Random(SEED).sample(faults, len(faults)):
            await workload.until_more()
            await fault()
        await workload.until_more()
    assert workload.faults_seen
    url = cluster.servers[0].url
    for books in workload.books:
        await check_records(books, url)
    return operator.but(url=url), workload.books


async def check_records(books, url):
    stored = await books.admin.but(url=url).call("orders.list")
    by_reference = {each["reference"]: each for each in stored}
    assert len(by_reference) == len(stored)
    assert books.acknowledged.keys() <= by_reference.keys() <= books.sent
    assert all(record in (None, by_reference[name]) for name, record in books.acknowledged.items())
    numbers = sorted(each["number"] for each in stored if each["number"])
    assert numbers == list(range(1, len(numbers) + 1)) != []


async def spent_and_billed(operator, books):
    return books.granted - await operator.balance(books.admin), await operator.billed(books.admin)


async def test_records_credits_and_bills_reconcile(cluster, http):
    # While no server is killed, exactly the calls that got a result are paid for and billed.
    outages = cluster.pause_a_server, cluster.pause_mongodb, cluster.pause_redis
    operator, all_books = await run_through(cluster, http, *outages)
    for books in all_books:
        units = books.units_by_server.total()

        async def is_exact(books=books, units=units):
            return await spent_and_billed(operator, books) == (units, units)

        await eventually(is_exact, 20)

    # A killed server leaves its running calls charged, and its last totals unbilled.
    operator, all_books = await run_through(cluster, http, cluster.kill_a_server, cluster.restart_mongodb)
    for books in all_books:
        units = books.units_by_server.total()
        on_survivors = sum(n for url, n in books.units_by_server.items() if url not in cluster.killed)

        async def is_within_bounds(books=books, units=units, on_survivors=on_survivors):
            spent, billed = await spent_and_billed(operator, books)
            # A replay may be of a call that the killed server ran, and had not billed.
            least_billed = on_survivors - books.units_unanswered
            return units <= spent <= units + books.units_unanswered and least_billed <= billed <= spent

        await eventually(is_within_bounds, 20)
