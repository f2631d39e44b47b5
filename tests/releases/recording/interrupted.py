"""Makes a server leave its background work undone, as one that is killed does.

No call can bring that about, so only this file and `drafting.py` name a release's internals. Where a release
has moved them, `patch` fails, and the names need to follow.
"""

from unittest.mock import AsyncMock, patch

for work in (
    "server.store.deletions.run_scheduled_deletions",
    "server.store.deletions.Sweeper.run_due",
    "server.usage.recorder.UsageRecorder._write_oldest",
    "server.services.keys.importing.move_keys",
    "server.services.keys.importing.close_import",
    "server.services.keys.finishing._finish_stalled",
    "server.services.webhooks.courier.Courier._poll",
    "server.services.webhooks.deadline_notices.DeadlineNotices._look",
):
    patch(work, AsyncMock()).start()
patch("server.usage.recorder._SHUTDOWN_SECONDS", 0).start()

# A little data then takes the paths that are meant for a lot.
patch("server.services.keys.staging.SLICE", 1).start()
patch("server.usage.rollups._BUSY_ROWS_A_DAY", 1).start()
patch("server.usage.rollups._POLL_SECONDS", 0.1).start()
