import asyncio
import hashlib
import json
import math
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from http.client import IncompleteRead
from typing import Any
from urllib.request import Request, urlopen

import pytest
from pydantic import BaseModel

from server.records.collection import AppCollection
from server.records.store import AppStore
from server.services.operator import keys as operator_keys
from server.services.operator.holdings import HOLDINGS
from server.services.statements.closing import CLOSING
from tests.support.people import join
from tests.support.tenants import NOTE, RELEASE, add_records, documents, ids_of, read_export
from tests.support.waiting import eventually

SECRET_FIELDS = (
    "hash previous_hash dropped_hash rotation_idempotency_key token_hash password_hash totp_secret "
    "idempotency_key"
)


async def fetch(client, organization_id):
    return await client.request("GET", f"/operator/export/{organization_id}")


async def exported(operator, tenant):
    response = await fetch(operator, tenant.org)
    assert (response.status, response.content_type) == (200, "application/x-ndjson")
    return read_export(await response.read())


async def test_an_export_has_every_row_of_the_tenant_and_none_of_a_neighbours(filled, clock):
    admin, database = filled.admin, filled.database
    clock.shift(timedelta(days=31))
    await filled.server.runtime.jobs.wake(CLOSING)
    await eventually(lambda: database["statements"].find_one({"organization_id": admin.org}))
    await admin.call("webhooks.create", url="https://example.com/", events=["key.revoked"])
    own_keys = await admin.call("apiKeys.list", includeRevoked=True)
    # Otherwise the counts of those calls could be written between the export and the comparison.
    await filled.server.runtime.usage.flush(admin.org)
    await filled.server.runtime.billing.flush()
    found = await exported(filled.operator, admin)

    assert set(found) == {holding.line for holding in HOLDINGS if holding.line}
    for holding in HOLDINGS:
        where = {"organization_id": admin.org, "operator_only": None}
        if holding.line and (stored := await database[holding.collection].count_documents(where)):
            assert len(found[holding.line]) == stored, holding.line
    for kind in ("key", "record"):
        assert {row["environment"] for row in found[kind]} == {"live", "test"}
    assert not [each for each in await ids_of(database, filled.neighbour.org) if each in str(found)]

    # A key reads as it does in the API.
    usage = {row["id"]: row for row in found["keyUsage"]}
    for shown, key in zip(own_keys, found["key"], strict=True):
        for field in key.keys() - {"previousExpiresAt", "rotatedAt"}:
            assert key[field] == shown[field], field
        if key["id"] != admin.id:
            assert usage.get(key["id"], {}).get("totalRequests", 0) == shown["totalRequests"]
    assert found["organization"][0]["creditsGranted"] == 100
    spent = 100 - await filled.operator.balance(admin)
    assert {"holderId": admin.org, "limit": "credits", "used": spent, "resetAt": None} in found["spending"]
    call = {"environment": "live", "procedure": "parcels.list", "count": 1, "refused": 0, "units": 1}
    assert call in found["billing"][0]["calls"]


async def test_an_export_has_no_secret_and_none_of_the_operators_notes(filled):
    await filled.admin.call("apiKeys.rotate", id=(await filled.admin.new_key()).id, gracePeriodSeconds=0)
    admin, database = filled.admin, filled.database
    digest = hashlib.sha256(b"an imported key").hexdigest()
    await admin.call("apiKeys.import", keys=[{"name": "Imported", "hash": digest}])
    await admin.call("apiKeys.rotate", id=(await admin.new_key()).id, idempotencyKey="rotation-of-monday")
    await database["organizations"].update_one({"_id": admin.org}, {"$set": {"external_id": "customer-1042"}})
    for name in await database.handle.list_collection_names():
        await database[name].update_many({}, {"$set": {"next_years_field": "next year's secret"}})

    text = await (await fetch(filled.operator, admin.org)).text()
    rows = [row for _, row in await documents(database)]
    stored = [{row[field] for row in rows if row.get(field)} for field in SECRET_FIELDS.split()]
    assert all(stored)
    imported = {each.partition(":")[2] for row in rows for each in row.get("lookups", ()) if ":" in each}
    assert digest[:16] in imported
    hidden = {*imported, NOTE, "customer-1042", "next year", "organization.annotated", "Test operator"}
    assert not [secret for secret in hidden.union(*stored) if secret in text]
    assert RELEASE.manifest["member"]["email"] in text


async def test_an_apps_values_keep_their_names_and_types(server, operator, admin):
    class Anything(BaseModel):
        id: str
        snake_case: Any

    moment = datetime(2030, 1, 31, 9, 0, 0, 123000, UTC)
    value = {
        "$a.b%24": [Decimal("1.10"), b"\xff\x00", moment, -math.inf],
        "plain": [2**63 - 1, 1.0, "1.10\n"],
    }
    things = AppCollection(AppStore(server.runtime.app_storage, admin.org, "test"), "things", Anything)
    stored = await things.insert({"snake_case": value})
    texts = ["1.10", "/wA=", "2030-01-31T09:00:00.123Z", "-Infinity"]
    assert (await exported(operator, admin))["record"] == [
        {
            "id": stored.id,
            "environment": "test",
            "collection": "things",
            "fields": {"snake_case": value | {"$a.b%24": texts}},
            "types": [
                {"path": ["snake_case", "$a.b%24", index], "type": kind}
                for index, kind in enumerate(["decimal", "bytes", "time", "float"])
            ],
        }
    ]


async def test_only_an_operator_exports_and_the_tenant_can_see_that_it_did(operator, admin):
    async def refusal(client, organization_id=admin.org):
        response = await fetch(client, organization_id)
        return response.status, (await response.json())["error"]["data"]["reason"]

    for client in (admin, admin.but(org=None)):
        assert await refusal(client) == (401, "AUTH_INVALID_KEY")
    for client in (await join(admin), admin.but(key=None)):
        assert await refusal(client) == (401, "AUTH_MISSING_KEY")
    for wrong in ("org_unknown", "operator"):
        assert await refusal(operator, wrong) == (404, "NOT_FOUND")
    for wrong in ("x" * 200, "%00"):
        assert await refusal(operator, wrong) == (400, "INVALID_INPUT")
    assert (await admin.call("audit.list", action="organization.exported"))["items"] == []

    await operator.call("orgs.update", id=admin.org, suspended=True)
    assert (await exported(operator, admin))["organization"][0]["suspended"]
    await operator.call("orgs.update", id=admin.org, suspended=False)
    [event] = (await admin.call("audit.list", action="organization.exported"))["items"]
    assert event["actor"] == {"type": "operator", "id": operator.id, "name": "Operator"}


@pytest.mark.parametrize("reason", ["AUTH_KEY_REVOKED", "NOT_FOUND", "OVERLOADED"])
async def test_an_export_that_is_cut_short_says_why_and_fails_over_http(serve, cleared_mongo_url, reason):
    server = await serve(mongo_url=cleared_mongo_url)
    database, operator, admin = (
        server.runtime.database,
        await server.new_operator(),
        await server.new_organization(),
    )
    # More than the sockets hold, so the export waits for its reader.
    await add_records(database, admin.org, 300, text="x" * 100_000)
    # Not aiohttp's client, which drops what it has buffered when the body breaks off.
    request = Request(f"{server.url}/operator/export/{admin.org}", headers={"X-API-Key": operator.key})
    response = await asyncio.to_thread(urlopen, request)
    if reason == "AUTH_KEY_REVOKED":
        await operator_keys.revoke(database, operator.id)
    elif reason == "NOT_FOUND":
        await operator.call("orgs.delete", id=admin.org)
    else:
        server.runtime.stopping.set()

    with response, pytest.raises(IncompleteRead) as cut_short:
        await asyncio.to_thread(response.read)
    body = cut_short.value.partial
    last = json.loads(body.splitlines()[-1])
    assert (last["type"], last["data"]["data"]["reason"]) == ("error", reason)
    assert reason == "NOT_FOUND" or body.count(b"\n") < 300
