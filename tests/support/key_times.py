"""Times some days from now, as the API writes them."""

from datetime import timedelta

from schemas.base import format_time
from server.store.ids import now

DAY = 86_400


def in_days(days):
    return format_time(now() + timedelta(days=days))
