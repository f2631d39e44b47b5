"""The recurring jobs of usage reports."""

from server.jobs.recurring import Recurring
from server.store.database import Database
from server.usage.failures import expire_failures
from server.usage.rollups import roll_up_busy


def usage_jobs(database: Database, retention_days: int) -> list[Recurring]:
    return [
        Recurring("rollups", lambda _: roll_up_busy(database, retention_days), 3600),
        Recurring("old-failures", lambda _: expire_failures(database, retention_days), 60),
    ]
