"""The reads and the one write that authentication makes, before any tenant is known."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

from server.auth.records import (
    KEYS,
    MEMBERS,
    ORGANIZATIONS,
    PLANS,
    KeyRecord,
    MemberRecord,
    OrganizationRecord,
    PlanRecord,
)
from server.auth.tokens import TOKENS, TokenRecord
from server.store.database import Database, Document, Session

T = TypeVar("T")

_OFTEN_ALIKE = (
    "role",
    "environment",
    "rate_limit_strategy",
    "rate_limit_max",
    "rate_limit_time_window",
    "metadata",
)
_LISTS_OFTEN_ALIKE = ("scopes", "allowed_ips")


def _same(value: T) -> T:
    return value


# These intern equal values: each returns the first copy that it was given.
_one_copy = lru_cache(maxsize=1024, typed=True)(_same)
_one_id = lru_cache(maxsize=50_000)(_same)
_one_list: Callable[[tuple[Any, ...]], list[Any]] = lru_cache(maxsize=1024)(list)


def _compact_key(document: Document) -> KeyRecord:
    """Read a key, with one shared copy of its common values. Its lists must not be changed in place.

    Keys are cached by the hundred thousand, and mostly repeat each other's settings.
    """
    document.update({name: _one_copy(document[name]) for name in _OFTEN_ALIKE})
    document.update({name: _one_list(tuple(document[name])) for name in _LISTS_OFTEN_ALIKE})
    document["organization_id"] = _one_id(document["organization_id"])
    document["extra_windows"] = document["extra_windows"] or _one_list(())
    return KeyRecord.from_document(document)


async def with_plans(
    database: Database, documents: list[Document], session: Session | None = None
) -> list[OrganizationRecord]:
    """Read stored organizations, each with the limits of its plan."""
    organizations = [OrganizationRecord.from_document(found) for found in documents]
    plans: dict[str | None, PlanRecord] = {}
    if ids := {organization.plan_id for organization in organizations} - {None}:
        cursor = database[PLANS].find({"_id": {"$in": list(ids)}}, session=session)
        plans = {found["_id"]: PlanRecord.from_document(found) for found in await cursor.to_list(None)}
    return [organization.with_plan(plans.get(organization.plan_id)) for organization in organizations]


class Directory:
    """Finds keys, tokens, members and organizations across all tenants."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def _find(self, collection: str, field: str, values: list[str]) -> list[Document]:
        cursor = self._database[collection].find({field: {"$in": values}}, batch_size=len(values) + 1)
        return await cursor.to_list(None)

    async def keys(self, lookups: list[str]) -> list[KeyRecord]:
        return [_compact_key(found) for found in await self._find(KEYS, "lookups", lookups)]

    async def keys_that_dropped(self, lookups: list[str]) -> list[KeyRecord]:
        return [_compact_key(found) for found in await self._find(KEYS, "dropped_lookup", lookups)]

    async def newest_lookups(self, limit: int) -> list[str]:
        """Return the newest keys' lookups, as a guess at those in use.

        With far more keys than that, return none.
        """
        if await self._database[KEYS].estimated_document_count() > 5 * limit:
            return []
        cursor = self._database[KEYS].find({"revoked_at": None}, {"lookup": 1}, limit=limit).sort("_id", -1)
        return [found["lookup"] for found in await cursor.to_list(None)]

    async def organizations(self, ids: list[str]) -> dict[str, OrganizationRecord]:
        """The organizations that exist, each with the limits of its plan."""
        found = await with_plans(self._database, await self._find(ORGANIZATIONS, "_id", ids))
        return {organization.id: organization for organization in found}

    async def members(self, ids: list[str]) -> dict[str, MemberRecord]:
        documents = await self._find(MEMBERS, "_id", ids)
        return {found["_id"]: MemberRecord.from_document(found) for found in documents}

    async def tokens(self, hashes: list[str]) -> dict[str, TokenRecord]:
        return {
            found["_id"]: TokenRecord.from_document(found)
            for found in await self._find(TOKENS, "_id", hashes)
        }

    async def replace_hash(self, key_id: str, old: str, new: str) -> None:
        """Swap an imported key's SHA-256 hash for an Argon2 one.

        The secret may be any of the key's, and may be rotated meanwhile.
        """
        swapped = {
            field: {"$cond": [{"$eq": [f"${field}", old]}, {"$literal": new}, f"${field}"]}
            for field in ("hash", "previous_hash", "dropped_hash")
        }
        await self._database[KEYS].update_one({"_id": key_id}, [{"$set": swapped}])
