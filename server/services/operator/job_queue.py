"""The operator's view of all jobs, and its changes to them. A change is part of its own admin transaction.

A retry is not refused by the organization's bound on unfinished jobs, or by another job that waits under the
same key. A job of a schedule's own, such as its fan-out, is shown with no organization.
"""

import secrets
from typing import get_args

from schemas.base import Page
from schemas.errors import ApiError, not_found
from schemas.jobs import JobState
from schemas.operator import JobFilter, OperatorJob
from server.auth.records import OPERATOR_ID
from server.jobs.backlog import weight_of
from server.jobs.documents import JOBS, finish, status_of
from server.jobs.recurring import NOT_RECURRING
from server.rpc.api import Api
from server.services.admin_transaction import AdminTransaction, JobTarget
from server.services.jobs.schedules import enqueue_tick
from server.store.database import Database, Document
from server.store.ids import now
from server.store.tenant import TenantCollection


async def page(database: Database, request: JobFilter) -> Page[OperatorJob]:
    tenant = {"organization_id": request.organization_id} if request.organization_id else {}
    # With the states named, MongoDB finds a name in their index, and reads no other job.
    where: Document = {"state": {"$in": [request.state] if request.state else get_args(JobState)}}
    if request.name:
        where["name"] = request.name
    jobs = TenantCollection(database[JOBS], tenant, visible=NOT_RECURRING)
    found, cursor = await jobs.page(request, where, newest_first=True, without=["params", "checkpoint"])
    return Page[OperatorJob](items=list(map(view, found)), next_cursor=cursor)


async def retry(operator: AdminTransaction, job_id: str) -> Document:
    """Have a failed or cancelled job go on from its last step, or a waiting one start now."""
    job = await _require(operator, job_id)
    if job["state"] in ("failed", "cancelled"):
        # With a `run` of its own, it cannot clash with a job that waits under the same key.
        fresh = {"state": "waiting", "attempt": 0, "due_at": now(), "run": secrets.token_hex(8)}
        if "params" in job:
            fresh["weight"] = weight_of(job["params"])
        return await _change(
            operator, "operator.jobRetried", job, {"$set": fresh, "$unset": {"finished_at": ""}}
        )
    if "due_at" in job and job["due_at"] > now():
        return await _change(operator, "operator.jobRetried", job, {"$set": {"due_at": now()}})
    return job


async def cancel(operator: AdminTransaction, job_id: str) -> Document:
    job = await _require(operator, job_id)
    if "finished_at" in job:
        return job
    return await _change(operator, "operator.jobCancelled", job, finish("cancelled"))


async def run_schedule(operator: AdminTransaction, name: str, api: Api) -> Document:
    schedules = {each.name: each for each in api.jobs.values() if each.cron}
    if name not in schedules:
        known = f"Use one of: {', '.join(sorted(schedules))}." if schedules else "The app has none."
        raise ApiError("NOT_FOUND", f"There is no such schedule. {known}")
    job = await enqueue_tick(_jobs(operator), schedules[name])
    operator.record("operator.scheduleRun", JobTarget(job["_id"], name))
    return job


def view(job: Document) -> OperatorJob:
    has_tenant = job["organization_id"] != OPERATOR_ID
    return OperatorJob(
        **dict(status_of(job)),
        organization_id=job["organization_id"] if has_tenant else None,
        environment=job["environment"] if has_tenant else None,
        due_at=job.get("due_at"),
    )


def _jobs(operator: AdminTransaction) -> TenantCollection:
    return TenantCollection(operator.database[JOBS], {}, session=operator.session)


async def _require(operator: AdminTransaction, job_id: str) -> Document:
    job = await _jobs(operator).get(job_id)
    if job is None or job.get("recurring"):
        raise not_found("job")
    return job


async def _change(operator: AdminTransaction, action: str, job: Document, update: Document) -> Document:
    changed = await _jobs(operator).update({"_id": job["_id"]}, update)
    assert changed is not None
    target = JobTarget(job["_id"], job["name"])
    operator.record(action, target, {"state": job["state"]}, {"state": changed["state"]})
    return changed
