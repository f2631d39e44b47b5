async def test_settings_have_the_documented_defaults(admin):
    settings = await admin.call("organization.get")
    assert settings == {
        "id": admin.org,
        "name": "Test organization",
        "keyPrefix": "trk",
        "maxKeysPerOwner": 5,
        "maxKeysPerPersona": 5,
        "maxKeys": 10_000,
        "keysMayManageKeys": True,
        "requireOrganizationHeader": True,
        "revealAuthReasons": True,
        "monthlyMessageLimit": None,
        "createdAt": settings["createdAt"],
        "requireSecondFactor": False,
        "maxKeyLifetimeDays": None,
        "maxSecretAgeDays": None,
        "disableUnusedAfterDays": None,
    }


async def test_a_new_prefix_is_for_new_secrets_and_old_ones_keep_working(admin):
    await admin.call("organization.update", keyPrefix="acme")
    key = await admin.new_key()
    assert key.key.startswith("acme_member_live_")
    assert await key.outcome() == "OK"
    assert await admin.outcome("organization.update", keyPrefix="a_b") == "INVALID_INPUT"


async def test_without_the_header_rule_the_key_names_the_organization(admin, stranger):
    await admin.call("organization.update", requireOrganizationHeader=False)
    assert (await admin.call("auth.whoami", headers={"X-Organization-ID": None}))[
        "organizationId"
    ] == admin.org
    assert await admin.but(org=stranger.org).outcome() == "ORG_MISMATCH"


async def test_hidden_reasons_read_like_a_wrong_key_but_reach_the_audit_log(admin):
    await admin.call("organization.update", revealAuthReasons=False)
    revoked, disabled, expired = [await admin.new_key() for _ in range(3)]
    await admin.call("apiKeys.revoke", id=revoked.id)
    await admin.call("apiKeys.update", id=disabled.id, enabled=False)
    await admin.call("apiKeys.update", id=expired.id, expiresAt="2001-01-01T00:00:00Z")
    errors = [
        await key.refused("auth.whoami") for key in (revoked, disabled, expired, admin.but(key="wrong"))
    ]
    assert len({(error.reason, error.message, tuple(error.headers)) for error in errors}) == 1
    reasons = {event["reason"] for event in (await admin.call("audit.list", action="key.refused"))["items"]}
    assert reasons == {"AUTH_KEY_REVOKED", "AUTH_KEY_DISABLED", "AUTH_KEY_EXPIRED"}


async def test_keys_can_be_shut_out_of_key_management(server, admin):
    await admin.call("organization.update", keysMayManageKeys=False)
    outcomes = {
        name: await admin.outcome(name)
        for name in server.runtime.api.procedures
        if name.startswith("apiKeys.")
    }
    del outcomes["apiKeys.verify"], outcomes["apiKeys.reportLeak"]
    assert set(outcomes.values()) == {"SESSION_REQUIRED"}
    assert (await admin.call("apiKeys.verify", key=admin.key))["valid"]
    assert await admin.outcome("organization.update", keysMayManageKeys=True) == "SESSION_REQUIRED"
    assert await admin.outcome("organization.update", name="Renamed") == "OK"
