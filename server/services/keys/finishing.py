"""Moving an accepted import's keys out of staging, a batch in each transaction.

A move takes no lock on the organization, so no revocation waits for it. It needs none: an admin transaction
reads one snapshot, in which each key is either pending or stored. The importing call makes the moves, and a
recurring job takes over from one that has stopped.
"""

from datetime import datetime
from functools import partial

from schemas.errors import ApiError
from server.auth.records import ORGANIZATIONS, OrganizationRecord
from server.events.rechecks import DEADLINE_RECHECKS
from server.jobs.due import work_through
from server.services.admin_transaction import SERVER, AdminTransaction, command_transaction
from server.services.keys.lifecycle import store_pending
from server.services.keys.staging import IMPORTS, STALLED_AFTER
from server.store.database import Database, Document, Session
from server.store.ids import now
from server.store.transactions import in_transaction


async def finish_stalled(database: Database) -> datetime | None:
    """Finish the imports that have stalled, and return when the next one may."""
    return await work_through(database[IMPORTS], {}, "stalled_at", partial(_finish, database))


async def finish_import(database: Database, organization_id: str) -> None:
    """Finish the organization's import, if one is under way. It needs no server."""
    if record := await database[IMPORTS].find_one({"organization_id": organization_id}):
        await _finish(database, record)


async def move_keys(database: Database, import_id: str) -> None:
    """Store all that is pending of an import. Several processes may do so at once."""
    while await in_transaction(database, partial(_move_batch, database, import_id)):
        pass


async def close_import(import_id: str, tx: AdminTransaction) -> None:
    """End an import whose keys are all stored, and make every process forget that it has refused them."""
    await tx.collection(IMPORTS).delete({"import_id": import_id})
    tx.invalidated.append(tx.organization.id)
    # The moves may have left rechecks.
    tx.woken.add(DEADLINE_RECHECKS)


async def _finish(database: Database, record: Document) -> None:
    import_id = record["import_id"]
    await move_keys(database, import_id)
    try:
        await command_transaction(database, record["organization_id"], partial(close_import, import_id))
    except ApiError as error:
        if error.reason != "NOT_FOUND":
            raise


async def _move_batch(database: Database, import_id: str, session: Session) -> bool:
    """Return whether there was one."""
    # First, so that of two processes one gives way before it has done any work.
    record = await database[IMPORTS].find_one_and_update(
        {"import_id": import_id}, {"$set": {"stalled_at": now() + STALLED_AFTER}}, session=session
    )
    found = record and await database[ORGANIZATIONS].find_one(
        {"_id": record["organization_id"]}, session=session
    )
    # The purge jobs of a deleted organization remove the rest.
    if not found:
        return False
    return await store_pending(
        AdminTransaction(database, session, OrganizationRecord.from_document(found), SERVER)
    )
