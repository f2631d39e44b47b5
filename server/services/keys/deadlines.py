"""Finding keys by when they end: what `server.auth.key_ends` works out for one key, as queries."""

from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

from server.auth.directory import Directory
from server.auth.key_ends import NOTICE, expiry_of, policy_end, rotate_by
from server.auth.records import KEYS, ORGANIZATIONS, KeyRecord, OrganizationRecord, PolicyStep
from server.store.database import Database, Document
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection

Cause = Literal["expiry", "rotation"]
_Index = list[tuple[str, int]]

_EPOCH = datetime.fromtimestamp(0, UTC)
_DAY_MS = 86_400_000
_IS_SET = {"$gt": 0}
_ORGANIZATIONS_A_QUERY = 1000
_INDEX_OF: dict[Cause, _Index] = {
    "expiry": [("organization_id", 1), ("created_at", 1)],
    "rotation": [("organization_id", 1), ("rotated_at", 1), ("created_at", 1)],
}

declare_index(KEYS, "expires_at", partialFilterExpression={"expires_at": {"$gt": _EPOCH}})
declare_index(KEYS, *_INDEX_OF["expiry"])
declare_index(KEYS, *_INDEX_OF["rotation"])
declare_index(
    ORGANIZATIONS, "max_key_lifetime_days", partialFilterExpression={"max_key_lifetime_days": _IS_SET}
)
declare_index(ORGANIZATIONS, "max_secret_age_days", partialFilterExpression={"max_secret_age_days": _IS_SET})


class Deadline(NamedTuple):
    """The moment at which a key stops working, unless someone acts."""

    key: KeyRecord
    organization: OrganizationRecord
    cause: Cause
    """`expiry` is the key's `expiresAt`, its own or the policy's. `rotation` is its `rotateBy`."""
    at: datetime


def deadlines_of(key: KeyRecord, organization: OrganizationRecord) -> list[Deadline]:
    """The key's deadlines. A rotation is due only if the key would outlive its secret."""
    if key.revoked_at:
        return []
    expiry, due = expiry_of(key, organization), rotate_by(key, organization)
    found = [Deadline(key, organization, "expiry", expiry)] if expiry else []
    if due and (expiry is None or due < expiry):
        found.append(Deadline(key, organization, "rotation", due))
    return found


async def deadlines_between(database: Database, after: datetime, until: datetime) -> AsyncIterator[Deadline]:
    """Yield each deadline with `after < at <= until` once, over all organizations and in no order.

    Revoked keys are left out; disabled and blocked ones, and those of suspended organizations, are not.
    It takes one indexed query for the keys' own expiries. Organizations with a policy are read 1,000 at a
    time, and take up to two more for each number of days that they use.
    A deadline moves when its key or the policy changes, so `(key.id, cause, at)` is what names it.
    """
    own = {"expires_at": {"$gt": after, "$lte": until}}
    async for keys in _keys(database, own, [("expires_at", 1)]):
        organizations = await Directory(database).organizations(list({key.organization_id for key in keys}))
        for key in keys:
            organization = organizations.get(key.organization_id)
            if organization and key.expires_at and expiry_of(key, organization) == key.expires_at:
                yield Deadline(key, organization, "expiry", key.expires_at)

    async for organizations in _with_policies(database):
        for cause in _INDEX_OF:
            async for deadline in _by_policy(database, organizations, cause, after, until):
                yield deadline


async def _keys(database: Database, where: Document, index: _Index) -> AsyncIterator[list[KeyRecord]]:
    """Yield the matching keys that are not revoked. Sorting by the index keeps MongoDB to that index."""
    keys = TenantCollection(database[KEYS], {})
    async for documents, _ in keys.slices(where | {"revoked_at": None}, sort=index):
        yield [key async for key in keys.slots.paced(map(KeyRecord.from_document, documents))]


async def _with_policies(database: Database) -> AsyncIterator[dict[str, OrganizationRecord]]:
    organizations = TenantCollection(database[ORGANIZATIONS], {})
    where = {"$or": [{"max_key_lifetime_days": _IS_SET}, {"max_secret_age_days": _IS_SET}]}
    ids = [row["_id"] for row in await organizations.aggregate(where, [{"$project": {"_id": True}}])]
    async for part in organizations.slots.slices(ids, _ORGANIZATIONS_A_QUERY):
        yield await Directory(database).organizations(list(part))


async def _by_policy(
    database: Database,
    organizations: dict[str, OrganizationRecord],
    cause: Cause,
    after: datetime,
    until: datetime,
) -> AsyncIterator[Deadline]:
    def steps_of(organization: OrganizationRecord) -> list[PolicyStep]:
        return organization.lifetime_steps if cause == "expiry" else organization.secret_age_steps

    alike: defaultdict[tuple[int, bool], list[str]] = defaultdict(list)
    for organization in organizations.values():
        for step in steps_of(organization):
            alike[step["days"], after < step["since"] + NOTICE <= until].append(organization.id)

    for (days, notice_ends), ids in alike.items():
        # All that is overdue ends together, when the notice does.
        began = {"$gt": _EPOCH if notice_ends else after - timedelta(days), "$lte": until - timedelta(days)}
        ranges: list[Document] = [{"created_at": began}]
        if cause == "rotation":
            ranges = [{"rotated_at": began}, {"rotated_at": None, "created_at": began}]
        for each in ranges:
            async for keys in _keys(database, {"organization_id": {"$in": ids}, **each}, _INDEX_OF[cause]):
                for key in keys:
                    organization = organizations[key.organization_id]
                    found = _set_by_step(key, organization, cause, steps_of(organization), days)
                    if found and after < found.at <= until:
                        yield found


def _set_by_step(
    key: KeyRecord, organization: OrganizationRecord, cause: Cause, steps: list[PolicyStep], days: int
) -> Deadline | None:
    """The key's deadline for `cause`, if it is the step of so many days that sets it."""
    began_at = (key.rotated_at if cause == "rotation" else None) or key.created_at
    for deadline in deadlines_of(key, organization):
        if deadline.cause == cause and deadline.at != key.expires_at:
            setting = (step["days"] for step in steps if policy_end([step], began_at) == deadline.at)
            return deadline if next(setting, None) == days else None
    return None


def _ended(steps: Sequence[PolicyStep], moment: datetime, field: str) -> list[Document]:
    """Return `$or` branches that match where `policy_end <= moment`, counted from `field` or creation."""
    found: list[Document] = []
    for step in steps:
        began = {"$lte": moment - timedelta(days=step["days"])}
        if moment < step["since"] + NOTICE:
            began["$gt"] = step["since"]
        found.append({field: began})
        if field != "created_at":
            found.append({field: None, "created_at": began})
    return found


def expired_by(organization: OrganizationRecord, moment: datetime) -> list[Document]:
    """Return `$or` branches that match the keys whose `expiry_of` is no later than `moment`."""
    return [{"expires_at": {"$lte": moment}}, *_ended(organization.lifetime_steps, moment, "created_at")]


def secret_ended_by(organization: OrganizationRecord, moment: datetime) -> list[Document]:
    """Return `$or` branches that match the keys whose current secret ends no later than `moment`."""
    too_old = _ended(organization.secret_age_steps, moment, "rotated_at")
    return [*expired_by(organization, moment), {"secret_ended_at": {"$lte": moment}}, *too_old]


def in_grace_at(organization: OrganizationRecord, moment: datetime) -> Document:
    """The filter for keys whose old secret works at `moment`, provided that the current one does."""
    too_old = _ended(organization.secret_age_steps, moment, "previous_issued_at")
    return {"previous_expires_at": {"$gt": moment}} | ({"$nor": too_old} if too_old else {})


def policy_end_expression(steps: Sequence[PolicyStep], field: str) -> Document:
    """`policy_end` for a pipeline, counted from `field` or else from creation."""
    began_at = {"$ifNull": [f"${field}", "$created_at"]}

    def by(step: PolicyStep) -> Document:
        notice = {"$cond": [{"$lte": [began_at, step["since"]]}, step["since"] + NOTICE, None]}
        return {"$max": [{"$add": [began_at, step["days"] * _DAY_MS]}, notice]}

    return {"$min": [by(step) for step in steps]}


def secret_end_expression(organization: OrganizationRecord) -> Document:
    """`secret_ends_at` of the current secret, for a pipeline."""
    lifetime = policy_end_expression(organization.lifetime_steps, "created_at")
    age = policy_end_expression(organization.secret_age_steps, "rotated_at")
    return {"$min": ["$expires_at", "$secret_ended_at", lifetime, age]}
