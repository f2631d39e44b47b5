"""What is sent to whom, and what happens when a receiver or a server fails."""

import asyncio
import hashlib
import secrets
import signal
import ssl
from datetime import UTC, datetime
from urllib.parse import unquote, urlsplit

import bson
import pytest
import trustme

from server.audit import AUDIT
from server.auth.records import KeyRecord
from server.events.outbox import OUTBOX
from server.services.admin_transaction import command_transaction
from server.services.keys.lifecycle import insert_keys
from server.services.webhooks import deliveries as stored
from server.store.ids import new_id
from tests.support.api import set_suspended
from tests.support.proxy import Proxy
from tests.support.waiting import eventually, is_served
from tests.support.webhooks import LOOPBACK, attempted, deliveries, settled


async def import_keys(admin, count):
    hashes = [hashlib.sha256(secrets.token_bytes()).hexdigest() for _ in range(count)]
    await admin.call("apiKeys.import", keys=[{"name": "Imported", "hash": each} for each in hashes])


async def disabled(client):
    async def first():
        endpoint = (await client.call("webhooks.list"))[0]
        return not endpoint["enabled"] and endpoint

    return await eventually(first)


async def test_a_change_arrives_signed_with_its_audit_event_as_data(server, admin, stranger, receiver):
    webhook = await receiver.subscribe(admin)
    await stranger.new_key()
    key = await admin.new_key(name='Zoë "<b>"', metadata={"$a.b": 1}, environment="test")
    await settled(server)
    (request,) = receiver.requests
    (event,) = (await admin.call("audit.list", targetId=key.id))["items"]
    assert request.verify(webhook["secret"]) == {
        "type": "key.created",
        "timestamp": event["at"],
        "organizationId": admin.org,
        "data": event,
    }
    assert (request.id, request.headers["Content-Type"]) == (event["id"], "application/json")
    assert event["environment"] == "test" and key.key not in str(request)
    (delivery,) = await deliveries(admin, webhook)
    assert (delivery["state"], delivery["body"], delivery["nextAttemptAt"]) == (
        "succeeded",
        request.body,
        None,
    )
    assert [each["status"] for each in delivery["attempts"]] == [204]


async def test_a_leak_arrives_over_https_and_without_its_secret(admin, new_receiver, monkeypatch):
    authority = trustme.CA()
    trusting, serving = ssl.create_default_context(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").configure_cert(serving)
    # aiohttp read SSL_CERT_FILE when it was imported.
    monkeypatch.setattr("aiohttp.connector._SSL_CONTEXT_VERIFIED", trusting)
    receiver = await new_receiver(serving)
    webhook, key = await receiver.subscribe(admin, "key.leaked"), await admin.new_key()
    await admin.but(key=None, org=None).call("apiKeys.reportLeak", key=key.key)
    (request,) = await receiver.wait_for()
    assert request.verify(webhook["secret"])["data"]["targetId"] == key.id
    assert key.key not in str(request)


async def test_each_endpoint_gets_what_it_asked_for_and_may_see(server, admin, operator, new_receiver):
    everything, keys, revoked, operators = [await new_receiver() for _ in range(4)]
    await keys.subscribe(admin, "key.*")
    await revoked.subscribe(admin, "key.revoked", "member.removed")
    await everything.subscribe(admin)
    await operators.subscribe(operator)
    await admin.call("apiKeys.revoke", id=(await admin.new_key()).id)
    await operator.call("orgs.update", id=admin.org, metadata={"risk": "high"})
    await operator.new_plan()
    # As the command line does it, outside any server.
    await set_suspended(server.runtime.database, admin.org, True)
    await settled(server)
    assert revoked.types == ["key.revoked"]
    assert keys.types == ["key.created", "key.revoked"]
    assert everything.types == [*keys.types, "organization.suspended"]
    assert operators.types == sorted([*everything.types, "organization.annotated", "plan.created"])
    assert {body["organizationId"] for body in operators.bodies if body["type"] == "plan.created"} == {None}


async def test_a_change_that_fails_sends_nothing_and_one_with_no_listener_stores_nothing(
    server, admin, stranger, receiver
):
    database = server.runtime.database
    await receiver.subscribe(admin)

    async def work(change):
        change.record("organization.updated", change.organization)
        await change.write_events()
        raise LookupError(await change.collection(OUTBOX).count())

    for client, queued in [(admin, "1"), (stranger, "0")]:
        with pytest.raises(LookupError, match=queued):
            await command_transaction(database, client.org, work)
    await settled(server)
    assert not receiver.requests


async def test_many_events_for_many_endpoints_add_little_to_their_transaction(server, admin, receiver):
    for _ in range(10):
        await receiver.subscribe(admin, "key.imported")

    async def work(change):
        await insert_keys(change, keys, "key.imported")
        sizes = [
            sum(len(bson.encode(row)) for row in await change.collection(name).find())
            for name in (OUTBOX, AUDIT)
        ]
        raise LookupError(*sizes)

    fields = {"organization_id": admin.org, "name": "Imported", "role": "member", "environment": "live"}
    keys = [KeyRecord(id=new_id("key"), lookup=secrets.token_hex(), scopes=[], **fields) for _ in range(500)]
    with pytest.raises(LookupError) as undone:
        await command_transaction(server.runtime.database, admin.org, work)
    queued, audited = undone.value.args
    assert 0 < queued < audited / 10


async def test_retries_back_off_with_one_id_and_end_by_disabling_the_endpoint(admin, receiver, clock):
    receiver.status = 500
    webhook = await receiver.subscribe(admin, "key.created")
    await admin.new_key()
    hours = [0.5, 2, 5, 10, 14, 20, 24]
    for count, seconds in enumerate([5, 300, *(each * 3600 for each in hours)], 1):
        delivery = await attempted(admin, webhook, count)
        receiver.requests[-1].verify(webhook["secret"])
        wait = datetime.fromisoformat(delivery["nextAttemptAt"]) - datetime.now(UTC)
        assert seconds <= wait.total_seconds() <= seconds * 1.1
        assert len(receiver.requests) == count
        clock.shift(wait.total_seconds() + 1)
    delivery = await attempted(admin, webhook, 10)
    assert (delivery["state"], delivery["attempts"][-1]["error"]) == ("failed", "The receiver answered 500.")
    assert len({(each.id, each.raw) for each in receiver.requests}) == 1
    assert "An internal page" not in str(delivery)
    assert (await disabled(admin))["disabledReason"] == "failing"


async def test_one_event_that_always_fails_does_not_disable_a_working_endpoint(
    server, admin, receiver, clock, monkeypatch
):
    monkeypatch.setattr(stored, "RETRY_SECONDS", (5,))
    receiver.status = 500
    webhook = await receiver.subscribe(admin, "key.created")
    await admin.new_key()
    await attempted(admin, webhook)
    clock.shift(1)
    receiver.status = 200
    await admin.call("webhooks.test", id=webhook["id"])
    await attempted(admin, webhook)
    receiver.status = 500
    clock.shift(10)
    await settled(server)
    receiver.status = 200
    await admin.new_key()
    await settled(server)
    (listed,) = await admin.call("webhooks.list")
    assert (listed["enabled"], listed["failed"], listed["lastAttempt"]["status"]) == (True, 1, 200)


async def test_retry_after_is_heeded(admin, receiver, clock):
    receiver.status, receiver.headers = 429, {"Retry-After": "120"}
    webhook = await receiver.subscribe(admin)
    await admin.new_key()
    wait = datetime.fromisoformat((await attempted(admin, webhook))["nextAttemptAt"]) - datetime.now(UTC)
    assert 120 <= wait.total_seconds() <= 132


async def test_410_disables_and_what_failed_can_be_sent_again(server, admin, receiver, new_receiver, clock):
    receiver.status = 500
    webhook, other = await receiver.subscribe(admin, "key.created"), await new_receiver()
    clock.shift(1)
    await other.subscribe(admin, "webhook.disabled")
    await admin.new_key()
    await attempted(admin, webhook)
    clock.shift(1)
    receiver.status = 410
    await admin.new_key()
    assert (await disabled(admin))["disabledReason"] == "gone"
    assert (await other.wait_for())[0].body["data"]["targetId"] == webhook["id"]
    await admin.new_key()
    clock.shift(10)
    await settled(server)
    failed = await deliveries(admin, webhook, state="failed")
    assert len(receiver.requests) == len(failed) == len(await deliveries(admin, webhook)) == 2

    receiver.status = 200
    assert await admin.call("webhooks.redeliver", id=webhook["id"], deliveryId=failed[0]["id"]) == {
        "queued": 1
    }
    await settled(server)
    assert (await admin.call("webhooks.update", id=webhook["id"], enabled=True))["disabledReason"] is None
    assert await admin.call("webhooks.redeliver", id=webhook["id"]) == {"queued": 1}
    await settled(server)
    assert [each.id for each in receiver.requests[2:]] == [each["eventId"] for each in failed]
    assert not await deliveries(admin, webhook, state="failed")


async def test_what_waits_for_a_retry_is_sent_on_request_and_fails_with_its_endpoint(admin, receiver):
    receiver.status, receiver.headers = 503, {"Retry-After": "3600"}
    webhook = await receiver.subscribe(admin, "key.created")
    await admin.new_key()
    await attempted(admin, webhook)
    assert await admin.call("webhooks.redeliver", id=webhook["id"]) == {"queued": 0}
    assert await admin.call("webhooks.redeliver", id=webhook["id"], includePending=True) == {"queued": 1}
    assert (await attempted(admin, webhook, 2))["state"] == "pending"

    await admin.call("webhooks.update", id=webhook["id"], enabled=False)
    assert [each["state"] for each in await deliveries(admin, webhook)] == ["failed"]
    await admin.call("webhooks.redeliver", id=webhook["id"])
    assert (await attempted(admin, webhook, 4))["state"] == "failed"

    # An attempt that is under way when the endpoint is disabled may still succeed.
    receiver.status = 200
    receiver.answering.clear()
    await admin.call("webhooks.redeliver", id=webhook["id"])
    await receiver.wait_for(4)
    await admin.call("webhooks.update", id=webhook["id"], enabled=False)
    receiver.answering.set()
    await eventually(lambda: deliveries(admin, webhook, state="succeeded"))


async def test_a_stuck_receiver_holds_four_slots_and_delays_nobody(admin, stranger, operator, new_receiver):
    stuck, sibling, neighbour = [await new_receiver() for _ in range(3)]
    stuck.answering.clear()
    await stuck.subscribe(admin, "key.imported")
    await sibling.subscribe(admin, "key.created")
    await neighbour.subscribe(stranger)
    await import_keys(admin, 50)
    await stuck.wait_for(4)
    await admin.new_key()
    await stranger.new_key()
    await sibling.wait_for()
    await neighbour.wait_for()
    assert len(stuck.requests) == 4
    assert (await admin.call("webhooks.list"))[0]["lastAttempt"] is None


async def test_a_flood_drops_only_its_own_oldest_events(
    server, admin, stranger, operator, receiver, monkeypatch
):
    monkeypatch.setattr(stored, "QUEUE_SLOTS", {"pending": 20, "failed": 20, "succeeded": 5})
    receiver.answering.clear()
    webhook = await receiver.subscribe(operator, "key.*")
    await stranger.new_key()
    await import_keys(admin, 60)

    async def has_dropped():
        (listed,) = await operator.call("webhooks.list")
        return listed["dropped"] and listed

    listed = await eventually(has_dropped)
    assert (listed["dropped"], listed["pending"]) == (40, 21)
    assert (await deliveries(operator, webhook))[-1]["body"]["organizationId"] == stranger.org
    receiver.answering.set()
    await settled(server)
    await admin.new_key()
    await settled(server)
    assert len(await deliveries(operator, webhook)) <= 7


async def test_two_servers_send_each_event_once(server, serve, mongo_url, admin, receiver):
    await serve(**LOOPBACK, mongo_url=mongo_url)
    await receiver.subscribe(admin, "key.imported")
    await import_keys(admin, 100)
    await settled(server)
    assert len(receiver.requests) == len({each.id for each in receiver.requests}) == 100


async def test_a_server_that_stops_hands_over_its_attempt_at_once(server, serve, admin, receiver, clock):
    receiver.answering.clear()
    await receiver.subscribe(admin)
    await admin.new_key()
    await receiver.wait_for()
    await server.stop()
    await serve(**LOOPBACK)
    first, second = await receiver.wait_for(2)
    assert first.id == second.id


@pytest.mark.slow("fault")
async def test_what_a_killed_server_had_queued_or_begun_is_sent_by_the_next(
    server, serve, admin, launch, mongo_url, receiver, monkeypatch
):
    await server.stop()
    process = launch("--mongo-url", mongo_url, "--webhook-allow-networks", "127.0.0.1/32")
    admin = admin.but(url=process.url)
    receiver.answering.clear()
    await receiver.subscribe(admin)
    begun = await admin.new_key()
    await receiver.wait_for()
    queued = await admin.new_key()
    process.process.send_signal(signal.SIGKILL)
    await asyncio.to_thread(process.process.wait)

    receiver.answering.set()
    monkeypatch.setattr(
        stored, "now", lambda: datetime.fromtimestamp(datetime.now(UTC).timestamp() + 31, UTC)
    )
    await settled(await serve(**LOOPBACK))
    targets = [body["data"]["targetId"] for body in receiver.bodies]
    assert targets.count(begun.id) == 2 and queued.id in targets
    assert len({each.id for each in receiver.requests}) == 2


async def test_an_outage_loses_nothing(server, serve, admin, mongo_url, receiver, clock):
    await server.stop()
    async with Proxy(socket := unquote(urlsplit(mongo_url).netloc)) as link:
        url = f"mongodb://127.0.0.1:{link.port}/webhooks?directConnection=true"
        server = await serve(**LOOPBACK, mongo_url=url)
        admin = admin.but(url=server.url)
        receiver.status = 500
        receiver.answering.clear()
        webhook = await receiver.subscribe(admin, "key.created")
        await admin.new_key()
        await receiver.wait_for()

        link.target = f"{socket}.absent"
        for writer in link._writers:
            writer.close()
        receiver.answering.set()

        async def is_refused():
            return await admin.outcome() == "STORE_UNAVAILABLE"

        await eventually(is_refused)
        link.target, receiver.status = socket, 200

        async def is_sent_again():
            clock.shift(1)
            return len(receiver.requests) > 1

        await eventually(is_sent_again)
        await settled(server)
        await eventually(lambda: is_served(admin))
        assert [each["state"] for each in await deliveries(admin, webhook)] == ["succeeded"]
        await server.stop()


async def test_a_redelivery_asked_for_just_after_a_410_is_sent(server, admin, receiver, monkeypatch):
    async def disable_then_redeliver(*arguments, **options):
        has_disabled = await command_transaction(*arguments, **options)
        receiver.status = 200
        await admin.call("webhooks.redeliver", id=webhook["id"], includePending=True)
        return has_disabled

    monkeypatch.setattr("server.services.webhooks.endpoints.command_transaction", disable_then_redeliver)
    receiver.status = 410
    webhook = await receiver.subscribe(admin, "key.created")
    await admin.new_key()
    await eventually(lambda: deliveries(admin, webhook, state="succeeded"))
