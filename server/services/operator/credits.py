"""Prepaid credits.

The balance is all that was granted and not revoked, which the organization's document holds,
less all that was spent, which its ledger counts.
"""

import contextlib

from schemas.base import Page
from schemas.errors import ApiError, invalid_field
from schemas.operator import CreditChange, CreditGrant, CreditHistoryRequest, CreditRevocation, TenantLookup
from server.auth.limits import credits_allowance
from server.auth.records import OrganizationRecord
from server.ratelimit import spending
from server.ratelimit.checkpoints import read_checkpoints
from server.ratelimit.limiter import Limiter
from server.services.admin_transaction import AdminTransaction
from server.services.operator import tenants
from server.store.database import Database
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection, with_id

CREDIT_GRANTS = "credit_grants"

declare_index(CREDIT_GRANTS, "organization_id", "idempotency_key", unique=True)
declare_index(CREDIT_GRANTS, "organization_id", "_id")

# A revocation's idempotency key is stored after this, so that a refund may be named after its payment.
_REVOKED = "revoked\n"


async def grant(
    tx: AdminTransaction, request: CreditGrant, limiter: Limiter | None = None
) -> OrganizationRecord:
    """Add credits, unless this grant was made before."""
    return await _change_once(tx, request.idempotency_key, request.amount, limiter)


async def revoke(
    tx: AdminTransaction, request: CreditRevocation, limiter: Limiter | None = None
) -> OrganizationRecord:
    """Take credits back, unless this revocation was made before."""
    return await _change_once(tx, _REVOKED + request.idempotency_key, -request.amount, limiter)


async def _change_once(
    tx: AdminTransaction, key: str, amount: int, limiter: Limiter | None
) -> OrganizationRecord:
    """Change the credits by `amount`. The change's record commits with it, so it counts once."""
    organization, changes = tx.organization, tx.collection(CREDIT_GRANTS)
    tx.invalidated.append(organization.id)
    if earlier := await changes.find({"idempotency_key": key}):
        if (other := earlier[0]["amount"]) != amount:
            kind = "grant" if other > 0 else "revocation"
            raise invalid_field(
                "idempotencyKey", f"This names an earlier {kind}, of {abs(other)}. Use another"
            )
        return organization
    granted = organization.credits_granted
    if granted + amount < 0:
        raise invalid_field("amount", f"Only {granted} credits were granted and not yet taken back")
    left = await balance(tx.database, limiter, organization) + amount
    change = {"idempotency_key": key, "amount": amount, "balance": left, "created_at": now()}
    await changes.insert({"_id": new_id("grt"), **change})
    await tx.update_organization(credits_granted=granted + amount, credits_after_grant=left)
    action = "credits.granted" if amount > 0 else "credits.revoked"
    tx.record(action, organization, {"credits_granted": granted}, {"credits_granted": granted + amount})
    return organization


async def history(database: Database, request: CreditHistoryRequest) -> Page[CreditChange]:
    await tenants.require(database, TenantLookup(id=request.organization_id))
    changes = TenantCollection(database[CREDIT_GRANTS], {"organization_id": request.organization_id})
    found, cursor = await changes.page(request, newest_first=True)
    for each in found:
        each["idempotency_key"] = each["idempotency_key"].removeprefix(_REVOKED)
    items = [CreditChange.model_validate({"balance": None} | with_id(each)) for each in found]
    return Page[CreditChange](items=items, next_cursor=cursor)


async def balance(database: Database, limiter: Limiter | None, organization: OrganizationRecord) -> int:
    """Return the balance, or else the saved one. Managing an organization must not need the counters."""
    if limiter:
        with contextlib.suppress(ApiError):
            return (await limiter.look([credits_allowance(organization)])).remaining
    return await saved_balance(database, organization)


async def saved_balance(database: Database, organization: OrganizationRecord) -> int:
    """The balance as servers last saved it, up to a second ago. A command cannot ask their memory."""
    saved = (await read_checkpoints(database, [organization.id])).get(organization.id, {})
    return spending.look({organization.id: saved}, [credits_allowance(organization)], 0).remaining
