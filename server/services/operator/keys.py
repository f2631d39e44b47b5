"""The operator's own keys, and its check of any tenant's key."""

from collections.abc import Sequence

import orjson

from schemas.errors import not_found
from schemas.operator import AnyKeyVerification, AnyKeyVerifyRequest
from schemas.scopes import ALL
from server.auth.records import KEYS, OPERATOR_ID, KeyRecord
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, command_transaction
from server.services.keys import verification
from server.services.keys.lifecycle import mark_revoked, with_new_secret
from server.store.database import Database
from server.store.ids import new_id
from server.store.tenant import TenantCollection


def _keys(database: Database) -> TenantCollection:
    return TenantCollection(database[KEYS], {"organization_id": OPERATOR_ID})


async def create(
    database: Database, name: str, allowed_ips: list[str], scopes: Sequence[str] = (ALL,)
) -> tuple[KeyRecord, str]:
    """Make an operator key, and return it with its secret."""
    draft = KeyRecord(
        id=new_id("key"),
        organization_id=OPERATOR_ID,
        name=name,
        # The role that it has inside an organization.
        role="admin",
        environment="live",
        scopes=list(scopes),
        # Releases that know no operator scopes would give it full power. They refuse a disabled key.
        enabled=ALL in scopes,
        allowed_ips=allowed_ips,
        rate_limit_enabled=False,
    )

    async def work(operator: AdminTransaction) -> tuple[KeyRecord, str]:
        key, text = await with_new_secret(draft, operator.organization.key_prefix)
        await operator.keys.insert(key.to_document())
        shown = {
            "name": name,
            "start": key.start,
            "role": "operator",
            "scopes": key.scopes,
            "allowed_ips": allowed_ips,
        }
        operator.record("key.created", key, after=shown)
        return key, text

    return await command_transaction(database, OPERATOR_ID, work)


async def list_keys(database: Database) -> list[KeyRecord]:
    return [KeyRecord.from_document(found) for found in await _keys(database).find()]


async def any_is_live(database: Database) -> bool:
    return bool(await _keys(database).find({"revoked_at": None}, limit=1))


async def require_live(operator: AdminTransaction, key_id: str) -> KeyRecord:
    found = await operator.keys.get(key_id)
    if found is None or found["revoked_at"]:
        raise not_found("operator key, or it is revoked already")
    return KeyRecord.from_document(found)


async def revoke(database: Database, key_id: str) -> None:
    async def work(operator: AdminTransaction) -> None:
        await mark_revoked(operator, await require_live(operator, key_id))

    await command_transaction(database, OPERATOR_ID, work)


async def verify(ctx: Context, request: AnyKeyVerifyRequest) -> AnyKeyVerification:
    """Do `apiKeys.verify` in whichever organization the key belongs to."""
    key = await verification.key_behind(ctx, request, request.organization_id)
    if key is None or key.is_operators or request.organization_id not in (None, key.organization_id):
        return AnyKeyVerification(valid=False, reason="AUTH_INVALID_KEY")
    result, caller = await verification.verify_and_charge(ctx, request, key)
    found = AnyKeyVerification(**dict(result), organization_id=key.organization_id if result.key_id else None)
    if caller:
        found.plan = caller.organization.plan_id
        found.organization_metadata = orjson.loads(caller.organization.metadata)
    return found
