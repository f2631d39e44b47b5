"""Makes a lone server save its billing totals as a draft, however few they are."""

from unittest.mock import patch

patch("server.usage.billing._DRAFTED", range(1, 50_000)).start()
patch("server.usage.billing._DRAFT_SECONDS", 3600).start()
