"""The `apiKeys` namespace."""

from schemas.activity import FailedCall
from schemas.key_import import ImportRequest, ImportResult
from schemas.key_policies import PolicyPreview, PolicyPreviewRequest
from schemas.keys import (
    AllowanceRequest,
    ApiKey,
    ChangedKeys,
    IssuedKey,
    KeyAllowance,
    KeyListRequest,
    KeyPage,
    KeyReference,
    KeyReferences,
    KeySearch,
    KeyUpdate,
    LeakReport,
    LeakReported,
    NewKey,
    Revoked,
    Rotation,
    RotationEnd,
    Verification,
    VerifyRequest,
)
from server.rpc.context import Context
from server.rpc.declare.router import Router, unless_only
from server.rpc.procedure import Slices
from server.services.activity import usage
from server.services.keys import (
    allowances,
    bulk,
    importing,
    leaks,
    lifecycle,
    listing,
    preview,
    rotation,
    verification,
    views,
)
from server.services.keys.access import require_key

api_keys = Router("apiKeys", manages_keys=True, metered=False)

_OF_A_CHANGE = ("NOT_FOUND", "KEY_REVOKED", "CEILING_EXCEEDED")
_OF_A_WIDENING = (*_OF_A_CHANGE, "STEP_UP_REQUIRED")


@api_keys.query("list", scope="keys:read", heavy=True, errors=["NOT_FOUND"])
async def list_keys(ctx: Context, params: KeyListRequest) -> Slices[ApiKey]:
    """The keys that the caller manages, oldest first unless `newestFirst` is set.

    An admin sees all of the organization's; anyone else sees their owner's.
    """
    return Slices(listing.list_keys(ctx, params))


@api_keys.query(
    "search",
    scope="keys:read",
    heavy=True,
    errors=["NOT_FOUND"],
    example={"expiringSoon": True, "sort": "expiresAt"},
)
async def search_keys(ctx: Context, params: KeySearch) -> KeyPage:
    """One page of the keys that the caller manages, filtered and sorted, and how many match in all."""
    return await listing.search(ctx, params)


@api_keys.query("previewPolicies", scope="keys:read", heavy=True, example={"maxSecretAgeDays": 90})
async def preview_policies(ctx: Context, params: PolicyPreviewRequest) -> PolicyPreview:
    """Which of the caller's keys would stop, when and how, if `organization.update` set these policies now.

    An absent policy stays as it is. Nothing is changed.
    """
    return await preview.preview(ctx, params)


@api_keys.query("get", scope="keys:read", errors=["NOT_FOUND"])
async def get_key(ctx: Context, params: KeyReference) -> ApiKey:
    """One key, revoked or not."""
    return await views.describe(ctx, await require_key(ctx, params.id))


@api_keys.query("allowances", scope="keys:read", heavy=True, errors=["NOT_FOUND"])
async def get_allowances(ctx: Context, params: AllowanceRequest) -> list[KeyAllowance]:
    """What is left in the limits of some keys, of their owners and of the plan. Nothing is spent."""
    return await allowances.allowances(ctx, params.ids)


@api_keys.query("failures", scope="keys:read", heavy=True, errors=["NOT_FOUND"])
async def list_failures(ctx: Context, params: KeyReference) -> list[FailedCall]:
    """A key's latest refused and failed calls, newest first: up to 10 of either kind for each reason."""
    return await usage.list_failures(ctx, params.id)


@api_keys.mutation(
    "create",
    scope="keys:write",
    errors=["NOT_FOUND", "CEILING_EXCEEDED", "KEY_LIMIT_REACHED", "STEP_UP_REQUIRED"],
    returns_secret=True,
)
async def create_key(ctx: Context, params: NewKey) -> IssuedKey:
    """Make a key, no wider than the caller. Its secret is in this result and nowhere else."""
    return await lifecycle.create(ctx, params)


@api_keys.mutation(
    "update",
    scope="keys:write",
    grows=unless_only(enabled=False),
    errors=[*_OF_A_WIDENING, "KEY_LIMIT_REACHED"],
)
async def update_key(ctx: Context, params: KeyUpdate) -> ApiKey:
    """Change a key's settings. An absent field stays, and null clears."""
    return await lifecycle.update(ctx, params)


@api_keys.mutation("revoke", scope="keys:write", grows=False, errors=["NOT_FOUND"])
async def revoke_key(ctx: Context, params: KeyReference) -> Revoked:
    """End a key for good. Once this returns, no server accepts any secret of it."""
    await lifecycle.revoke(ctx, params.id)
    return Revoked()


@api_keys.mutation("disableMany", scope="keys:write", grows=False, errors=["NOT_FOUND", "CEILING_EXCEEDED"])
async def disable_keys(ctx: Context, params: KeyReferences) -> ChangedKeys:
    """Disable up to 200 keys, all of them or none. Those that are disabled or revoked already are skipped."""
    return await bulk.disable(ctx, params.ids)


@api_keys.mutation(
    "enableMany", scope="keys:write", errors=["NOT_FOUND", "CEILING_EXCEEDED", "STEP_UP_REQUIRED"]
)
async def enable_keys(ctx: Context, params: KeyReferences) -> ChangedKeys:
    """Enable up to 200 keys, all of them or none. Those that are enabled already or revoked are skipped."""
    return await bulk.enable(ctx, params.ids)


@api_keys.mutation("revokeMany", scope="keys:write", grows=False, errors=["NOT_FOUND"])
async def revoke_keys(ctx: Context, params: KeyReferences) -> ChangedKeys:
    """End up to 200 keys for good, all of them or none. Those that are revoked already are skipped."""
    return await bulk.revoke(ctx, params.ids)


@api_keys.mutation(
    "rotate", scope="keys:write", returns_secret=True, errors=[*_OF_A_WIDENING, "KEY_LIMIT_REACHED"]
)
async def rotate_key(ctx: Context, params: Rotation) -> IssuedKey:
    """Give a key a new secret, while the old one works through a grace period.

    The id, settings, counters and history stay. A key has two secrets at most, so rotating during a
    grace period ends the oldest. `previousExpiresAt` in the result is when the old secret really ends, and
    `state` says whether the new one works: that of an expired key does only with a new `expiresAt`.
    """
    return await rotation.rotate(ctx, params)


@api_keys.mutation(
    "finishRotation",
    scope="keys:write",
    grows=lambda params: params.grace_period_seconds > 0,
    errors=_OF_A_CHANGE,
)
async def finish_rotation(ctx: Context, params: RotationEnd) -> ApiKey:
    """End a rotation's grace period now, or sooner than was planned. Does nothing if there is none."""
    return await rotation.finish(ctx, params)


@api_keys.mutation(
    "reportLeak", scope=None, grows=False, public=True, manages_keys=False, address_limit=(60, 60)
)
async def report_leak(ctx: Context, params: LeakReport) -> LeakReported:
    """End a secret that has leaked. It needs no other credential, and answers alike for any text.

    A key's current secret revokes the key. An old secret in its grace period ends alone.
    """
    await leaks.report(ctx, params.key)
    return LeakReported()


@api_keys.mutation(
    "resetLimits", scope="keys:write", useful_to=lambda caller: caller.role == "admin", errors=_OF_A_WIDENING
)
async def reset_limits(ctx: Context, params: KeyReference) -> ApiKey:
    """Refill a key's windows and quota. For admins only."""
    return await lifecycle.reset_limits(ctx, params.id)


@api_keys.mutation(
    "import",
    scope="keys:write",
    heavy=True,
    errors=["KEY_LIMIT_REACHED", "STEP_UP_REQUIRED", "STORAGE_LIMIT_REACHED"],
)
async def import_keys(ctx: Context, params: ImportRequest) -> ImportResult:
    """Take in keys from another system by their SHA-256 hashes, so that their holders can keep them.

    All rows go in or none, and `issues` names each bad row.
    """
    return await importing.import_keys(ctx, params)


@api_keys.mutation(
    "verify", scope="keys:verify", grows=False, key_only=True, manages_keys=False, frequent=True
)
async def verify_key(ctx: Context, params: VerifyRequest) -> Verification:
    """Check a key of this organization for another service, and spend from its limits and the plan.

    A bad key is a result with `valid: false`, not an error.
    """
    return await verification.verify(ctx, params)
