"""Making statements final: soon after each period ends, and when an organization is deleted."""

import asyncio
from datetime import datetime, timedelta
from itertools import pairwise

from server.auth.records import OPERATOR_ID, ORGANIZATIONS
from server.events.event import Event
from server.jobs.due import work_through
from server.services.admin_transaction import SERVER, AdminTransaction, command_transaction
from server.services.statements.periods import Customer
from server.services.statements.reading import DELETED_CUSTOMERS, STATEMENTS, totals_of, view
from server.store.database import Database, Document
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index

CLOSING = "statements"
"""The recurring job to wake when a statement becomes due sooner."""

declare_index(ORGANIZATIONS, "statement_due_at")

_KEPT_AFTER_DELETION = timedelta(days=90)
# Time for every process to hear of a deletion, and then to save its totals.
_LAST_TOTALS_AFTER = timedelta(seconds=2)


async def close_due(database: Database) -> datetime | None:
    """Close the statements whose period has ended, and return when the next is due."""

    async def close(found: Document) -> None:
        await command_transaction(database, found["_id"], _close_if_due, author=SERVER)

    return await work_through(database[ORGANIZATIONS], {}, "statement_due_at", close)


async def _close_if_due(tx: AdminTransaction) -> None:
    customer = Customer.of(tx.organization)
    if customer.statement_due_at <= now():
        end = await _close(tx, customer)
        still_open = [held for held, later in pairwise(customer.held_plans) if later["since"] > end]
        await tx.update_organization(stated_until=end, past_plans=still_open)
    await tx.update_organization(statement_due_at=customer.statement_due_at)


async def _close(tx: AdminTransaction, customer: Customer) -> datetime:
    """Store the first open period's statement with its event, move `customer` on, and return its end."""
    period = customer.first_open_period
    totals = await totals_of(tx.database, customer, period, tx.session)
    stored = {"_id": new_id("stm"), "organization_id": customer.id, **period._asdict(), **totals._asdict()}
    await tx.database[STATEMENTS].insert_one(stored, session=tx.session)
    data = view(customer, period, totals.lines, final=True).model_dump(by_alias=True, exclude={"external_id"})
    await tx.notify([Event("statement.closed", customer.id, data)])
    customer.stated_until = period.end
    return period.end


async def keep_customer(tx: AdminTransaction) -> None:
    """Keep what statements need of an organization that this transaction deletes."""
    customer = Customer.of(tx.organization)
    customer.deleted_at = now()
    kept = customer.to_document() | {"expires_at": customer.deleted_at + _KEPT_AFTER_DELETION}
    await tx.database[DELETED_CUSTOMERS].insert_one(kept, session=tx.session)


async def close_deleted(database: Database, _: str, tenant: Document) -> bool:
    """Make a deleted organization's statements final, and have them expire. It is a purge job's remover."""
    where = {"_id": tenant["organization_id"]}
    found = await database[DELETED_CUSTOMERS].find_one(where)
    if found is None or found.get("is_closed"):
        return False
    deleted_at = found["deleted_at"]
    await asyncio.sleep(min(deleted_at + _LAST_TOTALS_AFTER - now(), _LAST_TOTALS_AFTER).total_seconds())

    async def work(operator: AdminTransaction) -> None:
        session = operator.session
        if not (
            kept := await database[DELETED_CUSTOMERS].find_one(where | {"is_closed": None}, session=session)
        ):
            return
        customer = Customer.from_document(kept)
        while customer.first_open_period.start <= deleted_at:
            await _close(operator, customer)
        closed: Document = {"is_closed": True, "stated_until": customer.stated_until, "past_plans": []}
        await database[DELETED_CUSTOMERS].update_one(where, {"$set": closed}, session=session)
        ends_at = {
            "$add": [{"$min": ["$end", deleted_at]}, _KEPT_AFTER_DELETION // timedelta(milliseconds=1)]
        }
        await database[STATEMENTS].update_many(tenant, [{"$set": {"expires_at": ends_at}}], session=session)

    await command_transaction(database, OPERATOR_ID, work, author=SERVER)
    return False
