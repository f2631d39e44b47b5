from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.common.options import json_option
from tenantrpc.cli.common.values import Parsed, parse_month, parse_time
from tenantrpc.cli.operator.direct import database_options, organization_option, run, validated
from tenantrpc.cli.operator.usage_output import Row, print_csv, print_json, print_table

if TYPE_CHECKING:
    from schemas.operator import BillingRequest
    from server.store.database import Database

_TIME = Parsed("time", parse_time)


@click.command()
@click.option(
    "--month", type=Parsed("month", parse_month), help="2030-01, this or last, by the UTC calendar."
)
@click.option(
    "--since",
    type=_TIME,
    help="2030-01-31 or 2030-01-31T09:00:00Z. Rounded down to an interval, unless it is on a quarter hour.",
)
@click.option("--until", type=_TIME, help="Hours that start before this time count.  [default: now]")
@click.option(
    "--interval",
    type=click.Choice(["hour", "day", "month"]),
    help="What one row covers.  [default: day, or month with --month]",
)
@organization_option
@click.option(
    "--by",
    type=click.Choice(["procedure", "environment"]),
    multiple=True,
    help="Keep these apart too. Repeat for both.",
)
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, for spreadsheets.")
@database_options
def usage(
    month: tuple[str, str] | None,
    since: str | None,
    until: str | None,
    interval: str | None,
    organization_id: str | None,
    by: tuple[str, ...],
    as_json: bool,
    as_csv: bool,
    **where: Any,
) -> None:
    """Show each organization's calls, billable units and model tokens.

    Without --month or --since, it covers the last 24 hours, 30 days or 365 days, by --interval.

    \b
      tenantrpc usage --month 2030-01 --csv > january.csv
    """
    if as_json and as_csv:
        raise click.UsageError("Give --json or --csv, not both.")
    if month and (since or until):
        raise click.UsageError("Give --month, or --since and --until, not both.")
    from schemas.operator import BillingRequest

    # The end is fixed here, so that every page has the same one.
    since, until = month or (since, until or datetime.now(UTC).isoformat())
    apart = list(dict.fromkeys(by))
    fields = {
        "since": since,
        "until": until,
        "interval": interval or ("month" if month else "day"),
        "organizationId": organization_id,
        "groupBy": ["organization", *apart],
        "limit": 10_000,
    }
    flags = {"since": "--month" if month else "--since", "until": "--month" if month else "--until"}
    request = validated(BillingRequest, fields, flags)

    async def report(database: "Database") -> None:
        rows = await _read_rows(database, request)
        if as_json:
            await print_json(rows)
        elif as_csv:
            await print_csv(rows, apart)
        else:
            await print_table(rows, apart, request.interval)

    run(report, flags, **where)


async def _read_rows(database: "Database", request: "BillingRequest") -> AsyncIterator[Row]:
    """The buckets of every page, each with its organization's name and external id.

    The first page is read at once, so that a refusal comes before any output.
    """
    from schemas.base import format_time
    from schemas.errors import not_found
    from server.services.operator import reports, tenants

    first = await reports.get_usage(database, request)
    known = {each.id: each for each, _ in await tenants.list_organizations(database)}
    if request.organization_id not in (None, *known) and not (first.items or first.next_cursor):
        raise not_found("organization")

    async def rows() -> AsyncIterator[Row]:
        page = first
        while True:
            for bucket in page.items:
                organization = known.get(bucket.organization_id or "")
                yield bucket.model_dump(by_alias=True) | {
                    "start": format_time(bucket.start),
                    "name": organization.name if organization else None,
                    "externalId": organization.external_id if organization else None,
                }
            if not page.next_cursor:
                return
            page = await reports.get_usage(database, request.model_copy(update={"cursor": page.next_cursor}))

    return rows()
