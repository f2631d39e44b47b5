"""The recurring jobs of keys."""

from server.jobs.recurring import Recurring
from server.services.keys.finishing import finish_stalled
from server.services.keys.staging import STALLED_IMPORTS, discard_abandoned
from server.services.keys.unused import disable_unused
from server.store.database import Database
from server.usage.recorder import UsageRecorder


def key_jobs(database: Database, usage: UsageRecorder) -> list[Recurring]:
    return [
        Recurring(STALLED_IMPORTS, lambda _: finish_stalled(database), 30, starts_at_once=True),
        Recurring("abandoned-imports", lambda _: discard_abandoned(database), 60),
        # A new policy needs no look at once: it gives days of notice.
        Recurring("unused-keys", lambda _: disable_unused(database, usage), 60, starts_at_once=True),
    ]
