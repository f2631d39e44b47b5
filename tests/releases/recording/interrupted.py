"""Makes a server leave work behind, as one that is cut short does: a scheduled deletion, and parked usage.

No call can bring that about, so this is the one file that names a release's internals. Where a release has
moved them, `patch` fails, and the names need to follow.
"""

from unittest.mock import AsyncMock, patch

patch("server.store.deletions.run_scheduled_deletions", AsyncMock()).start()
patch("server.usage.recorder.UsageRecorder._write_oldest", AsyncMock()).start()
patch("server.usage.recorder._SHUTDOWN_SECONDS", 0).start()
