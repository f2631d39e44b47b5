"""The recurring job that removes what was deleted: an organization's data, or an endpoint's deliveries."""

from functools import partial

from server.jobs.due import work_through
from server.jobs.recurring import Recurring
from server.services.operator.deletion import REMOVERS
from server.store.database import Database
from server.store.deletions import PURGES, SCHEDULED_DELETIONS, advance_purge


def purge_jobs(database: Database) -> list[Recurring]:
    purges, advance = database[SCHEDULED_DELETIONS], partial(advance_purge, database, REMOVERS)
    run_due = partial(work_through, purges, {"due_at": {"$exists": True}}, "due_at", advance)
    return [Recurring(PURGES, lambda _: run_due(), 30, starts_at_once=True)]
