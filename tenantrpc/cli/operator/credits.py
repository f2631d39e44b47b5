from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from tenantrpc.cli.common.options import json_option
from tenantrpc.cli.common.remote import tell
from tenantrpc.cli.common.text import json_text
from tenantrpc.cli.common.values import Parsed, parse_count
from tenantrpc.cli.operator.direct import (
    database_options,
    organization_argument,
    page_options,
    print_page,
    run,
    validated,
)

if TYPE_CHECKING:
    from pydantic import BaseModel

    from server.auth.records import OrganizationRecord
    from server.services.admin_transaction import AdminTransaction
    from server.store.database import Database

R = TypeVar("R", bound="BaseModel")

_FLAGS = {"amount": "AMOUNT", "idempotencyKey": "--idempotency-key", "limit": "--limit", "cursor": "--cursor"}


@click.group()
def credits() -> None:
    """Manage prepaid credits, straight on the database."""


_amount_argument = click.argument("amount", type=Parsed("n", parse_count))
_key_option = click.option(
    "--idempotency-key",
    required=True,
    help="Names this change, such as your payment's id. However often it is repeated, it counts once.",
)


@credits.command()
@organization_argument
@_amount_argument
@_key_option
@json_option
@database_options
def grant(organization_id: str, amount: int, idempotency_key: str, as_json: bool, **where: Any) -> None:
    """Add to an organization's credits, and show its balance."""
    from schemas.operator import CreditGrant
    from server.services.operator import credits as service

    _change(CreditGrant, service.grant, organization_id, amount, idempotency_key, as_json, where)


@credits.command()
@organization_argument
@_amount_argument
@_key_option
@json_option
@database_options
def revoke(organization_id: str, amount: int, idempotency_key: str, as_json: bool, **where: Any) -> None:
    """Take credits back, and show the balance. If they were spent, it goes below zero."""
    from schemas.operator import CreditRevocation
    from server.services.operator import credits as service

    _change(CreditRevocation, service.revoke, organization_id, amount, idempotency_key, as_json, where)


@credits.command("list")
@organization_argument
@page_options
@json_option
@database_options
def list_changes(organization_id: str, limit: int, cursor: str | None, as_json: bool, **where: Any) -> None:
    """Show an organization's grants and revocations, newest first."""
    from schemas.base import format_time
    from schemas.operator import CreditHistoryRequest
    from server.services.operator.credits import history

    fields = {"organizationId": organization_id, "limit": limit, "cursor": cursor}
    request = validated(CreditHistoryRequest, fields, _FLAGS)
    page = run(lambda db: history(db, request), _FLAGS, **where)
    print_page(
        page,
        ["TIME", "AMOUNT", "BALANCE", "IDEMPOTENCY KEY"],
        lambda each: [format_time(each.created_at), each.amount, each.balance, each.idempotency_key],
        as_json=as_json,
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


def _change(
    model: type[R],
    apply: Callable[["AdminTransaction", R], Awaitable["OrganizationRecord"]],
    organization_id: str,
    amount: int,
    idempotency_key: str,
    as_json: bool,
    where: dict[str, Any],
) -> None:
    """Check a grant or a revocation, commit it, and print the balance."""
    from server.services.admin_transaction import command_transaction

    fields = {"organizationId": organization_id, "amount": amount, "idempotencyKey": idempotency_key}
    request = validated(model, fields, _FLAGS)
    _show_balance(
        lambda db: command_transaction(db, organization_id, lambda tx: apply(tx, request)), as_json, where
    )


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
    if not (organization.limits and organization.limits.spends_credits):
        tell("It is not on a prepaid plan, or one with --overage credits, so its calls spend none.")
