"""Keys as clients see them."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

import orjson
from pydantic import BaseModel

from schemas.keys import ApiKey, IssuedKey, KeyQuota, KeyState, KeyWindow
from server.auth.key_ends import expiry_of, grace_ends_at, is_past, policy_end, rotate_by, secret_ends_at
from server.auth.records import MEMBERS, WITHOUT_POLICIES, KeyRecord, MemberRecord, OrganizationRecord
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction
from server.store.database import Document, Session
from server.store.tenant import TenantCollection
from server.usage.store import KeyUsage

_VIEWS_WITHOUT_YIELDING = 32
_NOT_AUDITED = {"id", "created_at", "total_requests", "state", "owner_name", "rotate_by", "rotated_at"}


def state_of(key: KeyRecord, organization: OrganizationRecord, owner: MemberRecord | None) -> KeyState:
    if key.revoked_at:
        return "revoked"
    if is_past(secret_ends_at(key, organization, False)):
        return "expired"
    if not key.enabled:
        return "disabled"
    if key.owner_id and not (owner and owner.active and not owner.anonymous):
        return "blocked"
    return "rotating" if grace_ends_at(key, organization) else "active"


def idle_since(key: KeyRecord, usage: KeyUsage) -> datetime:
    return max(filter(None, [key.created_at, key.enabled_at, usage.last_used_at]))


def disable_at(key: KeyRecord, organization: OrganizationRecord, usage: KeyUsage) -> datetime | None:
    """When the key will have gone unused for longer than the policy allows."""
    return policy_end(organization.unused_steps, idle_since(key, usage))


def pending_disable_at(key: KeyRecord, organization: OrganizationRecord, usage: KeyUsage) -> datetime | None:
    """`disable_at`, unless the key has stopped already, so that the policy will leave it alone."""
    if not organization.unused_steps or key.revoked_at or not key.enabled:
        return None
    return None if is_past(secret_ends_at(key, organization, False)) else disable_at(key, organization, usage)


def _previous_start(key: KeyRecord) -> str | None:
    if key.previous_start is not None:
        return key.previous_start or None
    # Stored before starts were kept. The prefix may have changed, and an imported key's lookup is its hash.
    return f"…{key.previous_lookup}" if key.previous_lookup and ":" not in key.previous_lookup else None


def _dump(
    key: KeyRecord, organization: OrganizationRecord, owner: MemberRecord | None, usage: KeyUsage
) -> dict[str, Any]:
    """The fields of an ApiKey, as they are sent. Through the model, a list takes twice as long."""
    state, grace_ends = state_of(key, organization, owner), grace_ends_at(key, organization)
    old_use = usage.previous_last_used_at
    # Uses from before the latest rotation were of a secret that is older still.
    used_since_rotation = grace_ends and old_use and key.rotated_at and old_use >= key.rotated_at
    return {
        "id": key.id,
        "name": key.name,
        "start": key.start,
        "role": key.role,
        "environment": key.environment,
        "scopes": key.scopes,
        "ownerId": key.owner_id,
        "personaId": key.persona_id,
        "enabled": key.enabled,
        "rateLimitEnabled": key.rate_limit_enabled,
        "rateLimitMax": key.rate_limit_max,
        "rateLimitTimeWindow": key.rate_limit_time_window,
        "rateLimitStrategy": key.rate_limit_strategy,
        "extraWindows": key.extra_windows and [_dump_as(KeyWindow, each) for each in key.extra_windows],
        "quota": key.quota and _dump_as(KeyQuota, key.quota),
        "allowedIps": key.allowed_ips,
        "metadata": orjson.loads(key.metadata),
        "expiresAt": key.expires_at if key.revoked_at else expiry_of(key, organization),
        "revokedAt": key.revoked_at,
        "previousExpiresAt": grace_ends,
        "previousLastUsedAt": old_use if used_since_rotation else None,
        "lastUsedAt": usage.last_used_at,
        "totalRequests": usage.total_requests,
        "createdAt": key.created_at,
        "state": state,
        "ownerName": owner.name if owner else None,
        "previousStart": _previous_start(key) if grace_ends else None,
        "rotatedAt": key.rotated_at,
        "rotateBy": None if key.revoked_at else rotate_by(key, organization),
        "disableAt": pending_disable_at(key, organization, usage),
        "endedSecretSentAt": usage.ended_secret_sent_at,
    }


def _dump_as(model: type[BaseModel], stored: Mapping[str, Any]) -> dict[str, Any]:
    return model.model_validate(stored).model_dump(by_alias=True)


def _view(
    key: KeyRecord, organization: OrganizationRecord, owner: MemberRecord | None, usage: KeyUsage
) -> ApiKey:
    return ApiKey.model_validate(_dump(key, organization, owner, usage))


def audited_fields(key: KeyRecord) -> dict[str, Any]:
    """What an audit event may say about a key: its own settings, and nothing of its secrets."""
    return _view(key, WITHOUT_POLICIES, None, KeyUsage()).model_dump(by_alias=True, exclude=_NOT_AUDITED)


async def issued(ctx: Context, tx: AdminTransaction, key: KeyRecord, text: str, usage: KeyUsage) -> IssuedKey:
    owners = await owners_of(ctx, [key], tx.session)
    return IssuedKey(**dict(_view(key, tx.organization, owners.get(key.owner_id), usage)), key=text)


def _members(ctx: Context, session: Session | None = None) -> TenantCollection:
    tenant = {"organization_id": ctx.organization_id}
    return TenantCollection(ctx.runtime.database[MEMBERS], tenant, session=session)


async def owners_of(
    ctx: Context, keys: Iterable[KeyRecord], session: Session | None = None
) -> Mapping[str | None, MemberRecord]:
    """The keys' owners by id. One who was removed is missing."""
    ids = list({key.owner_id for key in keys if key.owner_id})
    found = await _members(ctx, session).find({"_id": {"$in": ids}}, without=["limits"]) if ids else []
    return {each["_id"]: MemberRecord.from_document(each) for each in found}


async def usage_of_all(ctx: Context, key_ids: list[str]) -> dict[str, KeyUsage]:
    return dict.fromkeys(key_ids, KeyUsage()) | await ctx.runtime.usage.totals(key_ids, ctx.organization_id)


async def usage_of(ctx: Context, key_id: str) -> KeyUsage:
    return (await usage_of_all(ctx, [key_id]))[key_id]


async def describe(ctx: Context, key: KeyRecord) -> ApiKey:
    owners = await owners_of(ctx, [key])
    return _view(key, ctx.caller.organization, owners.get(key.owner_id), await usage_of(ctx, key.id))


async def describe_all(ctx: Context, documents: Sequence[Document]) -> list[ApiKey]:
    dumps = [each async for part in ctx.slots.slices(documents) for each in await dump_all(ctx, part)]
    return [ApiKey.model_validate(each) async for each in ctx.slots.paced(dumps)]


async def dump_all(ctx: Context, documents: Sequence[Document]) -> list[dict[str, Any]]:
    """Describe one slice of stored keys, ready to be sent."""
    keys = [*map(KeyRecord.from_document, documents)]
    usage, owners = await usage_of_all(ctx, [key.id for key in keys]), await owners_of(ctx, keys)
    if len(keys) > _VIEWS_WITHOUT_YIELDING:
        await ctx.slots.yield_to_others()
    organization = ctx.caller.organization
    return [_dump(key, organization, owners.get(key.owner_id), usage[key.id]) for key in keys]
