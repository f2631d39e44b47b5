import json
import re
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web


def seconds_until(text):
    return (datetime.fromisoformat(text) - datetime.now(UTC)).total_seconds()


async def test_a_keys_life(cli, admin):
    flags = "--scope chat --scope invoices:read --expires 90d --rate-limit 100/1m --quota 500/day"
    more = "--role partner --environment test --allowed-ip 127.0.0.1 --owner none --metadata"
    done = await cli("keys", "create", "CI \x1b[2J\u202e", *flags.split(), *more.split(), '{"a": 1}')
    ci = admin.but(key=done.stdout.strip())
    key_id = (await ci.call("auth.whoami"))["keyId"]
    assert key_id in done.stderr
    assert ci.key not in done.stderr
    stored = await admin.call("apiKeys.get", id=key_id)
    assert stored == stored | {
        "scopes": ["chat", "invoices:read"],
        "role": "partner",
        "environment": "test",
        "rateLimitMax": 100,
        "rateLimitTimeWindow": 60_000,
        "quota": {"max": 500, "period": "day", "appliesTo": None},
        "allowedIps": ["127.0.0.1"],
        "ownerId": None,
        "metadata": {"a": 1},
    }
    assert seconds_until(stored["expiresAt"]) == pytest.approx(timedelta(days=90).total_seconds(), abs=300)

    rotated = json.loads((await cli("keys", "rotate", key_id, "--grace", "1h30m", "--json")).stdout)
    assert seconds_until(rotated["previousExpiresAt"]) == pytest.approx(5400, abs=300)
    header, _, row = (await cli("keys", "list")).stdout.splitlines()
    assert re.fullmatch(rf"{key_id} +{rotated['start']} +rotating +100/1m .* CI \\x1b\[2J\\u202e", row)
    assert header.index("STATE") == row.index("rotating")
    assert await ci.outcome() == "OK"
    await cli("keys", "finish-rotation", key_id)
    assert await ci.outcome() == "AUTH_INVALID_KEY"

    ci = ci.but(key=rotated["key"])
    for command, outcome in (
        ("disable", "AUTH_KEY_DISABLED"),
        ("enable", "OK"),
        ("revoke", "AUTH_KEY_REVOKED"),
    ):
        assert (await cli("keys", command, key_id)).stdout.strip().isprintable()
        assert await ci.outcome() == outcome
    listed = (await cli("keys", "list", "--include-revoked", "--json")).stdout
    assert listed.strip().isprintable()
    assert json.loads(listed)[1]["name"] == stored["name"]
    again = await cli("keys", "revoke", key_id, "--json", code=1)
    assert (again.stdout, json.loads(again.stderr)["error"]["data"]["reason"]) == ("", "NOT_FOUND")
    assert admin.key not in (await cli("keys", "revoke", admin.key, code=2)).stderr


async def test_a_lifetime_quota_is_set_and_shown(cli, admin):
    trial = admin.but(key=(await cli("keys", "create", "Trial", "--quota", "1/lifetime")).stdout.strip())
    assert [await trial.outcome() for _ in range(2)] == ["OK", "QUOTA_EXCEEDED"]
    header, _, row = (await cli("keys", "list")).stdout.splitlines()
    assert header.index("QUOTA") == row.index("1/lifetime")


async def test_revoke_asks_on_a_terminal(on_terminal, admin):
    first, second = await admin.new_key(name="Billing"), await admin.new_key()
    code, shown = await on_terminal("keys", "revoke", first.id, typed="\n")
    assert (code, await first.outcome()) == (1, "OK")
    assert f"Revoke {first.id} (Billing)?" in shown
    assert (await on_terminal("keys", "revoke", first.id, typed="y\n"))[0] == 0
    assert (await on_terminal("keys", "revoke", second.id, "--yes"))[0] == 0
    assert await first.outcome() == await second.outcome() == "AUTH_KEY_REVOKED"


@pytest.fixture
def lossy_proxy(aiohttp_server, admin):
    """Passes calls on, and hangs up in place of the first replies to one method."""

    async def start(method, losses):
        async def forward(request):
            nonlocal losses
            call = await request.json()
            reply = await admin.but(key=request.headers["X-API-Key"]).post(call)
            if call["method"] == method and losses:
                losses -= 1
                request.transport.close()
            return web.json_response(await reply.json(), status=reply.status)

        app = web.Application()
        app.router.add_post("/rpc", forward)
        return str((await aiohttp_server(app)).make_url(""))

    return start


async def test_a_lost_rotation_is_repeated_and_keeps_the_old_secret_working(cli, admin, lossy_proxy):
    old = await admin.new_key()
    url = await lossy_proxy("apiKeys.rotate", losses=4)
    gave_up = await cli("keys", "rotate", old.id, TENANTRPC_URL=url, code=4)
    repeat = re.search(r"--idempotency-key \w+", gave_up.stderr)[0].split()
    new = old.but(key=(await cli("keys", "rotate", old.id, *repeat, TENANTRPC_URL=url)).stdout.strip())
    assert await old.outcome() == await new.outcome() == "OK"


async def test_a_key_rotates_itself_with_no_grace_and_is_never_locked_out(cli, admin, lossy_proxy):
    rotate = ("keys", "rotate", admin.id, "--grace", "0")
    done = await cli(*rotate, TENANTRPC_URL=await lossy_proxy("apiKeys.rotate", losses=1))
    second = admin.but(key=done.stdout.strip())
    assert (await admin.outcome(), await second.outcome()) == ("AUTH_INVALID_KEY", "OK")
    assert "no longer works" in done.stderr

    url = await lossy_proxy("apiKeys.finishRotation", losses=1)
    done = await cli(*rotate, TENANTRPC_URL=url, TENANTRPC_API_KEY=second.key, code=4)
    assert "keys finish-rotation" in done.stderr
    assert await admin.but(key=done.stdout.strip()).outcome() == "OK"


async def test_a_lost_create_is_not_repeated(cli, admin, lossy_proxy):
    done = await cli("keys", "create", "CI", TENANTRPC_URL=await lossy_proxy("apiKeys.create", 1), code=4)
    assert "may have run" in done.stderr
    assert len(await admin.call("apiKeys.list")) == 2


async def test_rotating_an_expired_key_warns_unless_it_gets_a_new_expiry(cli, admin):
    key = await admin.new_key()
    await admin.call("apiKeys.update", id=key.id, expiresAt="2001-01-01T00:00:00Z")
    dead = await cli("keys", "rotate", key.id)
    assert "does not work" in dead.stderr
    assert "no longer works" in dead.stderr
    alive = await cli("keys", "rotate", key.id, "--expires", "30d")
    assert ("Warning" in alive.stderr, await key.but(key=alive.stdout.strip()).outcome()) == (False, "OK")


async def test_a_leak_is_reported_from_standard_input(cli, admin):
    await cli("keys", "report-leak", input=admin.key + "\n", TENANTRPC_API_KEY="")
    assert await admin.outcome() == "AUTH_KEY_REVOKED"
