"""What makes a key's settings acceptable: defaults, references and caps."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import orjson

from schemas.errors import ApiError, invalid_field, not_found
from schemas.key_settings import KeySettings
from schemas.scopes import DEFAULT_SCOPES, ROLE_RANK, role_may_hold
from server.auth.limits import key_allowance, windows_of
from server.auth.records import PERSONAS, KeyRecord
from server.rpc.context import Context
from server.services.change import Change
from server.services.keys.ceiling import CeilingExceeded, as_tight, require_no_looser, require_within
from server.store.database import Document
from server.store.ids import new_id, now
from server.store.tenant import TenantCollection

_MAIN_WINDOW = ("rate_limit_enabled", "rate_limit_max", "rate_limit_time_window", "rate_limit_strategy")
_LIMITS = (*_MAIN_WINDOW, "extra_windows", "quota")


def with_settings(key: KeyRecord, given: dict[str, Any]) -> KeyRecord:
    """`key` with the given fields set, where null clears."""
    stored = dict(given)
    for name in given.keys() & {"scopes", "allowed_ips", "extra_windows"}:
        stored[name] = given[name] or []
    if "metadata" in given:
        stored["metadata"] = orjson.dumps(given["metadata"] or {}).decode()
    return replace(key, **stored)


def draft_key(ctx: Context, settings: KeySettings) -> KeyRecord:
    """A new key with no secret yet. What is not given comes from the caller, so it is never wider."""
    caller, own = ctx.caller, ctx.caller.key
    given = settings.given()
    key = KeyRecord(
        id=new_id("key"),
        organization_id=ctx.organization_id,
        name="",
        role="member",
        environment=caller.environment,
        scopes=[scope for scope in DEFAULT_SCOPES if caller.holds(scope)],
        owner_id=caller.owner_id,
        persona_id=caller.persona_id,
        expires_at=own.expires_at if own else None,
        allowed_ips=own.allowed_ips if own else [],
    )
    if own and caller.role != "admin" and not as_tight(windows_of(key), caller.windows):
        key = replace(key, **{name: getattr(own, name) for name in _LIMITS})
    return with_settings(key, given)


class KeyChecker:
    """Checks keys inside one change, and reads each member and persona once."""

    def __init__(self, ctx: Context, change: Change) -> None:
        self._ctx = ctx
        self._change = change
        self._personas = change.collection(PERSONAS)
        self._read: dict[tuple[str, str], Document | None] = {}

    async def check(self, key: KeyRecord, before: KeyRecord | None = None) -> None:
        def changed(*names: str) -> bool:
            return before is None or any(getattr(key, name) != getattr(before, name) for name in names)

        caller = self._ctx.caller
        if before is None and caller.role != "admin" and caller.owner_id is None:
            raise CeilingExceeded("ownerId", "A key with no owner manages only itself. Use an admin key.")
        require_within(caller, key)
        if changed(*_LIMITS):
            # A session has no key of its own to measure by, so the key is held to what it was.
            bound = (
                replace(caller, key=before, own=key_allowance(before))
                if before and caller.session
                else caller
            )
            require_no_looser(bound, key)
            self._check_targets(key, before)
        for index, scope in enumerate(key.scopes):
            if not role_may_hold(key.role, scope):
                raise invalid_field(
                    ["scopes", index], f"A {key.role} key cannot hold {scope}. Use a higher role"
                )
        if key.owner_id and changed("owner_id"):
            owner = await self._require(self._change.members, "member", "ownerId", key.owner_id)
            if ROLE_RANK[key.role] > ROLE_RANK[owner["role"]]:
                raise CeilingExceeded("role", f"The owner is a {owner['role']}. Give the key no higher role.")
        if key.persona_id and changed("persona_id"):
            persona = await self._require(self._personas, "persona", "personaId", key.persona_id)
            if persona["environment"] != key.environment:
                raise not_found("persona", field="personaId")

    async def _require(self, collection: TenantCollection, thing: str, field: str, thing_id: str) -> Document:
        if (thing, thing_id) not in self._read:
            self._read[thing, thing_id] = await collection.get(thing_id)
        if found := self._read[thing, thing_id]:
            return found
        raise not_found(thing, field=field)

    def _check_targets(self, key: KeyRecord, before: KeyRecord | None) -> None:
        targets: list[tuple[list[str | int], str | None]] = [
            (["extraWindows", index], window["applies_to"]) for index, window in enumerate(key.extra_windows)
        ]
        targets.append((["quota"], key.quota["applies_to"] if key.quota else None))
        kept = [window.applies_to for window in windows_of(before)] if before else []
        self._ctx.runtime.api.require_targets(targets, shared=False, kept=kept)


def counted_keys() -> Document:
    """The filter for the keys that count against a cap."""
    return {"revoked_at": None, "$or": [{"expires_at": None}, {"expires_at": {"$gt": now()}}]}


async def require_under_key_caps(
    change: Change, keys: Sequence[KeyRecord], before: KeyRecord | None = None
) -> None:
    """Refuse if storing `keys` would pass a cap. With `before`, the one key replaces that one."""
    organization = change.organization
    adding = [key for key in keys if not key.is_expired()]
    if before and before.is_expired():
        before = None

    async def require(setting: str, cap: int, whose: str, more: int, where: Document, advice: str) -> None:
        if await change.keys.count(counted_keys() | where) + more > cap:
            message = f"{whose} may have {cap} keys. Revoke one, or {advice}."
            raise ApiError("KEY_LIMIT_REACHED", message, setting=setting)

    most, advice = organization.max_keys, "raise maxKeys"
    if (limits := organization.limits) and limits.max_keys and limits.max_keys <= most:
        most, advice = limits.max_keys, "move to a larger plan"
    if adding and not before and organization.keys_ever_made + len(adding) > most:
        await require("maxKeys", most, "The organization", len(adding), {}, advice)
    for field, setting, cap, whose in (
        ("owner_id", "maxKeysPerOwner", organization.max_keys_per_owner, "An owner"),
        ("persona_id", "maxKeysPerPersona", organization.max_keys_per_persona, "A persona"),
    ):
        for holder, more in Counter(getattr(key, field) for key in adding).items():
            if holder and not (before and getattr(before, field) == holder):
                await require(setting, cap, whose, more, {field: holder}, f"raise {setting}")
