"""Prepaid credits.

The balance is all that was granted, which the organization's document holds, less all that was spent,
which its ledger counts.
"""

import contextlib

from schemas.errors import ApiError, invalid_field
from schemas.operator import CreditGrant
from server.auth.limits import credits_allowance
from server.auth.records import OrganizationRecord
from server.ratelimit import spending
from server.ratelimit.checkpoints import read_checkpoints
from server.ratelimit.limiter import Limiter
from server.services.admin_transaction import AdminTransaction
from server.store.database import Database
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index

CREDIT_GRANTS = "credit_grants"

declare_index(CREDIT_GRANTS, "organization_id", "idempotency_key", unique=True)


async def grant(
    tx: AdminTransaction, request: CreditGrant, limiter: Limiter | None = None
) -> OrganizationRecord:
    """Add credits, unless this grant was made before. Its record commits with it, so it counts once."""
    organization, grants = tx.organization, tx.collection(CREDIT_GRANTS)
    tx.invalidated.append(organization.id)
    named = {"idempotency_key": request.idempotency_key}
    if earlier := await grants.find(named):
        if (amount := earlier[0]["amount"]) != request.amount:
            raise invalid_field("idempotencyKey", f"This names an earlier grant, of {amount}. Use another")
        return organization
    await grants.insert({"_id": new_id("grt"), **named, "amount": request.amount, "created_at": now()})
    before = {"credits_granted": organization.credits_granted}
    after = {"credits_granted": organization.credits_granted + request.amount}
    left = await balance(tx.database, limiter, tx.organization)
    await tx.update_organization(**after, credits_after_grant=left + request.amount)
    tx.record("credits.granted", organization, before, after)
    return organization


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
