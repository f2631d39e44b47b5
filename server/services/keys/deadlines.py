"""Finding keys by when they end: what `server.auth.key_ends` works out for one key, as queries."""

from collections.abc import AsyncIterator, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

from server.auth.directory import Directory
from server.auth.key_ends import NOTICE, expiry_of, rotate_by
from server.auth.records import KEYS, ORGANIZATIONS, KeyRecord, OrganizationRecord, PolicyStep
from server.store.database import Database, Document
from server.store.indexes import declare_index
from server.store.tenant import TenantCollection

Cause = Literal["expiry", "rotation"]

_EPOCH = datetime.fromtimestamp(0, UTC)
_IS_SET = {"$gt": 0}
_ORGANIZATIONS_A_QUERY = 50

declare_index(KEYS, "expires_at", partialFilterExpression={"expires_at": {"$gt": _EPOCH}})
declare_index(KEYS, "organization_id", "created_at")
declare_index(KEYS, "organization_id", "rotated_at", "created_at")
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
    It takes one indexed query for the keys' own expiries, and one for every 50 organizations with a policy.
    A deadline moves when its key or the policy changes, so `(key.id, cause, at)` is what names it.
    """
    keys, in_range = TenantCollection(database[KEYS], {}), {"$gt": after, "$lte": until}
    own = keys.slices({"expires_at": in_range, "revoked_at": None}, sort=[("expires_at", 1)])
    async for documents, _ in own:
        organizations = await Directory(database).organizations(
            list({document["organization_id"] for document in documents})
        )
        async for key in keys.share.paced(map(KeyRecord.from_document, documents)):
            organization = organizations.get(key.organization_id)
            if organization and key.expires_at and expiry_of(key, organization) == key.expires_at:
                yield Deadline(key, organization, "expiry", key.expires_at)

    async for organizations in _with_policies(database):
        ranges = [each for one in organizations.values() for each in _candidates(one, after, until)]
        async for documents, _ in keys.slices({"$or": ranges, "revoked_at": None}, sort=[("created_at", 1)]):
            async for key in keys.share.paced(map(KeyRecord.from_document, documents)):
                for deadline in deadlines_of(key, organizations[key.organization_id]):
                    is_own = deadline.cause == "expiry" and deadline.at == key.expires_at
                    if after < deadline.at <= until and not is_own:
                        yield deadline


async def _with_policies(database: Database) -> AsyncIterator[dict[str, OrganizationRecord]]:
    where = {"$or": [{"max_key_lifetime_days": _IS_SET}, {"max_secret_age_days": _IS_SET}]}
    rows = await TenantCollection(database[ORGANIZATIONS], {}).aggregate(where, [{"$project": {"_id": True}}])
    for start in range(0, len(rows), _ORGANIZATIONS_A_QUERY):
        ids = [row["_id"] for row in rows[start : start + _ORGANIZATIONS_A_QUERY]]
        found = (await Directory(database).organizations(ids)).values()
        if current := {each.id: each for each in found if each.lifetime_steps or each.secret_age_steps}:
            yield current


def _candidates(organization: OrganizationRecord, after: datetime, until: datetime) -> Iterator[Document]:
    """Index ranges that hold every key which the organization's policies end in the period, and few more."""

    def began(step: PolicyStep) -> Document:
        days = timedelta(days=step["days"])
        # All that is overdue ends together, when the notice does.
        notice_ends = after < step["since"] + NOTICE <= until
        return {"$gt": _EPOCH if notice_ends else after - days, "$lte": until - days}

    tenant = {"organization_id": organization.id}
    for step in organization.lifetime_steps:
        yield tenant | {"created_at": began(step)}
    for step in organization.secret_age_steps:
        yield tenant | {"rotated_at": began(step)}
        yield tenant | {"rotated_at": None, "created_at": began(step)}


def _ended(steps: Sequence[PolicyStep], moment: datetime, field: str) -> list[Document]:
    """Alternatives that match where `policy_end <= moment`, counted from `field` or else from creation."""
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
    """Alternatives that match the keys whose `expiry_of` is no later than `moment`."""
    return [{"expires_at": {"$lte": moment}}, *_ended(organization.lifetime_steps, moment, "created_at")]


def secret_ended_by(organization: OrganizationRecord, moment: datetime) -> list[Document]:
    """Alternatives that match the keys whose current secret ends no later than `moment`."""
    too_old = _ended(organization.secret_age_steps, moment, "rotated_at")
    return [*expired_by(organization, moment), {"secret_ended_at": {"$lte": moment}}, *too_old]


def in_grace_at(organization: OrganizationRecord, moment: datetime) -> Document:
    """The filter for keys whose old secret works at `moment`, provided that the current one does."""
    too_old = _ended(organization.secret_age_steps, moment, "previous_issued_at")
    return {"previous_expires_at": {"$gt": moment}} | ({"$nor": too_old} if too_old else {})
