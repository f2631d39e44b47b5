"""The recurring jobs of webhooks. Deliveries have a queue of their own."""

from server.events.outbox import Outbox
from server.events.rechecks import DEADLINE_RECHECKS
from server.jobs.recurring import Recurring
from server.services.webhooks.deadline_notices import SCAN_EVERY, DeadlineNotices
from server.store.database import Database


def webhook_jobs(database: Database, outbox: Outbox) -> list[Recurring]:
    notices = DeadlineNotices(database, outbox)
    return [
        Recurring("deadline-scan", lambda _: notices.scan(), SCAN_EVERY.total_seconds(), starts_at_once=True),
        Recurring(DEADLINE_RECHECKS, lambda _: notices.recheck(), 30, starts_at_once=True),
    ]
