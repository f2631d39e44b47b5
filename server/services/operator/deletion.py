"""Deleting an organization.

One admin transaction deletes its document, without which nothing of it authenticates, and schedules the purge
jobs that remove the rest. Its last statements stay for a time, since they may not be billed yet.
"""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from schemas.errors import ApiError, not_found
from server.audit import AUDIT
from server.auth.account_records import ACCOUNTS, MEMBERSHIPS
from server.auth.records import KEYS, MEMBERS, OPERATOR_ID, OPERATOR_ORGANIZATION, ORGANIZATIONS
from server.events.endpoints import WEBHOOKS, change_log_name
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, Work, admin_transaction, command_transaction
from server.services.operator.holdings import Tie, collections_tied_by
from server.services.organizations.memberships import delete_unused_accounts
from server.services.statements.closing import close_deleted, keep_customer
from server.services.statements.reading import STATEMENTS
from server.services.webhooks.deliveries import purge_operators_log
from server.store import deletions
from server.store.database import Database, Document, Session
from server.store.transactions import in_transaction
from server.usage.store import SPILLED_USAGE, UsageStore

_ACTION = "organization.deleted"

_Run = Callable[[Work[None]], Awaitable[None]]


async def delete(ctx: Context, organization_id: str) -> None:
    """End an organization on every server. Its data is removed in the background."""
    # Totals that were written after the purge would show in reports until its next pass.
    await ctx.runtime.billing.flush()
    await _delete(
        organization_id,
        partial(admin_transaction, ctx, organization_id=organization_id),
        partial(admin_transaction, ctx),
    )


async def delete_organization(database: Database, organization_id: str) -> None:
    """Do `delete` from outside any server, and remove the data too, since no server may be running."""
    run = partial(command_transaction, database)
    await _delete(organization_id, partial(run, organization_id), partial(run, OPERATOR_ID))
    await deletions.finish_first_pass(database, REMOVERS, organization_id)


async def _delete(organization_id: str, in_organization: _Run, as_operator: _Run) -> None:
    try:
        await in_organization(_end)
    except ApiError as error:
        if error.reason != "NOT_FOUND":
            raise
        await as_operator(lambda operator: _confirm(operator, organization_id))


async def _end(tx: AdminTransaction) -> None:
    database, session, organization = tx.database, tx.session, tx.organization
    if organization.id == OPERATOR_ID:
        raise not_found("organization")
    await database[ORGANIZATIONS].delete_one({"_id": organization.id}, session=session)
    await keep_customer(tx)
    # At once, so that nothing more is sent to them.
    await tx.collection(WEBHOOKS).delete({})
    tx.invalidated += [organization.id, change_log_name(organization.id)]
    purged, tenant = collections_tied_by(Tie.FIELD, Tie.ENTRY), {"organization_id": organization.id}
    await deletions.schedule_purge(database, organization.id, purged, tenant, session)
    await _purge_names(database, organization.id, [organization.id], session)
    await purge_operators_log(database, organization.id, session)
    tx.woken.add(deletions.PURGES)

    # In the organization's own log, the event would be purged with the rest.
    operator = AdminTransaction(database, session, OPERATOR_ORGANIZATION, tx.author)
    operator.record(
        _ACTION, organization, {"name": organization.name, "external_id": organization.external_id}
    )
    await operator.write_events()


async def _confirm(operator: AdminTransaction, organization_id: str) -> None:
    """Let a repeat succeed, and refuse an id that never was an organization's."""
    if not await operator.collection(AUDIT).find({"target_id": organization_id, "action": _ACTION}, limit=1):
        raise not_found("organization")
    # It waits as the first did, since the first may not have reached every process yet.
    operator.invalidated.append(organization_id)


async def _purge_names(
    database: Database, organization_id: str, names: Sequence[str], session: Session | None = None
) -> None:
    where = deletions.ids_starting_with(names)
    await deletions.schedule_purge(database, organization_id, collections_tied_by(Tie.NAME), where, session)


async def _remove_with_names(
    prefixes: Sequence[str], database: Database, collection: str, tenant: Document
) -> bool:
    """Remove keys or members. Their ids first go into a purge job, as nothing else leads to their counts."""
    if ids := await deletions.next_batch(database, collection, tenant):
        names = [prefix + each for prefix in prefixes for each in ids]
        await _purge_names(database, tenant["organization_id"], names)
        await database[collection].delete_many({"_id": {"$in": ids}})
    return bool(ids)


async def _remove_memberships(database: Database, collection: str, tenant: Document) -> bool:
    """Remove memberships together with the accounts that open nothing else."""
    ids = await deletions.next_batch(database, collection, tenant)

    async def work(session: Session) -> None:
        batch = {"_id": {"$in": ids}}
        accounts = await database[collection].distinct("account_id", batch, session=session)
        await database[collection].delete_many(batch, session=session)
        await delete_unused_accounts(database, accounts, session)
        last_here = {"_id": {"$in": accounts}, "last_member_id": {"$in": ids}}
        await database[ACCOUNTS].update_many(last_here, {"$set": {"last_member_id": None}}, session=session)

    if ids:
        await in_transaction(database, work)
    return bool(ids)


async def _remove_spilled_usage(database: Database, _: str, tenant: Document) -> bool:
    return await UsageStore(database).drop_spilled(tenant["organization_id"])


async def _remove_plain_deletions(database: Database, collection: str, tenant: Document) -> bool:
    where = deletions.plain_deletions(tenant["organization_id"])
    return await deletions.remove_batch(database, collection, where)


REMOVERS: dict[str, deletions.Remover] = {
    KEYS: partial(_remove_with_names, ("",)),
    MEMBERS: partial(_remove_with_names, ("", "sessions/")),
    MEMBERSHIPS: _remove_memberships,
    STATEMENTS: close_deleted,
    SPILLED_USAGE: _remove_spilled_usage,
    deletions.SCHEDULED_DELETIONS: _remove_plain_deletions,
}
