"""Once a change has returned on A, B never acts on the old state."""

import asyncio
import signal
from dataclasses import replace
from datetime import timedelta

import pytest

from schemas.organizations import NewMember
from server.auth.records import KeyRecord
from server.services.admin_transaction import command_transaction
from server.services.keys.lifecycle import add_keys, with_new_secret
from server.services.operator import tenants
from server.services.organizations.members import add_member
from server.store import change_log
from server.store.database import connect
from server.store.ids import new_id, now
from server.store.transactions import in_transaction
from tests.support.api import set_suspended
from tests.support.waiting import under_load

TRIALS_OF_EACH = 6
ROUNDS = 6


@pytest.fixture(scope="module")
def servers(launch_two):
    return launch_two()


async def seed(change):
    """Keys for one trial of each kind. In one transaction, since setting up is not what is tried."""
    owner = await add_member(change, NewMember(name="owner"))
    made = []
    for owner_id in (None, None, None, None, owner.id):
        settings = {
            "role": "member",
            "environment": "live",
            "scopes": ["personas:read"],
            "owner_id": owner_id,
        }
        draft = KeyRecord(id=new_id("key"), organization_id=change.organization.id, name="k", **settings)
        made.append(await with_new_secret(draft, "trk"))
    old, old_text = made[3]
    in_grace = replace(
        old, previous_lookup=old.lookup, previous_hash=old.hash, previous_expires_at=now() + timedelta(days=1)
    )
    made[3] = (await with_new_secret(in_grace, "trk"))[0], old_text
    await add_keys(change, [key for key, _ in made], "key.created")
    return owner.id, made


async def trials(admin, database):
    """For each kind of change: a key, the change, and the key's outcome after it."""

    def change(method, key, **params):
        return lambda: admin.call(method, id=key.id, **params)

    owner, made = await command_transaction(database, admin.org, seed)
    revoked, disabled, narrowed, rotated, owned = [admin.but(key=text, id=key.id) for key, text in made]
    other = await tenants.create_organization(database, "To be suspended")
    tenant = admin.but(org=other.organization_id, key=other.key)
    return [
        (revoked, change("apiKeys.revoke", revoked), "AUTH_KEY_REVOKED"),
        (disabled, change("apiKeys.update", disabled, enabled=False), "AUTH_KEY_DISABLED"),
        (narrowed, change("apiKeys.update", narrowed, scopes=[]), "SCOPE_MISSING"),
        (rotated, change("apiKeys.finishRotation", rotated), "AUTH_INVALID_KEY"),
        (owned, lambda: admin.call("members.update", id=owner, active=False), "AUTH_OWNER_INACTIVE"),
        (tenant, lambda: set_suspended(database, tenant.org, True), "ORG_SUSPENDED"),
    ]


@pytest.mark.parametrize("paused", [False, True])
async def test_none_in_over_200_trials_under_load(servers, new_admin, mongo_url, paused):
    first, second = servers
    admin = await new_admin(mongo_url, first)
    stale = []

    async def on_second(key):
        return await key.but(url=second.url).outcome("persona.list")

    async def change_and_check(key, change, expected):
        await change()
        if (outcome := await on_second(key)) != expected:
            stale.append((expected, outcome))

    async with connect(mongo_url) as database, under_load(*[admin.but(url=second.url)] * 2):
        for _ in range(ROUNDS):
            batch = [trial for _ in range(TRIALS_OF_EACH) for trial in await trials(admin, database)]
            assert set(await asyncio.gather(*(on_second(key) for key, _, _ in batch))) == {"OK"}
            if not paused:
                await asyncio.gather(*(change_and_check(*trial) for trial in batch))
                continue
            second.process.send_signal(signal.SIGSTOP)
            try:
                await asyncio.gather(*(change() for _, change, _ in batch))
                # Already in B's socket buffers, these are the first thing that it sees on waking.
                calls = asyncio.gather(*(on_second(key) for key, _, _ in batch))
                await asyncio.sleep(0.05)
            finally:
                second.process.send_signal(signal.SIGCONT)
            outcomes = zip((expected for *_, expected in batch), await calls, strict=True)
            stale += [pair for pair in outcomes if pair[1] not in (pair[0], "STORE_UNAVAILABLE")]
    assert stale == []


async def test_a_server_that_missed_more_than_the_log_holds_forgets_everything(servers, new_admin, mongo_url):
    first, second = servers
    admin = await new_admin(mongo_url, first)
    key = (await admin.new_key()).but(url=second.url)
    assert await key.outcome() == "OK"
    second.process.send_signal(signal.SIGSTOP)
    try:
        await admin.call("apiKeys.revoke", id=key.id)
        async with connect(mongo_url) as database:
            await in_transaction(
                database, lambda session: change_log.append(database, ["other"] * 600, session)
            )
    finally:
        second.process.send_signal(signal.SIGCONT)
    outcomes = {await key.outcome() for _ in range(20)}
    assert outcomes - {"STORE_UNAVAILABLE"} == {"AUTH_KEY_REVOKED"}


@pytest.mark.parametrize(
    ("done", "undone", "reason"),
    [
        ({"enabled": False}, {"enabled": True}, "AUTH_KEY_DISABLED"),
        ({"scopes": ["keys:write"]}, {"scopes": ["keys:write", "chat"]}, "CEILING_EXCEEDED"),
    ],
)
async def test_a_key_cannot_undo_a_change_that_has_committed_but_not_yet_returned(
    serve, mongo_url, monkeypatch, done, undone, reason
):
    # Holds B in the moment before its next poll.
    monkeypatch.setattr("server.auth.lease._POLL_SECONDS", 600)
    monkeypatch.setattr("server.auth.lease.LEASE_SECONDS", 600)
    first, second = await serve(mongo_url=mongo_url), await serve(mongo_url=mongo_url)
    admin = await first.new_organization()
    key = (await admin.new_key(scopes=["keys:write", "chat"])).but(url=second.url)
    await key.call("auth.whoami")
    await admin.call("apiKeys.update", id=key.id, **done)
    assert await key.outcome("apiKeys.update", id=key.id, **undone) == reason
