"""Other systems' key tables, imported as exported, and then called with each row's secret."""

import json
import time

import pytest

from tests.support.key_tables import (
    FUTURE,
    PAST,
    better_auth,
    litellm,
    mysql_batch,
    postgres_csv,
    postgres_text,
    sanctum,
    unkey,
)


@pytest.fixture
def run_import(cli):
    async def run(text, *flags):
        done = await cli("keys", "import", "-", "--json", *flags, input=text)
        return json.loads(done.stdout)

    return run


@pytest.fixture
def holder(admin):
    return lambda name, token_id="": admin.but(key=f"{token_id}secret-{name}")


async def calls_until_refused(client, most=12):
    """How many calls pass, and why the next does not."""
    for passed in range(most):
        if (outcome := await client.outcome()) != "OK":
            return passed, outcome
    return most, None


def lines_of(result, kind, text=""):
    notes = [note for note in result["notes"] if note["kind"] == kind and text in note["message"]]
    return sorted({line for note in notes for line in note["lines"]})


async def test_better_auth(run_import, holder, clock):
    just_now = int(time.time() * 1000)
    refill = {"refillAmount": 4, "refillInterval": 3_600_000}
    rows = better_auth(
        scoped={"permissions": {"files": ["read"]}, "rateLimitMax": 2, "rateLimitTimeWindow": 59_500},
        ownkeys={"permissions": {"keys": ["read", "write"], "files": ["read"]}},
        unlimited={"rateLimitEnabled": False},
        disabled={"enabled": False},
        expired={"expiresAt": PAST + "+00"},
        spent={"remaining": 0},
        three={"remaining": 3},
        refilling=refill | {"remaining": 1, "lastRefillAt": just_now},
        waiting=refill | {"remaining": 0, "lastRefillAt": just_now},
        overdue=refill | {"remaining": 0},
    )
    result = await run_import(postgres_csv(rows))
    assert result["system"] == "Better Auth"
    assert (lines_of(result, "withheld"), lines_of(result, "disabled")) == ([3], [5, 6, 7, 10])
    assert (await holder("ownkeys").call("auth.whoami"))["scopes"] == ["files:read"]
    expected = {
        "scoped": (2, "RATE_LIMIT_EXCEEDED"),
        "unlimited": (12, None),
        "disabled": (0, "AUTH_KEY_DISABLED"),
        "expired": (0, "AUTH_KEY_EXPIRED"),
        "spent": (0, "AUTH_KEY_DISABLED"),
        "three": (3, "QUOTA_EXCEEDED"),
        "refilling": (1, "RATE_LIMIT_EXCEEDED"),
        "waiting": (0, "RATE_LIMIT_EXCEEDED"),
        "overdue": (4, "RATE_LIMIT_EXCEEDED"),
    }
    assert {name: await calls_until_refused(holder(name)) for name in expected} == expected
    clock.shift(3601)
    later = [(await calls_until_refused(holder(name)))[0] for name in ("refilling", "waiting", "three")]
    assert later == [4, 4, 0]


async def test_enabling_a_spent_key_gives_it_no_calls(run_import, holder, admin):
    (key_id,) = (await run_import(json.dumps(better_auth(spent={"remaining": 0}))))["ids"]
    await admin.call("apiKeys.update", id=key_id, enabled=True)
    assert await holder("spent").outcome() == "QUOTA_EXCEEDED"
    await admin.call("apiKeys.update", id=key_id, quota={"max": 3, "period": "lifetime"})
    assert await calls_until_refused(holder("spent")) == (2, "QUOTA_EXCEEDED")


async def test_unkey(run_import, holder, clock):
    rows = unkey(
        live={"meta": {"note": 'a "b"\tc'}, "expires": FUTURE},
        staging={"environment": "staging"},
        disabled={"enabled": False},
        deleted={"deleted_at_m": 1_700_000_000_000},
        expired={"expires": PAST},
        spent={"remaining_requests": 0},
        root={"for_workspace_id": "ws_2"},
        daily={"remaining_requests": 1, "refill_amount": 3},
        monthly={"remaining_requests": 0, "refill_amount": 5, "refill_day": 15},
    )
    result = await run_import(mysql_batch(rows))
    assert (result["system"], result["skippedLines"]) == ("Unkey", [5, 8])
    assert lines_of(result, "defaulted", "rate limit") == result["lines"]
    assert lines_of(result, "changed") == [3, 10]
    assert (await holder("staging").call("auth.whoami"))["environment"] == "test"
    expected = {
        "live": (12, None),
        "disabled": (0, "AUTH_KEY_DISABLED"),
        "deleted": (0, "AUTH_INVALID_KEY"),
        "expired": (0, "AUTH_KEY_EXPIRED"),
        "spent": (0, "AUTH_KEY_DISABLED"),
        "root": (0, "AUTH_INVALID_KEY"),
        "daily": (1, "QUOTA_EXCEEDED"),
        "monthly": (0, "QUOTA_EXCEEDED"),
    }
    assert {name: await calls_until_refused(holder(name)) for name in expected} == expected
    clock.shift(31 * 86_400)
    assert [(await calls_until_refused(holder(name)))[0] for name in ("daily", "monthly")] == [3, 5]


async def test_litellm(run_import, holder, admin):
    rows = litellm(
        narrow={"models": "{gpt-4o}", "max_budget": 10, "spend": 2.5, "user_id": "u1", "team_id": "t1"},
        unblocked={"blocked": False, "models": "{all-proxy-models}"},
        blocked={"blocked": True},
        expired={"expires": PAST},
        overspent={"max_budget": 10, "spend": 10.000001},
        tokenless={"tpm_limit": 0},
        callless={"rpm_limit": 0},
        session={"team_id": "litellm-dashboard"},
        two={"rpm_limit": 2},
    )
    result = await run_import(postgres_text(rows))
    assert (result["system"], lines_of(result, "unenforced", "models")) == ("LiteLLM", [2])
    assert (await admin.call("apiKeys.get", id=result["ids"][0]))["metadata"] == {
        "userId": "u1",
        "teamId": "t1",
        "spend": 2.5,
        "unenforced": {"models": ["gpt-4o"], "max_budget": 10},
    }
    expected = {
        **dict.fromkeys(("narrow", "unblocked"), (12, None)),
        **dict.fromkeys(("blocked", "overspent", "tokenless", "callless"), (0, "AUTH_KEY_DISABLED")),
        "expired": (0, "AUTH_KEY_EXPIRED"),
        "session": (0, "AUTH_INVALID_KEY"),
        "two": (2, "RATE_LIMIT_EXCEEDED"),
    }
    assert {name: await calls_until_refused(holder(name)) for name in expected} == expected


async def test_sanctum(run_import, holder):
    rows = sanctum(
        scoped={"abilities": ["orders:read", "members:write", "see reports"]},
        everything={"abilities": ["*"]},
        expired={"abilities": ["*"], "expires_at": PAST},
    )
    result = await run_import(postgres_csv(rows))
    assert (result["system"], lines_of(result, "withheld")) == ("Laravel Sanctum", [2, 3, 4])
    assert (await holder("scoped", "1|").call("auth.whoami"))["scopes"] == ["orders:read"]
    everything = await holder("everything", "2|").call("auth.whoami")
    assert (everything["role"], everything["scopes"]) == ("member", ["personas:read", "chat"])
    assert await holder("expired", "3|").outcome() == "AUTH_KEY_EXPIRED"


async def test_rights_are_granted_when_asked_for(run_import, holder):
    rows = sanctum(
        everything={"abilities": ["*"]},
        reader={"abilities": ["see reports", "keys:read", "obsolete"]},
        old={"abilities": [], "created_at": "2001-01-01 00:00:00"},
    )
    days_since_2010 = int(time.time() / 86_400) - 40 * 365
    flags = ["--map-scope", "*=orders:read,chat", "--map-scope", "see reports=reports:read"]
    flags += ["--map-scope", "obsolete=", "--allow-built-in", "--max-age", f"{days_since_2010}d"]
    await run_import(json.dumps(rows), *flags)
    assert (await holder("everything", "1|").call("auth.whoami"))["scopes"] == ["orders:read", "chat"]
    assert (await holder("reader", "2|").call("auth.whoami"))["scopes"] == ["reports:read", "keys:read"]
    assert await holder("old", "3|").outcome() == "AUTH_KEY_EXPIRED"


async def test_a_dry_run_tells_the_same_summary_and_no_hash(cli, holder):
    rows = litellm(live={"tpm_limit": 500}, blocked={"blocked": True})
    dry = await cli("keys", "import", "-", "--dry-run", input=postgres_csv(rows))
    assert await holder("live").outcome() == "AUTH_INVALID_KEY"
    done = await cli("keys", "import", "-", input=postgres_csv(rows))
    assert (dry.stderr, done.stdout) == (done.stderr, "Imported 2 keys.\n")
    assert done.stderr.splitlines()[:-1] == [
        "Read as an export of LiteLLM.",
        "Cannot be used, 1 key (line 3): The column blocked says that it is off, so it is disabled.",
        "Defaulted, every key: It names no scopes, so it gets a new key's. --scope sets others.",
        "Defaulted, every key: It has no rate limit, so it gets the default: 1,000 calls an hour.",
        "Not enforced, 1 key (line 2): Its tpm_limit, which is kept in metadata.unenforced.",
        "Dropped: soft_budget_cooldown, created_at, created_by.",
    ]
    assert not any(row["token"][:16] in done.stderr for row in rows)
