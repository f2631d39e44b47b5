"""Plans: named sets of limits, which only the operator makes and assigns."""

from dataclasses import replace
from typing import Any

import orjson

from schemas.errors import ApiError, not_found
from schemas.operator import Plan, PlanDefinition
from server.auth.authenticator import ANY_PLAN
from server.auth.records import ORGANIZATIONS, PLANS, PlanRecord, plan_limits
from server.rpc.api import Api
from server.services.admin_transaction import AdminTransaction
from server.store.database import Database
from server.store.indexes.registry import declare_index

declare_index(ORGANIZATIONS, "plan_id", "_id")


def _view(plan: PlanRecord) -> Plan:
    return Plan.model_validate(
        plan.fields() | {"limits": plan_limits(plan.limits), "metadata": orjson.loads(plan.metadata)}
    )


def _audited(plan: PlanRecord) -> dict[str, Any]:
    shown = _view(plan).model_dump(by_alias=True)
    return {**shown["limits"], "isDefault": plan.is_default, "metadata": shown["metadata"] or None}


async def list_plans(database: Database) -> list[Plan]:
    return [_view(PlanRecord.from_document(found)) async for found in database[PLANS].find().sort("_id")]


async def lock(tx: AdminTransaction, plan_id: str | None) -> PlanRecord | None:
    """Require the plan if one is named, and keep it from being deleted until the transaction ends."""
    if plan_id is None:
        return None
    found = await tx.database[PLANS].find_one_and_update(
        {"_id": plan_id}, {"$inc": {"revision": 1}}, session=tx.session
    )
    if found is None:
        raise not_found("plan", field="plan")
    return PlanRecord.from_document(found)


async def default(operator: AdminTransaction) -> PlanRecord | None:
    found = await operator.database[PLANS].find_one({"is_default": True}, session=operator.session)
    return PlanRecord.from_document(found) if found else None


async def define(operator: AdminTransaction, request: PlanDefinition, api: Api) -> Plan:
    """Make a plan or replace its limits, in an admin transaction under OPERATOR_ID."""
    found = await operator.database[PLANS].find_one({"_id": request.id}, session=operator.session)
    before = PlanRecord.from_document(found) if found else None
    limits = request.limits.given()
    api.check_shared_limits(limits, before.limits if before else None)
    plan = replace(before, limits=limits) if before else PlanRecord(id=request.id, limits=limits)
    if "is_default" in request.model_fields_set:
        plan.is_default = request.is_default
    if "metadata" in request.model_fields_set:
        plan.metadata = orjson.dumps(request.metadata or {}).decode()
    if plan.is_default and (other := await default(operator)) and other.id != plan.id:
        await _save(operator, other, replace(other, is_default=False))
    await _save(operator, before, plan)
    # Even a repeat that changes nothing waits: the first may not have reached every process yet.
    operator.invalidated.append(ANY_PLAN)
    return _view(plan)


async def _save(operator: AdminTransaction, before: PlanRecord | None, after: PlanRecord) -> None:
    if after != before:
        await operator.database[PLANS].replace_one(
            {"_id": after.id}, after.to_document(), upsert=True, session=operator.session
        )
        action = "plan.updated" if before else "plan.created"
        operator.record(action, after, _audited(before) if before else None, _audited(after))


async def delete(operator: AdminTransaction, plan_id: str) -> None:
    """Delete a plan that no organization is on. Otherwise its organizations would lose their limits."""
    database, session = operator.database, operator.session
    found = await database[PLANS].find_one_and_delete({"_id": plan_id}, session=session)
    if found is None:
        raise not_found("plan")
    if await database[ORGANIZATIONS].find_one({"plan_id": plan_id}, session=session):
        raise ApiError("PLAN_IN_USE")
    plan = PlanRecord.from_document(found)
    operator.record("plan.deleted", plan, before=_audited(plan))
