from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.common.options import json_option, setting_options
from tenantrpc.cli.common.text import model_json, printable
from tenantrpc.cli.operator.direct import (
    database_options,
    organization_option,
    page_options,
    print_page,
    validated,
)

if TYPE_CHECKING:
    from schemas.operator import OperatorJob
    from server.services.admin_transaction import AdminTransaction
    from server.store.database import Document

_FLAGS = {"id": "JOB_ID", "name": "--name", "limit": "--limit", "cursor": "--cursor"}
_HEADINGS = ["ID", "NAME", "ORGANIZATION", "ENVIRONMENT", "STATE", "ATTEMPT", "DONE", "DUE", "ERROR"]


@click.group()
def jobs() -> None:
    """Manage the app's jobs, straight on the database."""


@jobs.command("list")
@organization_option
@click.option("--name", help="Only jobs of this name.")
@click.option(
    "--state",
    type=click.Choice(["waiting", "running", "succeeded", "failed", "cancelled"]),
    help="Only jobs in this state.",
)
@page_options
@json_option
@database_options
def list_jobs(
    organization_id: str | None,
    name: str | None,
    state: str | None,
    limit: int,
    cursor: str | None,
    as_json: bool,
    **where: Any,
) -> None:
    """Show jobs, newest first."""
    from schemas.operator import JobFilter
    from server.services.operator import job_queue
    from tenantrpc.cli.common.database import on_database

    fields = {"organizationId": organization_id, "name": name, "state": state}
    request = validated(JobFilter, {**fields, "limit": limit, "cursor": cursor}, _FLAGS)
    page = on_database(lambda db: job_queue.page(db, request), **where)
    print_page(page, _HEADINGS, _row, as_json=as_json)


@jobs.command()
@click.argument("job_id")
@json_option
@database_options
def retry(job_id: str, as_json: bool, **where: Any) -> None:
    """Run a failed or cancelled job again from its last step, or a waiting one now."""
    from schemas.operator import JobReference
    from server.services.operator import job_queue

    job = validated(JobReference, {"id": job_id}, _FLAGS)
    _change(lambda tx: job_queue.retry(tx, job.id), as_json, where)


@jobs.command()
@click.argument("job_id")
@json_option
@database_options
def cancel(job_id: str, as_json: bool, **where: Any) -> None:
    """End a job that is waiting or running. The steps that it has made stay."""
    from schemas.operator import JobReference
    from server.services.operator import job_queue

    job = validated(JobReference, {"id": job_id}, _FLAGS)
    _change(lambda tx: job_queue.cancel(tx, job.id), as_json, where)


@jobs.command()
@click.argument("name")
@json_option
@setting_options("data_dir", "mongod", "mongo_url", "procedures")
def run(name: str, as_json: bool, procedures: str | None, **where: Any) -> None:
    """Start a schedule now. A server does the work."""
    if not procedures:
        raise click.UsageError("Pass --procedures, the file that declares the schedule.")
    from server.services.operator import job_queue
    from tenantrpc.loader.registry import load_api

    api = load_api(procedures)
    _change(lambda tx: job_queue.run_schedule(tx, name, api), as_json, where)


def _change(
    work: Callable[["AdminTransaction"], Awaitable["Document"]], as_json: bool, where: dict[str, Any]
) -> None:
    """Run `work`, and print the job that it returns."""
    from server.auth.records import OPERATOR_ID
    from server.services.admin_transaction import command_transaction
    from server.services.operator.job_queue import view
    from tenantrpc.cli.common.database import on_database

    job = view(on_database(lambda db: command_transaction(db, OPERATOR_ID, work), **where))
    verb = "has" if job.state in ("succeeded", "failed") else "is"
    click.echo(model_json(job) if as_json else printable(f"{job.id} ({job.name}) {verb} {job.state}."))


def _row(job: "OperatorJob") -> list[str | int | None]:
    from schemas.base import format_time

    done = f"{job.done}" if job.total is None else f"{job.done}/{job.total}"
    due = format_time(job.due_at) if job.due_at else None
    error = f"{job.error.reason}: {job.error.message}" if job.error else None
    return [job.id, job.name, job.organization_id, job.environment, job.state, job.attempt, done, due, error]
