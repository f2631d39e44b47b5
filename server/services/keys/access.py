"""Which keys a caller may see and manage."""

from schemas.errors import ApiError, not_found
from server.auth.caller import Caller
from server.auth.records import KEYS, KeyRecord
from server.rpc.context import Context
from server.services.keys.privileges import require_within
from server.store.database import Document, Session
from server.store.tenant import TenantCollection


def _visible_to(caller: Caller) -> Document:
    visible: Document = {"environment": "test"} if caller.environment == "test" else {}
    if caller.role != "admin":
        visible |= {"owner_id": caller.owner_id} if caller.owner_id else {"_id": caller.key_id}
    return visible


def visible_keys(ctx: Context, session: Session | None = None) -> TenantCollection:
    tenant = {"organization_id": ctx.organization_id}
    return TenantCollection(
        ctx.runtime.database[KEYS], tenant, visible=_visible_to(ctx.caller), session=session
    )


async def require_key(ctx: Context, key_id: str, session: Session | None = None) -> KeyRecord:
    found = await visible_keys(ctx, session).get(key_id)
    if found is None:
        raise not_found("key")
    return KeyRecord.from_document(found)


async def require_changeable_key(ctx: Context, key_id: str, session: Session) -> KeyRecord:
    key = await require_key(ctx, key_id, session)
    if key.revoked_at:
        raise ApiError("KEY_REVOKED")
    require_within(ctx.caller, key)
    return key
