from datetime import UTC, datetime

from tests.support.api import rpc


async def events(client, **params):
    return (await client.call("audit.list", **params))["items"]


async def test_an_event_says_who_what_when_from_where_and_which_fields(admin):
    key = await admin.new_key(name="before", metadata={"$a.b": 1})
    response = await admin.post(rpc("apiKeys.update", {"id": key.id, "name": "after", "metadata": None}))
    (event,) = await events(admin, action="key.updated")
    assert event == {
        "id": event["id"],
        "at": event["at"],
        "action": "key.updated",
        "actor": {"type": "key", "id": admin.id, "name": "Admin key"},
        "targetId": key.id,
        "targetName": "after",
        "environment": "live",
        "changes": {
            "name": {"before": "before", "after": "after"},
            "metadata": {"before": {"$a.b": 1}, "after": {}},
        },
        "ip": "127.0.0.1",
        "requestId": response.headers["X-Request-ID"],
        "reason": None,
        "count": 1,
    }
    assert event["at"] >= key.record["createdAt"]


async def test_every_change_is_recorded_and_no_secret_is(admin):
    key, member = await admin.new_key(), await admin.new_member()
    rotated = await admin.call("apiKeys.rotate", id=key.id)
    for method in ("finishRotation", "resetLimits", "revoke"):
        await admin.call(f"apiKeys.{method}", id=key.id)
    await admin.call("apiKeys.import", keys=[{"name": "old", "hash": "ab" * 32}])
    await admin.call("members.update", id=member, role="partner")
    await admin.call("members.remove", id=member)
    await admin.call("organization.update", maxKeys=7)
    log = await events(admin)
    assert [event["action"] for event in reversed(log)] == [
        *("organization.created", "key.created", "key.created", "member.created", "key.rotated"),
        *("key.rotationFinished", "key.limitsReset", "key.revoked", "key.imported", "member.updated"),
        *("member.removed", "organization.updated"),
    ]
    assert log[0]["changes"] == {"maxKeys": {"before": 10_000, "after": 7}}
    assert not [secret for secret in (key.key, rotated["key"], "argon2", "ab" * 8) if secret in str(log)]


async def test_a_change_whose_event_cannot_be_written_does_not_happen(serve, empty_mongo_url):
    server = await serve(mongo_url=empty_mongo_url)
    admin = await server.new_organization()
    key = await admin.new_key()
    await server.runtime.database.handle.command(
        "collMod", "audit", validator={"action": {"$ne": "key.revoked"}}
    )
    assert await admin.outcome("apiKeys.revoke", id=key.id) == "STORE_UNAVAILABLE"
    assert (await admin.call("apiKeys.get", id=key.id))["revokedAt"] is None


async def test_refusals_of_a_known_key_are_one_event_with_a_count(admin, clock):
    key = await admin.new_key(rateLimitMax=1)
    for _ in range(2):
        for _ in range(10):
            await key.outcome()
        refusals = await events(admin, action="key.refused")
    assert [(each["targetId"], each["reason"], each["count"], each["ip"]) for each in refusals] == [
        (key.id, "RATE_LIMIT_EXCEEDED", 19, "127.0.0.1")
    ]


async def test_filters_stay_within_the_organization(admin, stranger, clock):
    early = await admin.new_key(role="admin", scopes=["*"])
    clock.shift(10)
    between = datetime.now(UTC).isoformat()
    late = await early.new_key()
    assert [event["targetId"] for event in await events(admin, since=between)] == [late.id]
    assert late.id not in [event["targetId"] for event in await events(admin, until=between)]
    assert [event["targetId"] for event in await events(admin, actorId=early.id)] == [late.id]
    assert [event["action"] for event in await events(admin, targetId=early.id)] == ["key.created"]
    assert await events(stranger, targetId=early.id) == await events(stranger, actorId=early.id) == []
