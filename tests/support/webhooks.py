"""A webhook receiver on loopback, and the fixtures of tests that use one."""

import asyncio
import contextlib
import json
from dataclasses import dataclass

import pytest
from aiohttp import web
from standardwebhooks import Webhook

from server.app import prepare_database
from server.events.endpoints import WEBHOOKS
from server.events.outbox import OUTBOX
from server.events.rechecks import RECHECKS
from server.jobs import runner
from server.services.webhooks import call_notices, sender
from server.services.webhooks import delivery_worker as worker
from server.services.webhooks.deliveries import DELIVERIES
from server.settings import Settings
from server.store.database import connect
from tests.support.waiting import eventually

LOOPBACK = {"webhook_allow_networks": "127.0.0.1/32"}


@dataclass
class Received:
    path: str
    headers: dict
    raw: bytes

    @property
    def body(self):
        return json.loads(self.raw)

    @property
    def id(self):
        return self.headers["webhook-id"]

    def verify(self, secret):
        return Webhook(secret).verify(self.raw, self.headers)


class Receiver:
    """Answers with `status` and `headers`, once `answering` is set."""

    def __init__(self):
        self.requests = []
        self.status = 204
        self.headers = {}
        self.answering = asyncio.Event()
        self.answering.set()

    async def handle(self, request):
        self.requests.append(Received(request.path_qs, dict(request.headers), await request.read()))
        await self.answering.wait()
        return web.Response(
            status=self.status, headers=self.headers, text="An internal page" * (self.status != 204)
        )

    async def subscribe(self, client, *events, **fields):
        return await client.call(
            "webhooks.create", **{"url": self.url, "events": list(events) or None, **fields}
        )

    async def wait_for(self, count=1):
        async def has_enough():
            return len(self.requests) >= count

        await eventually(has_enough)
        return self.requests

    @property
    def bodies(self):
        return [each.body for each in self.requests]

    @property
    def types(self):
        return sorted(body["type"] for body in self.bodies)


@pytest.fixture
async def new_receiver():
    async with contextlib.AsyncExitStack() as stack:

        async def start(ssl_context=None):
            receiver = Receiver()
            runner = web.ServerRunner(web.Server(receiver.handle), shutdown_timeout=0.1)
            await runner.setup()
            stack.push_async_callback(runner.cleanup)
            stack.callback(receiver.answering.set)
            await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=ssl_context).start()
            receiver.port = runner.addresses[0][1]
            receiver.url = f"{'https' if ssl_context else 'http'}://127.0.0.1:{receiver.port}/hook"
            return receiver

        yield start


@pytest.fixture
async def receiver(new_receiver):
    return await new_receiver()


@pytest.fixture(scope="session")
def mongo_url(mongo_url):
    """A database apart, since any server on a database delivers its events, and others allow no loopback."""
    url = mongo_url.replace("/tenantrpc?", "/webhooks?")

    async def prepare():
        async with connect(url) as database:
            await prepare_database(database, Settings())

    asyncio.run(prepare())
    return url


@pytest.fixture(autouse=True)
async def names(mongo_url, monkeypatch):
    """Starts with no endpoint and with short pauses. Only the names in this dict resolve."""
    async with connect(mongo_url) as database:
        await asyncio.gather(
            *(database[each].delete_many({}) for each in (WEBHOOKS, OUTBOX, DELIVERIES, RECHECKS))
        )
        await database["meta"].delete_one({"_id": "deadline_scan"})
    known = {}

    def look_up(host, port):
        if host not in known:
            raise OSError("no such name")
        return [(2, 1, 6, "", (address, port)) for address in known[host]]

    monkeypatch.setattr(sender, "look_up", look_up)
    for module, name in [
        (worker, "POLL_SECONDS"),
        (worker, "SECONDS_A_FAILURE"),
        (worker, "_GATHERING_SECONDS"),
        (runner, "_POLL_SECONDS_WITHOUT_APP_JOBS"),
        (call_notices, "_SEND_SECONDS"),
    ]:
        monkeypatch.setattr(module, name, 0.02)
    return known


async def deliveries(client, webhook, **filters):
    return (await client.call("webhooks.deliveries", id=webhook["id"], **{"limit": 1000, **filters}))["items"]


async def attempted(client, webhook, count=1):
    """The newest delivery, once it has had so many attempts."""

    async def newest():
        found = await deliveries(client, webhook)
        return found and len(found[0]["attempts"]) >= count and found[0]

    return await eventually(newest)


async def settled(server):
    """Returns once all that is stored has been sent."""
    database = server.runtime.database

    async def is_idle():
        for name, where in [(RECHECKS, {}), (OUTBOX, {}), (DELIVERIES, {"state": "pending"})]:
            if await database[name].find_one(where):
                return False
        return True

    await eventually(is_idle)
