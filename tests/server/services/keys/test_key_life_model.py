"""Random lives of keys, over the wire, checked against a small model."""

import asyncio
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from tests.support.api import RpcError
from tests.support.example_counts import examples

RANK = {"member": 0, "partner": 1, "admin": 2}
NEEDS_RANK = {"chat": 0, "keys:write": 0, "personas:write": 1, "audit:read": 2}
NEVER = float("inf")

picks = st.integers(0, 30)
roles = st.sampled_from(list(RANK))
scope_sets = st.sets(st.sampled_from(list(NEEDS_RANK))).map(lambda scopes: scopes | {"keys:write"})
lifetimes = st.sampled_from([NEVER, 50, 500])


@dataclass
class Owner:
    id: str
    role: str
    active: bool = True


@dataclass
class Key:
    id: str
    role: str
    scopes: set
    owner: Owner | None
    expires: float
    secrets: list = field(default_factory=list)
    grace_ends: float = 0
    idempotency_key: str | None = None
    previous: str | None = None
    enabled: bool = True
    revoked: bool = False

    @property
    def rank(self):
        return min(RANK[self.role], RANK[self.owner.role] if self.owner else 2)

    @property
    def held(self):
        return {scope for scope in self.scopes if NEEDS_RANK[scope] <= self.rank}

    def admits(self, secret):
        alive = self.enabled and not self.revoked and time.time() < self.expires
        current = secret == self.secrets[-1] or (secret == self.previous and time.time() < self.grace_ends)
        return alive and current and (self.owner is None or self.owner.active)

    def manages(self, other):
        mine = self.rank == 2 or other is self or (self.owner is not None and other.owner is self.owner)
        return self.admits(self.secrets[-1]) and mine and not other.revoked

    def covers(self, role, scopes, expires):
        return RANK[role] <= self.rank and scopes <= self.held and expires <= self.expires


def iso(moment):
    return None if moment == NEVER else datetime.fromtimestamp(moment, UTC).isoformat()


class KeyLives(RuleBasedStateMachine):
    def __init__(self, server, loop, clock):
        super().__init__()
        self.wait = lambda work: asyncio.run_coroutine_threadsafe(work, loop).result()
        self.clock = clock
        self.admin = self.wait(server.new_organization())
        self.wait(self.admin.call("organization.update", maxKeysPerOwner=100))
        self.wait(self.admin.call("apiKeys.update", id=self.admin.id, rateLimitEnabled=False))
        self.wait(self.admin.new_member(role="admin"))
        self.owners = [
            Owner(self.wait(self.admin.new_member(role=role)), role) for role in ("admin", "partner")
        ]
        self.keys = []
        for owner in (None, *self.owners):
            role = owner.role if owner else "admin"
            scopes = {scope for scope, rank in NEEDS_RANK.items() if rank <= RANK[role]}
            made = self.wait(self.admin.new_key(role=role, scopes=sorted(scopes), ownerId=owner and owner.id))
            self.keys.append(Key(made.id, role, scopes, owner, NEVER, [made.key]))

    def pick(self, index):
        return self.keys[index % len(self.keys)]

    def attempt(self, caller, allowed, method, **params):
        try:
            result = self.wait(self.admin.but(key=caller.secrets[-1]).call(method, **params))
        except RpcError as error:
            assert not allowed, error
            assert error.data["httpStatus"] < 500
            return None
        assert allowed, f"{method} {params} went through"
        return result

    @rule(by=picks, role=roles, scopes=scope_sets, life=lifetimes)
    def create(self, by, role, scopes, life):
        maker, expires = self.pick(by), time.time() + life
        allowed = (
            maker.admits(maker.secrets[-1])
            and (maker.rank == 2 or maker.owner is not None)
            and maker.covers(role, scopes, expires)
            and all(NEEDS_RANK[scope] <= RANK[role] for scope in scopes)
        )
        params = {"name": "k", "role": role, "scopes": sorted(scopes), "expiresAt": iso(expires)}
        if made := self.attempt(maker, allowed, "apiKeys.create", **params):
            self.keys.append(Key(made["id"], role, scopes, maker.owner, expires, [made["key"]]))

    @rule(by=picks, on=picks, scopes=scope_sets, life=lifetimes, enabled=st.booleans())
    def update(self, by, on, scopes, life, enabled):
        caller, key, expires = self.pick(by), self.pick(on), time.time() + life
        allowed = (
            caller.manages(key)
            and caller.covers(key.role, key.scopes | scopes, max(key.expires, expires))
            and all(NEEDS_RANK[scope] <= RANK[key.role] for scope in scopes)
        )
        params = {"id": key.id, "scopes": sorted(scopes), "expiresAt": iso(expires), "enabled": enabled}
        if self.attempt(caller, allowed, "apiKeys.update", **params):
            key.scopes, key.expires, key.enabled = scopes, expires, enabled

    @rule(by=picks, on=picks, grace=st.sampled_from([0, 30, 300]), token=st.sampled_from([None, "a", "b"]))
    def rotate(self, by, on, grace, token):
        caller, key = self.pick(by), self.pick(on)
        allowed = caller.manages(key) and caller.covers(key.role, key.scopes, key.expires)
        allowed = allowed and not (caller is key and token and not grace)
        params = {"id": key.id, "gracePeriodSeconds": grace, "idempotencyKey": token}
        if rotated := self.attempt(caller, allowed, "apiKeys.rotate", **params):
            repeated = token and token == key.idempotency_key and time.time() < key.grace_ends
            if not repeated or caller is key:
                key.previous, key.grace_ends, key.idempotency_key = (
                    key.secrets[-1],
                    time.time() + grace,
                    token,
                )
            key.grace_ends = min(key.grace_ends, time.time() + grace)
            key.secrets.append(rotated["key"])

    @rule(by=picks, on=picks)
    def finish_rotation(self, by, on):
        caller, key = self.pick(by), self.pick(on)
        allowed = caller.manages(key) and caller.covers(key.role, key.scopes, key.expires)
        if self.attempt(caller, allowed, "apiKeys.finishRotation", id=key.id):
            key.grace_ends = 0

    @rule(by=picks, on=picks)
    def revoke(self, by, on):
        caller, key = self.pick(by), self.pick(on)
        if self.attempt(caller, caller.manages(key), "apiKeys.revoke", id=key.id):
            key.revoked = True

    @rule(which=st.integers(0, 1), role=roles, active=st.booleans())
    def change_owner(self, which, role, active):
        owner = self.owners[which]
        self.wait(self.admin.call("members.update", id=owner.id, role=role, active=active))
        owner.role, owner.active = role, active

    # The odd hundredth keeps the clock off exact deadlines, where the model's floats would round.
    @rule(seconds=st.sampled_from([1.01, 30.01, 50.01, 300.01]))
    def pass_time(self, seconds):
        self.clock.shift(seconds)

    @invariant()
    def exactly_the_living_secrets_get_in_with_exactly_their_rights(self):
        self.wait(self.try_every_secret())

    async def try_every_secret(self):
        for key in self.keys:
            for secret in key.secrets:
                client = self.admin.but(key=secret)
                if key.admits(secret):
                    identity = await client.call("auth.whoami")
                    assert (RANK[identity["role"]], set(identity["scopes"])) == (key.rank, key.held)
                else:
                    assert (await client.refused("auth.whoami")).status in (401, 403)


async def test_no_sequence_lets_a_dead_secret_in_or_widens_a_key(server, clock):
    loop = asyncio.get_running_loop()
    await asyncio.to_thread(
        run_state_machine_as_test,
        lambda: KeyLives(server, loop, clock),
        settings=settings(max_examples=examples(25), stateful_step_count=30),
    )
