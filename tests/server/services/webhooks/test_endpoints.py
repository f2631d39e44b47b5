"""Managing endpoints: who may, what is refused, and where a secret never shows."""

import logging
import re
from datetime import timedelta

import pytest
from standardwebhooks import WebhookVerificationError

from schemas.event_types import EVENT_TYPES
from server.services.webhooks.deliveries import DELIVERIES
from tenantrpc.loader.registry import load_procedures
from tests.support.people import join
from tests.support.processes import ROOT
from tests.support.waiting import eventually
from tests.support.webhooks import attempted, deliveries, settled


async def test_every_procedure_needs_both_scopes_and_a_live_admin(admin, receiver):
    webhook = await receiver.subscribe(admin, "webhook.test")
    lacking = [
        await admin.new_key(role="admin", scopes=["org:write"]),
        await admin.new_key(role="admin", scopes=["audit:read"]),
        await admin.new_key(role="admin", scopes=["*"], environment="test"),
        await join(admin, "partner"),
    ]
    params = {"create": {"url": receiver.url}, "list": {}, "eventTypes": {}}
    both = await admin.new_key(role="admin", scopes=["org:write", "audit:read"])
    names = [name for name in load_procedures() if name.startswith("webhooks.")]
    for name in sorted(names, key=lambda name: name == "webhooks.delete"):
        given = params.get(name.partition(".")[2], {"id": webhook["id"]})
        assert [await each.outcome(name, **given) for each in lacking] == ["SCOPE_MISSING"] * 4, name
        assert await both.outcome(name, **given) == "OK", name


async def test_a_session_proves_itself_before_it_points_events_anywhere(admin, receiver, clock):
    person = await join(admin)
    webhook = await receiver.subscribe(person, "key.revoked")
    clock.shift(301)
    assert await person.outcome("webhooks.create", url=receiver.url) == "STEP_UP_REQUIRED"
    assert (
        await person.outcome("webhooks.update", id=webhook["id"], url=receiver.url + "2")
        == "STEP_UP_REQUIRED"
    )
    assert await person.outcome("webhooks.rotateSecret", id=webhook["id"]) == "STEP_UP_REQUIRED"
    assert await person.outcome("webhooks.update", id=webhook["id"], enabled=False) == "OK"


async def test_tenants_and_the_operator_cannot_reach_each_others_endpoints(admin, operator, receiver):
    tenants, operators = [await receiver.subscribe(each, "key.revoked") for each in (admin, operator)]
    assert await admin.outcome("webhooks.deliveries", id=operators["id"]) == "NOT_FOUND"
    assert await operator.outcome("webhooks.delete", id=tenants["id"]) == "NOT_FOUND"
    for client, own in [(admin, tenants), (operator.acting_in(admin), tenants), (operator, operators)]:
        assert [each["id"] for each in await client.call("webhooks.list")] == [own["id"]]


async def test_no_secret_and_no_part_of_a_url_past_its_origin_is_recorded(
    server, admin, operator, receiver, new_receiver, caplog
):
    caplog.set_level(logging.DEBUG, "server")
    listener = await new_receiver()
    await listener.subscribe(operator)
    receiver.status = 500
    origin = f"http://127.0.0.1:{receiver.port}"
    url = f"http://ann:hunter2@127.0.0.1:{receiver.port}/pathtoken?t=querytoken"
    webhook = await receiver.subscribe(admin, "webhook.test", url=url)
    shown = f"http://***@127.0.0.1:{receiver.port}/pathtoken?t=querytoken"
    assert webhook["url"] == shown
    await admin.call("webhooks.update", id=webhook["id"], url=shown, description="The same URL")
    refusal = await admin.refused("webhooks.update", id=webhook["id"], url=shown + "2")
    assert "user and password again" in refusal.message
    rotated = await admin.call("webhooks.rotateSecret", id=webhook["id"])
    await admin.call("webhooks.test", id=webhook["id"])
    delivery = await attempted(admin, webhook)
    assert receiver.requests[0].headers["Authorization"] == "Basic YW5uOmh1bnRlcjI="
    assert receiver.requests[0].path == "/pathtoken?t=querytoken"
    await admin.call("webhooks.update", id=webhook["id"], url=url + "2")
    await listener.wait_for(4)

    audit = await admin.call("audit.list", targetId=webhook["id"])
    assert audit["items"][0]["changes"] == {"urlChanged": {"before": None, "after": True}}
    export = await (await operator.request("GET", f"/operator/export/{admin.org}")).text()
    assert '"type":"webhook"' in export and origin in export
    bad = await admin.refused("webhooks.create", url=url.replace("127.0.0.1", "10.0.0.1"))
    recorded = str([audit, export, delivery, listener.bodies, caplog.text, bad.message, bad.data])
    secrets = [webhook["secret"][6:], rotated["secret"][6:], "hunter2"]
    assert not [each for each in (*secrets, "pathtoken", "querytoken") if each in recorded]
    assert not [each for each in secrets if each in str(await admin.call("webhooks.list"))]


async def test_both_secrets_sign_until_the_grace_ends(admin, receiver, clock):
    old = await receiver.subscribe(admin, "webhook.test")
    new = await admin.call("webhooks.rotateSecret", id=old["id"], graceSeconds=60)
    assert new["previousSecretExpiresAt"]
    await admin.call("webhooks.test", id=old["id"])
    (during,) = await receiver.wait_for()
    assert during.verify(old["secret"]) == during.verify(new["secret"])
    await attempted(admin, old)

    clock.shift(timedelta(seconds=61))
    await admin.call("webhooks.test", id=old["id"])
    after = (await receiver.wait_for(2))[1]
    after.verify(new["secret"])
    with pytest.raises(WebhookVerificationError):
        after.verify(old["secret"])
    assert (await admin.call("webhooks.list"))[0]["previousSecretExpiresAt"] is None

    newest = await admin.call("webhooks.rotateSecret", id=old["id"], graceSeconds=0)
    await admin.call("webhooks.test", id=old["id"])
    last = (await receiver.wait_for(3))[2]
    last.verify(newest["secret"])
    with pytest.raises(WebhookVerificationError):
        last.verify(new["secret"])


async def test_a_filter_that_would_match_nothing_is_refused(admin, operator, receiver):
    async def refusal(*events):
        return await admin.refused("webhooks.create", url=receiver.url, events=events)

    misspelt = await refusal("key.*", "key.revokd")
    assert misspelt.paths == [["events", 1]] and "Did you mean key.revoked?" in misspelt.message
    for events in [(), ("keys.*",), ("key*",), ("plan.created",), ("",)]:
        assert (await refusal(*events)).reason == "INVALID_INPUT", events
    assert (await receiver.subscribe(operator, "plan.created"))["events"] == ["plan.created"]


def test_every_audit_action_in_the_source_is_a_listed_type():
    prefixes = "|".join({name.partition(".")[0] for name in EVENT_TYPES})
    source = "".join(path.read_text() for path in ROOT.glob("server/**/*.py"))
    actions = set(re.findall(rf'"((?:{prefixes})\.[a-z][A-Za-z]+)"', source))
    assert actions - {"organization.get", "organization.allowance"} <= set(EVENT_TYPES)
    assert "key.revoked" in actions


async def test_endpoints_and_requested_deliveries_are_capped(admin, stranger, receiver, clock):
    webhooks = [await receiver.subscribe(admin, "key.revoked") for _ in range(10)]
    assert await admin.outcome("webhooks.create", url=receiver.url) == "WEBHOOK_LIMIT_REACHED"
    for webhook in webhooks * 3:
        await admin.call("webhooks.test", id=webhook["id"])
    assert await admin.outcome("webhooks.test", id=webhooks[0]["id"]) == "RATE_LIMIT_EXCEEDED"
    assert await admin.outcome("webhooks.redeliver", id=webhooks[0]["id"]) == "RATE_LIMIT_EXCEEDED"
    await stranger.call("webhooks.test", id=(await receiver.subscribe(stranger))["id"])


async def test_deleting_an_endpoint_ends_its_retries_and_removes_its_log(server, admin, receiver, clock):
    receiver.status = 500
    webhook = await receiver.subscribe(admin)
    await admin.new_key()
    await attempted(admin, webhook)
    await admin.call("webhooks.delete", id=webhook["id"])
    clock.shift(10)
    await settled(server)
    assert len(receiver.requests) == 1
    assert not await server.runtime.database[DELIVERIES].find_one({"webhook_id": webhook["id"]})


async def test_a_deleted_organization_leaves_only_its_deletion_in_the_operators_log(
    server, operator, receiver, new_receiver
):
    webhook = await receiver.subscribe(operator, "organization.*")
    tenant, own = await operator.new_tenant(), await new_receiver()
    await own.subscribe(tenant)
    await settled(server)
    await operator.call("orgs.delete", id=tenant.org)
    deleted = (await receiver.wait_for(2))[1].body
    assert (deleted["type"], deleted["organizationId"]) == ("organization.deleted", tenant.org)

    async def is_purged():
        return [each["type"] for each in await deliveries(operator, webhook)] == ["organization.deleted"]

    await eventually(is_purged)
    assert not own.requests
