"""Webhook endpoints as they are stored, and a process's cache of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

from schemas.webhooks import DisabledReason
from server.auth.lease import CacheLease, lease_clock
from server.auth.records import OPERATOR_ID, Record
from server.cache import Cache
from server.store.database import Database, Session
from server.store.indexes.registry import declare_index

WEBHOOKS = "webhooks"

declare_index(WEBHOOKS, "organization_id", "_id")

_CHANGED = "webhooks/"


@dataclass(slots=True, kw_only=True)
class WebhookRecord(Record):
    organization_id: str
    """OPERATOR_ID for the operator's, which hears of every organization."""
    url: str = field(repr=False)
    origin: str
    """All of the URL that the audit log and an export show. The rest often holds a credential."""
    secret: str = field(repr=False)
    previous_secret: str | None = field(default=None, repr=False)
    previous_secret_expires_at: datetime | None = None
    events: list[str] | None = None
    description: str = ""
    include_test_events: bool = False
    enabled: bool = True
    disabled_reason: DisabledReason | None = None
    dropped: int = 0
    scopes: list[str] | None = None
    """Those of the key that last set its URL or events. None if that had all, or no event was declared."""

    @property
    def name(self) -> str:
        return self.origin

    def wants(self, event_type: str) -> bool:
        return self.enabled and self.subscribes_to(event_type)

    def subscribes_to(self, event_type: str) -> bool:
        return self.events is None or any(matches(each, event_type) for each in self.events)

    def may_get(self, scope: str | None) -> bool:
        return scope is None or self.scopes is None or scope in self.scopes


def matches(event_filter: str, event_type: str) -> bool:
    if event_filter.endswith("*"):
        return event_type.startswith(event_filter[:-1])
    return event_type == event_filter


def change_log_name(owner_id: str) -> str:
    """Return the change log's name for the endpoints of an organization, or of the operator."""
    return _CHANGED + owner_id


async def read_endpoints(
    database: Database, owner_ids: Sequence[str], session: Session | None = None
) -> list[WebhookRecord]:
    cursor = database[WEBHOOKS].find({"organization_id": {"$in": list(owner_ids)}}, session=session)
    return [WebhookRecord.from_document(found) for found in await cursor.to_list(None)]


class EndpointCache:
    """Each organization's endpoints. Like keys, they are never stale once an admin transaction returns."""

    def __init__(self, database: Database, lease: CacheLease) -> None:
        self.version = 0
        """Grows whenever any endpoint may have changed."""
        self._database = database
        self._lease = lease
        self._cached = Cache(self._fetch, capacity=50_000, weigh=lambda found: 1 + 4 * len(found))
        lease.on_change(self._forget)

    @property
    def is_reachable(self) -> bool:
        """Whether the store has answered lately. Background work waits for that, and piles up no queries."""
        return lease_clock() < self._lease.trusted_until

    async def catch_up(self) -> None:
        """Return once the cache knows of every admin transaction that has committed."""
        await self._lease.catch_up()

    async def find(self, owner_id: str, webhook_id: str) -> WebhookRecord | None:
        """Return an endpoint, or None if it was deleted.

        A miss is checked in the store, since the endpoint may be newer than the cache.
        """
        for endpoint in await self.owned_by(owner_id):
            if endpoint.id == webhook_id:
                return endpoint
        stored = await read_endpoints(self._database, [owner_id])
        return next((each for each in stored if each.id == webhook_id), None)

    async def owned_by(self, owner_id: str) -> list[WebhookRecord]:
        await self._lease.renew()
        return await self._lease.cancel_on_outage(self._cached.get(owner_id)) or []

    async def listening_to(self, organization_id: str) -> list[WebhookRecord]:
        """An organization's endpoints, and the operator's."""
        own = [] if organization_id == OPERATOR_ID else await self.owned_by(organization_id)
        return own + await self.owned_by(OPERATOR_ID)

    async def _fetch(self, owner_ids: list[str]) -> dict[str, list[WebhookRecord]]:
        found: dict[str, list[WebhookRecord]] = {each: [] for each in owner_ids}
        for endpoint in await read_endpoints(self._database, owner_ids):
            found[endpoint.organization_id].append(endpoint)
        return found

    def _forget(self, names: list[str] | None) -> None:
        owner_ids = names and [name.removeprefix(_CHANGED) for name in names if name.startswith(_CHANGED)]
        if owner_ids != []:
            self.version += 1
            self._cached.forget(owner_ids)
