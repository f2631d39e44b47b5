"""The recurring job of statements."""

from server.jobs.recurring import Recurring
from server.services.statements.closing import CLOSING, close_due
from server.store.database import Database


def statement_jobs(database: Database) -> list[Recurring]:
    return [Recurring(CLOSING, lambda _: close_due(database), 60, starts_at_once=True)]
