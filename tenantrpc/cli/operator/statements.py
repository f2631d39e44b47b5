from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.common.options import json_option
from tenantrpc.cli.common.text import model_json, table
from tenantrpc.cli.common.values import Parsed, parse_time
from tenantrpc.cli.operator.direct import database_options, organization_option, run, validated

if TYPE_CHECKING:
    from schemas.statements import OperatorStatement
    from server.store.database import Database

_FLAGS = {"at": "--at"}
_HEADINGS = [
    *("ORGANIZATION", "FROM", "UNTIL", "FINAL", "PLAN"),
    *("UNITS", "INCLUDED", "OVERAGE", "CREDITS", "EXTERNAL ID"),
]


@click.command()
@click.option(
    "--at",
    type=Parsed("time", parse_time),
    help="Any time within the period, such as 2030-01-31 or 2030-01-31T09:00:00Z.  [default: now]",
)
@organization_option
@json_option
@database_options
def statements(at: str | None, organization_id: str | None, as_json: bool, **where: Any) -> None:
    """Show what each organization used in one of its months, with a line for each plan that it held.

    \b
      tenantrpc statements --at 2030-01-15
    """
    from schemas.statements import StatementsRequest
    from server.services.statements.reading import get_statement, list_statements
    from server.store.ids import now

    request = validated(StatementsRequest, {"at": at, "limit": 200}, _FLAGS)

    async def read(database: "Database") -> list["OperatorStatement"]:
        if organization_id:
            return [await get_statement(database, organization_id, request.at)]
        # The time is fixed here, so that every page has the same one.
        asked, found = request.model_copy(update={"at": request.at or now()}), []
        while True:
            page = await list_statements(database, asked)
            found += page.items
            if not page.next_cursor:
                return found
            asked = asked.model_copy(update={"cursor": page.next_cursor})

    found = run(read, _FLAGS, **where)
    click.echo(
        model_json(found) if as_json else table(_HEADINGS, (row for each in found for row in _rows(each)))
    )


def _rows(statement: "OperatorStatement") -> list[list[str | int | None]]:
    return [
        [
            statement.organization_id,
            *(f"{moment:%Y-%m-%dT%H:%M}Z" for moment in (line.from_, line.until)),
            "yes" if statement.final else "no",
            *(line.plan, line.units, line.included_units, line.overage_units, line.credit_units),
            statement.external_id,
        ]
        for line in statement.lines
    ]
