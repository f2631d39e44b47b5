"""The operator's `jobs` namespace."""

from schemas.base import Page
from schemas.operator import (
    JobFilter,
    JobReference,
    OperatorJob,
    ScheduleReference,
)
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.admin_transaction import admin_transaction
from server.services.operator import job_queue

jobs_router = Router("jobs", metered=False)


@jobs_router.query("list", scope=None)
async def list_jobs(ctx: Context, params: JobFilter) -> Page[OperatorJob]:
    """The app's jobs, in every organization, newest first."""
    return await job_queue.page(ctx.runtime.database, params)


@jobs_router.mutation("retry", scope=None, errors=["NOT_FOUND"])
async def retry_job(ctx: Context, params: JobReference) -> OperatorJob:
    """Run a failed or cancelled job again, from its last step and with all of its attempts.

    A waiting job becomes due now. One that is running or has succeeded stays as it is.
    """
    job = await admin_transaction(ctx, lambda tx: job_queue.retry(tx, params.id))
    ctx.runtime.jobs.note_due(job["queue"])
    return job_queue.view(job)


@jobs_router.mutation("cancel", scope=None, errors=["NOT_FOUND"])
async def cancel_job(ctx: Context, params: JobReference) -> OperatorJob:
    """End a job that is waiting or running. Once this returns, it stores nothing more."""
    job = await admin_transaction(ctx, lambda tx: job_queue.cancel(tx, params.id))
    ctx.runtime.jobs.note_cancelled(params.id)
    return job_queue.view(job)


@jobs_router.mutation("run", scope=None, errors=["NOT_FOUND"])
async def run_schedule(ctx: Context, params: ScheduleReference) -> OperatorJob:
    """Start a schedule now, and return its job. If that of an earlier tick still waits, it is that one."""
    job = await admin_transaction(ctx, lambda tx: job_queue.run_schedule(tx, params.name, ctx.runtime.api))
    ctx.runtime.jobs.note_due(job["queue"])
    return job_queue.view(job)
