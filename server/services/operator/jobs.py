"""The recurring jobs that look after stored data: purging what was deleted, and measuring the rest."""

from functools import partial

from server.jobs.due import work_through
from server.jobs.recurring import Recurring
from server.jobs.sizes import LARGE_SIZES, SMALL_SIZES
from server.services.operator.deletion import REMOVERS
from server.services.operator.sizes import measure_large, measure_small
from server.store.database import Database
from server.store.deletions import PURGES, SCHEDULED_DELETIONS, advance_purge


def operator_jobs(database: Database) -> list[Recurring]:
    purges, advance = database[SCHEDULED_DELETIONS], partial(advance_purge, database, REMOVERS)
    run_due = partial(work_through, purges, {"due_at": {"$exists": True}}, "due_at", advance)
    return [
        Recurring(PURGES, lambda _: run_due(), 30, starts_at_once=True),
        Recurring(SMALL_SIZES, lambda _: measure_small(database), 30),
        Recurring(LARGE_SIZES, lambda _: measure_large(database), 10, starts_at_once=True),
    ]
