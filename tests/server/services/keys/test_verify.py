async def verify(caller, key, **params):
    return await caller.call("apiKeys.verify", key=key.key, **params)


async def test_a_good_key_is_described_and_its_limits_are_spent(admin):
    owner = await admin.new_member()
    key = await admin.new_key(
        scopes=["invoices:read"], rateLimitMax=10, metadata={"plan": "pro"}, ownerId=owner
    )
    verdict = await verify(admin, key, scopes=["invoices:read"], cost=4)
    assert (
        verdict.items()
        >= {
            "valid": True,
            "keyId": key.id,
            "ownerId": owner,
            "scopes": ["invoices:read"],
            "metadata": {"plan": "pro"},
            "remaining": 6,
        }.items()
    )
    too_dear = await verify(admin, key, cost=7)
    assert (too_dear["valid"], too_dear["reason"], too_dear["remaining"]) == (False, "RATE_LIMIT_EXCEEDED", 6)
    assert (await verify(admin, key, scopes=["invoices:write"]))["reason"] == "SCOPE_MISSING"
    assert (await verify(admin, key, cost=0))["remaining"] == 6
    assert (await verify(admin, key, cost=6))["remaining"] == 0
    assert await key.outcome() == "RATE_LIMIT_EXCEEDED"


async def test_a_key_out_of_the_callers_sight_reads_like_a_wrong_one(admin, stranger):
    wrong = await verify(admin, admin.but(key="no such key"))
    assert (wrong["valid"], wrong["reason"]) == (False, "AUTH_INVALID_KEY")
    foreign, revoked = await stranger.new_key(rateLimitMax=1), await stranger.new_key()
    await stranger.call("apiKeys.revoke", id=revoked.id)
    tester = await admin.new_key(role="admin", scopes=["*"], environment="test")
    assert (
        await verify(admin, foreign) == await verify(admin, revoked) == await verify(tester, admin) == wrong
    )
    assert await verify(admin, admin.but(key="")) == wrong
    assert await foreign.outcome() == "OK"


async def test_the_address_and_the_keys_state_are_checked(admin):
    key = await admin.new_key(allowedIps=["203.0.113.0/24", "2001:db8::/32"])
    for ip, reason in [
        ("203.0.113.9", None),
        ("::ffff:203.0.113.9", None),
        ("2001:db8::1", None),
        ("198.51.100.1", "IP_NOT_ALLOWED"),
        (None, "IP_NOT_ALLOWED"),
    ]:
        assert (await verify(admin, key, ip=ip))["reason"] == reason
    await admin.call("apiKeys.revoke", id=key.id)
    assert (await verify(admin, key, ip="203.0.113.9"))["reason"] == "AUTH_KEY_REVOKED"


async def test_a_free_verification_still_shows_that_the_old_secret_is_in_use(admin):
    old = await admin.new_key()
    await admin.call("apiKeys.rotate", id=old.id)
    await verify(admin, old, cost=0)
    assert (await admin.call("apiKeys.get", id=old.id))["previousLastUsedAt"]


async def test_a_cost_that_can_never_fit_says_so(admin):
    response = await (await admin.new_key(rateLimitMax=2)).request("GET", "/auth/verify?cost=5")
    assert "never fits" in (await response.json())["error"]["message"]
