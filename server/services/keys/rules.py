"""What makes a key's settings acceptable: defaults, references and caps."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import orjson

from schemas.base import format_time
from schemas.errors import ApiError, invalid_field, not_found
from schemas.key_settings import KeySettings
from schemas.scopes import ROLE_RANK, role_may_hold
from server.auth.key_ends import earliest, has_expired, policy_end
from server.auth.limits import key_allowance, windows_of
from server.auth.records import MEMBERS, PERSONAS, KeyRecord, OrganizationRecord
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction
from server.services.keys.deadlines import expired_by
from server.services.keys.privileges import (
    PrivilegeExceeded,
    as_tight,
    bounding_expiry,
    require_no_looser,
    require_within,
)
from server.services.keys.staging import pending_in
from server.store.database import Document, Session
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
        scopes=[
            scope
            for scope in ctx.runtime.api.default_scopes
            if caller.holds(scope) and role_may_hold(settings.role, scope)
        ],
        owner_id=caller.owner_id,
        persona_id=caller.persona_id,
        allowed_ips=own.allowed_ips if own else [],
    )
    if own and (inherited := bounding_expiry(caller, own)):
        key.expires_at = earliest(inherited, policy_end(caller.organization.lifetime_steps, key.created_at))
    if own and caller.role != "admin" and not as_tight(windows_of(key), caller.windows):
        key = replace(key, **{name: getattr(own, name) for name in _LIMITS})
    return with_settings(key, given)


def require_allowed_expiry(key: KeyRecord, organization: OrganizationRecord) -> None:
    """Refuse an expiry that the longest lifetime would cut short, such as never."""
    latest = policy_end(organization.lifetime_steps, key.created_at)
    if latest and (key.expires_at is None or key.expires_at > latest):
        days = organization.max_key_lifetime_days
        advice = f"Give {format_time(latest)} or earlier" if latest > now() else "Create a new key"
        raise invalid_field(
            "expiresAt", f"This organization's maxKeyLifetimeDays lets a key live {days} days. {advice}"
        )


class KeyChecker:
    """Checks keys for one caller, and reads each member and persona once."""

    def __init__(self, ctx: Context, session: Session | None) -> None:
        self._ctx = ctx
        self._collections = {
            thing: TenantCollection(
                ctx.runtime.database[name], {"organization_id": ctx.organization_id}, session=session
            )
            for thing, name in (("member", MEMBERS), ("persona", PERSONAS))
        }
        self._read: dict[tuple[str, str], Document | None] = {}

    async def preload(self, keys: Sequence[KeyRecord]) -> None:
        """Read the owners and personas of many keys at once."""
        named = {"member": {key.owner_id for key in keys}, "persona": {key.persona_id for key in keys}}
        for thing, collection in self._collections.items():
            if ids := [each for each in named[thing] if each]:
                found = await collection.find({"_id": {"$in": ids}}, without=["instructions"])
                self._read |= {(thing, each): None for each in ids} | {
                    (thing, each["_id"]): each for each in found
                }

    async def check(self, key: KeyRecord, before: KeyRecord | None = None) -> None:
        def changed(*names: str) -> bool:
            return before is None or any(getattr(key, name) != getattr(before, name) for name in names)

        caller = self._ctx.caller
        if before is None and caller.role != "admin" and caller.owner_id is None:
            raise PrivilegeExceeded("ownerId", "A key with no owner manages only itself. Use an admin key.")
        self._ctx.runtime.api.require_scopes(key.scopes, ["scopes"], before.scopes if before else ())
        if key.expires_at and changed("expires_at"):
            require_allowed_expiry(key, caller.organization)
        require_within(caller, key)
        if changed(*_LIMITS):
            # A session has no key to compare with, so the key is compared with what it was.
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
        await self.check_references(key, before)

    async def check_references(self, key: KeyRecord, before: KeyRecord | None = None) -> None:
        """Check the key's owner and persona, where they are new."""
        if key.owner_id and not (before and before.owner_id == key.owner_id):
            owner = await self._require("member", "ownerId", key.owner_id)
            if ROLE_RANK[key.role] > ROLE_RANK[owner["role"]]:
                raise PrivilegeExceeded(
                    "role", f"The owner is a {owner['role']}. Give the key no higher role."
                )
        if key.persona_id and not (before and before.persona_id == key.persona_id):
            persona = await self._require("persona", "personaId", key.persona_id)
            if persona["environment"] != key.environment:
                raise not_found("persona", field="personaId")

    async def _require(self, thing: str, field: str, thing_id: str) -> Document:
        if (thing, thing_id) not in self._read:
            self._read[thing, thing_id] = await self._collections[thing].get(thing_id)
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


def counted_keys(organization: OrganizationRecord) -> Document:
    """The filter for the keys that count against a cap."""
    return {"revoked_at": None, "$nor": expired_by(organization, now())}


async def require_under_key_caps(
    tx: AdminTransaction, keys: Sequence[KeyRecord], before: KeyRecord | None = None
) -> None:
    """Refuse if storing `keys` would pass a cap. With `before`, the one key replaces that one."""
    organization = tx.organization
    adding = [key for key in keys if not has_expired(key, organization)]
    if before and has_expired(before, organization):
        before = None

    def refusal(setting: str, cap: int, whose: str, advice: str) -> ApiError:
        return ApiError(
            "KEY_LIMIT_REACHED", f"{whose} may have {cap} keys. Revoke one, or {advice}.", setting=setting
        )

    async def count_by(group: str | None, where: Document) -> Counter[str | None]:
        """Count the stored keys together with those that an import has pending."""
        counts: Counter[str | None] = Counter()
        pending = await pending_in(tx)
        stages = [{"$group": {"_id": group, "count": {"$sum": 1}}}]
        for collection in [tx.keys, pending.keys] if pending else [tx.keys]:
            rows = await collection.aggregate(counted_keys(organization) | where, stages)
            counts.update({row["_id"]: row["count"] for row in rows})
        return counts

    most, advice = organization.max_keys, "raise maxKeys"
    if (limits := organization.limits) and limits.max_keys and limits.max_keys <= most:
        most, advice = limits.max_keys, "move to a larger plan"
    might_pass_it = adding and not before and organization.keys_ever_made + len(adding) > most
    if might_pass_it and (await count_by(None, {})).total() + len(adding) > most:
        raise refusal("maxKeys", most, "The organization", advice)

    for field, setting, cap, whose in (
        ("owner_id", "maxKeysPerOwner", organization.max_keys_per_owner, "An owner"),
        ("persona_id", "maxKeysPerPersona", organization.max_keys_per_persona, "A persona"),
    ):
        unchanged = (None, getattr(before, field, None))
        counts = Counter(holder for key in adding if (holder := getattr(key, field)) not in unchanged)
        if counts:
            counts.update(await count_by(f"${field}", {field: {"$in": list(counts)}}))
            if max(counts.values()) > cap:
                raise refusal(setting, cap, whose, f"raise {setting}")
