"""The work for webhooks that each serving process does in the background."""

import contextlib
from collections.abc import AsyncIterator

from server.events.outbox import Outbox
from server.services.webhooks.call_notices import CallNotices
from server.services.webhooks.delivery_worker import DeliveryWorker
from server.services.webhooks.destinations import AddressGuard
from server.services.webhooks.sender import open_sender
from server.settings import Settings
from server.store.database import Database


@contextlib.asynccontextmanager
async def run_webhooks(settings: Settings, database: Database, outbox: Outbox) -> AsyncIterator[CallNotices]:
    """Send the notices of calls, and any process's events. Yields what the meter reports to."""
    async with (
        open_sender(AddressGuard(settings.webhook_ranges)) as sender,
        DeliveryWorker(database, outbox, sender).running(),
        CallNotices(database, outbox).running() as call_notices,
    ):
        yield call_notices
