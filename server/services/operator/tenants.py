"""Organizations as the operator makes, finds and changes them."""

import re
from datetime import datetime, timedelta
from typing import Any

import orjson
from pydantic.alias_generators import to_camel

from schemas.errors import invalid_field, not_found
from schemas.limits import PlanLimits
from schemas.operator import FirstKey, NewTenant, Tenant, TenantFilter, TenantLookup, TenantUpdate
from server.auth.directory import with_plans
from server.auth.key_ends import is_past
from server.auth.records import KEYS, OPERATOR_ID, ORGANIZATIONS, OrganizationRecord
from server.rpc.api import Api
from server.rpc.app import App
from server.services.admin_transaction import AdminTransaction, command_transaction
from server.services.operator import plans
from server.services.operator.access import AdminKey, add_admin_key
from server.services.organizations.settings import change_settings
from server.services.statements.closing import CLOSING
from server.services.statements.periods import Customer
from server.store.database import Database, Document
from server.store.ids import new_id, now
from server.store.indexes.registry import declare_index
from server.store.tenant import TenantCollection

declare_index(ORGANIZATIONS, "external_id", unique=True, partialFilterExpression={"external_id": {"$gt": ""}})


def view(organization: OrganizationRecord, credits: int) -> Tenant:
    return Tenant.model_validate(
        organization.fields()
        | {
            "plan": organization.plan_id,
            "limits": organization.limits or PlanLimits(),
            "overridden": sorted(map(to_camel, organization.limit_overrides)),
            "credits": credits,
            "metadata": orjson.loads(organization.metadata),
        }
    )


async def create(
    operator: AdminTransaction, request: NewTenant, api: Api | None = None
) -> tuple[OrganizationRecord, AdminKey | None]:
    """Make an organization and its first admin key, or return the one that has this external id.

    It runs in an admin transaction under OPERATOR_ID, so two sign-ups of one customer cannot both make one.
    `api` has the app's defaults, and knows the names that the key's settings may use.
    """
    database, session = operator.database, operator.session
    if request.external_id:
        found = await database[ORGANIZATIONS].find_one({"external_id": request.external_id}, session=session)
        if found:
            return (await with_plans(database, [found], session))[0], None
    if "plan" in request.model_fields_set:
        plan = await plans.lock(operator, request.plan)
    else:
        plan = await plans.default(operator)
    app = api.app if api else App()
    organization = OrganizationRecord(
        id=new_id("org"),
        name=request.name,
        key_prefix=app.key_prefix,
        require_organization_header=app.require_organization_header,
        external_id=request.external_id,
        metadata=orjson.dumps(request.metadata or {}).decode(),
        plan_id=plan.id if plan else None,
        billing_anchor=request.billing_anchor,
    ).with_plan(plan)
    organization.statement_due_at = Customer.of(organization).statement_due_at
    await database[ORGANIZATIONS].insert_one(organization.to_document(), session=session)
    tx = AdminTransaction(database, session, organization, operator.author, woken=operator.woken)
    tx.record(
        "organization.created", organization, after={"name": request.name, "plan": organization.plan_id}
    )
    if request.external_id or request.metadata:
        hidden = {"external_id": request.external_id, "metadata": request.metadata}
        tx.record("organization.annotated", organization, after=hidden, operator_only=True)
    admin = await add_admin_key(tx, _checked(request.key, api) if request.key and api else None)
    await tx.finish()
    return organization, admin


def _checked(key: FirstKey, api: Api) -> dict[str, Any]:
    for field, named in (("ownerId", key.owner_id), ("personaId", key.persona_id)):
        if named:
            raise invalid_field(["key", field], "A new organization has no members or personas. Leave it out")
    if is_past(key.expires_at):
        raise invalid_field(["key", "expiresAt"], "This time is in the past. Give a later one")
    api.require_scopes(key.scopes or (), ["key", "scopes"], ())
    for index, window in enumerate(key.extra_windows or ()):
        api.require_targets([(["key", "extraWindows", index], window.applies_to)], shared=False)
    api.require_targets([(["key", "quota"], key.quota.applies_to if key.quota else None)], shared=False)
    return key.given()


async def create_organization(database: Database, name: str, api: Api | None = None) -> AdminKey:
    """Do `create` from outside any server."""
    request = NewTenant(name=name)
    _, admin = await command_transaction(database, OPERATOR_ID, lambda tx: create(tx, request, api))
    assert admin is not None
    return admin


async def update(tx: AdminTransaction, request: TenantUpdate, api: Api) -> OrganizationRecord:
    """Make the given changes, each with its own audit event. `api` knows what `appliesTo` may name."""
    organization, given = tx.organization, request.given()
    tx.invalidated.append(organization.id)
    if "name" in given:
        await change_settings(tx, "organization.updated", {"name": request.name})
    if "suspended" in given:
        await set_suspended(tx, request.suspended)
    if "metadata" in given and (before := orjson.loads(organization.metadata)) != (request.metadata or {}):
        await tx.update_organization(metadata=orjson.dumps(request.metadata or {}).decode())
        after = {"metadata": request.metadata or {}}
        tx.record("organization.annotated", organization, {"metadata": before}, after, operator_only=True)
    if given.keys() & {"plan", "limits"}:
        await _change_plan(tx, request, api)
    if "billing_anchor" in given:
        await _move_anchor(tx, request.billing_anchor)
    return organization


async def _move_anchor(tx: AdminTransaction, anchor: datetime | None) -> None:
    await change_settings(tx, "organization.updated", {"billing_anchor": anchor})
    await tx.update_organization(statement_due_at=Customer.of(tx.organization).statement_due_at)
    tx.woken.add(CLOSING)


async def reset_limits(tx: AdminTransaction) -> OrganizationRecord:
    """Refill the plan's windows and quota, by giving their counters new names."""
    await tx.update_organization(limits_epoch=tx.organization.limits_epoch + 1)
    tx.invalidated.append(tx.organization.id)
    tx.record("organization.limitsReset", tx.organization)
    return tx.organization


async def _change_plan(tx: AdminTransaction, request: TenantUpdate, api: Api) -> None:
    organization, given = tx.organization, request.model_fields_set
    overrides = organization.limit_overrides
    if "limits" in given:
        overrides = request.limits.given() if request.limits else {}
        api.check_shared_limits(overrides, organization.limit_overrides)
    plan = await plans.lock(tx, request.plan if "plan" in given else organization.plan_id)
    before = _audited_plan(organization)
    if (plan_id := plan.id if plan else None) != organization.plan_id:
        held = Customer.of(organization).held_plans
        # The time also names the plan's totals, so no two may be the same.
        since = max(now(), held[-1]["since"] + timedelta(milliseconds=1))
        await tx.update_organization(plan_id=plan_id, plan_since=since, past_plans=held)
    await tx.update_organization(limit_overrides=overrides)
    if (after := _audited_plan(organization.with_plan(plan))) != before:
        tx.record("organization.planChanged", organization, before, after)


def _audited_plan(organization: OrganizationRecord) -> dict[str, Any]:
    return view(organization, 0).model_dump(by_alias=True, include={"plan", "limits", "overridden"})


async def set_suspended(tx: AdminTransaction, suspended: bool) -> None:
    action = "organization.suspended" if suspended else "organization.resumed"
    await change_settings(tx, action, {"suspended": suspended})


async def require(database: Database, lookup: TenantLookup) -> OrganizationRecord:
    where = {"_id": lookup.id} if lookup.id else {"external_id": lookup.external_id}
    found = await database[ORGANIZATIONS].find_one(where)
    if found is None:
        raise not_found("organization")
    return (await with_plans(database, [found]))[0]


async def page(database: Database, request: TenantFilter) -> tuple[list[OrganizationRecord], str | None]:
    """One page of organizations, oldest first, and the cursor of the next."""
    where: Document = {"plan_id": request.plan} if request.plan else {}
    if request.search:
        holds = {"$regex": re.escape(request.search), "$options": "i"}
        where["$or"] = [{field: holds} for field in ("name", "_id", "external_id")]
    found, cursor = await TenantCollection(database[ORGANIZATIONS], {}).page(request, where)
    return await with_plans(database, found), cursor


async def largest(database: Database, limit: int) -> list[OrganizationRecord]:
    found = database[ORGANIZATIONS].find(sort=[("stored_bytes", -1), ("_id", 1)], limit=limit)
    return await with_plans(database, await found.to_list(None))


async def has_organizations(database: Database) -> bool:
    return await database[ORGANIZATIONS].find_one() is not None


async def list_organizations(database: Database) -> list[tuple[OrganizationRecord, int]]:
    """Each organization, with its number of keys that are not revoked."""
    counting: list[Document] = [{"$match": {"revoked_at": None}}, {"$sortByCount": "$organization_id"}]
    keys = {row["_id"]: row["count"] async for row in database[KEYS].aggregate(counting)}
    return [
        (OrganizationRecord.from_document(found), keys.get(found["_id"], 0))
        async for found in database[ORGANIZATIONS].find().sort("_id")
    ]
