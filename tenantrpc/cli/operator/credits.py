from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.common.options import json_option
from tenantrpc.cli.common.remote import tell
from tenantrpc.cli.common.text import json_text
from tenantrpc.cli.common.values import Parsed, parse_count
from tenantrpc.cli.operator.direct import database_options, organization_argument, run, validated

if TYPE_CHECKING:
    from server.auth.records import OrganizationRecord
    from server.store.database import Database

_FLAGS = {"amount": "AMOUNT", "idempotencyKey": "--idempotency-key"}


@click.group()
def credits() -> None:
    """Manage prepaid credits, straight on the database."""


@credits.command()
@organization_argument
@click.argument("amount", type=Parsed("n", parse_count))
@click.option(
    "--idempotency-key",
    required=True,
    help="Names this grant, such as your payment's id. However often it is repeated, it counts once.",
)
@json_option
@database_options
def grant(organization_id: str, amount: int, idempotency_key: str, as_json: bool, **where: Any) -> None:
    """Add to an organization's credits, and show its balance."""
    from schemas.operator import CreditGrant
    from server.services.admin_transaction import command_transaction
    from server.services.operator import credits as service

    fields = {"organizationId": organization_id, "amount": amount, "idempotencyKey": idempotency_key}
    request = validated(CreditGrant, fields, _FLAGS)
    _show_balance(
        lambda db: command_transaction(db, organization_id, lambda tx: service.grant(tx, request)),
        as_json,
        where,
    )


@credits.command()
@organization_argument
@json_option
@database_options
def balance(organization_id: str, as_json: bool, **where: Any) -> None:
    """Show an organization's credits, as servers last saved them."""
    from schemas.operator import TenantLookup
    from server.services.operator.tenants import require

    _show_balance(lambda db: require(db, TenantLookup(id=organization_id)), as_json, where)


def _show_balance(
    work: Callable[["Database"], Awaitable["OrganizationRecord"]], as_json: bool, where: dict[str, Any]
) -> None:
    """Run `work`, and print the balance of the organization that it returns."""
    from server.services.operator.credits import saved_balance

    async def with_balance(database: "Database") -> tuple["OrganizationRecord", int]:
        organization = await work(database)
        return organization, await saved_balance(database, organization)

    organization, left = run(with_balance, _FLAGS, **where)
    if as_json:
        click.echo(json_text({"balance": left}))
        return
    click.echo(f"{organization.id} has {left} credit{'' if left == 1 else 's'}.")
    if not (organization.limits and organization.limits.prepaid):
        tell("It is not on a prepaid plan, so its calls spend no credits.")
