async def test_keys_are_searched_filtered_and_paged_on_the_server(admin, stranger, clock):
    await stranger.new_key(name="Billing (EU)")
    billing = await admin.new_key(name="Billing (EU)", environment="test")
    made = {}
    for state in ("rotating", "disabled", "expired", "revoked"):
        clock.shift(1)
        made[state] = (await admin.new_key(name=state)).id
    await admin.call("apiKeys.rotate", id=made["rotating"])
    await admin.call("apiKeys.update", id=made["disabled"], enabled=False)
    await admin.call("apiKeys.update", id=made["expired"], expiresAt="2001-01-01T00:00:00Z")
    await admin.call("apiKeys.revoke", id=made["revoked"])

    async def found(**filters):
        return [key["id"] for key in await admin.call("apiKeys.list", **filters)]

    for state, key_id in made.items():
        assert await found(state=state) == [key_id]
    assert set(await found(state="active")) == {admin.id, billing.id, made["rotating"]}
    for text in ("ing (eu", billing.record["start"], billing.id):
        assert await found(search=text) == [billing.id]
    assert await found(search=".*") == await found(search="revoked") == []
    assert await found(environment="test") == [billing.id]
    assert await found(newestFirst=True, after=made["expired"], limit=2) == [
        made["disabled"],
        made["rotating"],
    ]


async def test_a_rotated_secret_finds_its_key_however_it_is_pasted(admin, stranger):
    key = await admin.new_key()
    await admin.call("apiKeys.rotate", id=key.id, gracePeriodSeconds=0)
    for text in (key.record["start"], f" {key.record['start']}\n", key.key):
        assert [found["id"] for found in await admin.call("apiKeys.list", search=text)] == [key.id]
        assert (await stranger.call("apiKeys.search", search=text))["total"] == 0
