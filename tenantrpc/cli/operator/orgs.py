import json
from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.call import object_type
from tenantrpc.cli.common.options import json_option, setting_options
from tenantrpc.cli.common.text import model_json, printable
from tenantrpc.cli.common.values import Parsed, format_size, parse_time
from tenantrpc.cli.operator.direct import database_options, organization_argument, run, validated
from tenantrpc.cli.operator.limits import LIMITS_HELP, GivenLimits, describe_limits, limit_options
from tenantrpc.cli.operator.orgs_access import invite, issue_key, show_key
from tenantrpc.cli.operator.orgs_data import delete, export

if TYPE_CHECKING:
    from schemas.operator import Tenant
    from server.store.database import Database

_FLAGS = {
    "name": "--name",
    "plan": "--plan",
    "externalId": "--external-id",
    "metadata": "--metadata",
    "key": "--key",
    "billingAnchor": "--billing-anchor",
}

no_plan_option = click.option("--no-plan", is_flag=True, help="Put it on no plan.")
metadata_option = click.option(
    "--metadata", type=object_type, help="A JSON object of yours. The organization cannot see it."
)
anchor_option = click.option(
    "--billing-anchor",
    type=Parsed("time", parse_time),
    help="A whole hour from which its months count, such as 2030-01-15T09:00:00Z. Or none, for UTC months.",
)


@click.group(commands=[issue_key, invite, export, delete])
def orgs() -> None:
    """Manage organizations, straight on the database."""


@orgs.command()
@click.argument("name")
@click.option("--plan", metavar="ID", help="[default: the default plan, if there is one]")
@no_plan_option
@click.option("--external-id", metavar="ID", help="Your id for the customer. A repeat makes nothing new.")
@metadata_option
@anchor_option
@click.option(
    "--key",
    type=object_type,
    help="""Its first key's settings as JSON, such as '{"rateLimitEnabled": false}'.""",
)
@json_option
@setting_options("data_dir", "mongod", "mongo_url", "procedures")
def create(
    name: str,
    plan: str | None,
    no_plan: bool,
    external_id: str | None,
    metadata: dict[str, Any] | None,
    billing_anchor: str | None,
    key: dict[str, Any] | None,
    as_json: bool,
    procedures: str | None,
    **where: Any,
) -> None:
    """Make an organization and its first admin key."""
    if not 0 < len(name.strip()) <= 200 or not name.isprintable():
        raise click.BadParameter("give 1 to 200 printable characters.", param_hint="NAME")
    from schemas.operator import NewTenant
    from server.auth.records import OPERATOR_ID
    from server.services.admin_transaction import command_transaction
    from server.services.operator import tenants
    from tenantrpc.loader.registry import load_api

    fields = {"name": name.strip(), "externalId": external_id, "metadata": metadata, "key": key}
    request = validated(NewTenant, fields | _plan(plan, no_plan) | _anchor(billing_anchor), _FLAGS)
    api = load_api(procedures)
    organization, admin = run(
        lambda db: command_transaction(db, OPERATOR_ID, lambda tx: tenants.create(tx, request, api)),
        _FLAGS,
        # A new database has no plans.
        may_create=plan is None,
        **where,
    )
    if admin:
        show_key(admin, as_json, has_usual_limit=not key)
    elif as_json:
        click.echo(json.dumps({"organizationId": organization.id, "keyId": None, "key": None}))
    else:
        click.echo(
            f"{organization.id} has this external id already, so nothing was made. "
            f"For another admin key, run `tenantrpc orgs issue-key {organization.id}`."
        )


@orgs.command(epilog=LIMITS_HELP)
@organization_argument
@click.option("--name", help="Its new name.")
@click.option("--plan", metavar="ID", help="Its new plan. What it has used stays counted.")
@no_plan_option
@metadata_option
@anchor_option
@limit_options
@json_option
@setting_options("data_dir", "mongod", "mongo_url", "procedures")
def update(
    organization_id: str,
    name: str | None,
    plan: str | None,
    no_plan: bool,
    metadata: dict[str, Any] | None,
    billing_anchor: str | None,
    limits: GivenLimits,
    as_json: bool,
    procedures: str | None,
    **where: Any,
) -> None:
    """Change an organization's name, plan, metadata, billing anchor or limits.

    Limits override those of the plan, for this organization alone. Together they replace its earlier
    overrides, and --limits '{}' removes them all.
    """
    changes = {"name": name, "metadata": metadata, "limits": limits.fields}
    given = {field: value for field, value in changes.items() if value is not None}
    given |= _plan(plan, no_plan) | _anchor(billing_anchor)
    if not given:
        raise click.UsageError("Give something to change, such as --plan.")
    from schemas.operator import TenantUpdate
    from server.services.admin_transaction import command_transaction
    from server.services.operator import credits, tenants
    from tenantrpc.loader.registry import load_api

    flags = {**_FLAGS, **limits.flags}
    request = validated(TenantUpdate, {"id": organization_id, **given}, flags)
    api = load_api(procedures if limits.fields else None)

    async def work(database: "Database") -> "Tenant":
        organization = await command_transaction(
            database, organization_id, lambda tx: tenants.update(tx, request, api)
        )
        return tenants.view(organization, await credits.saved_balance(database, organization))

    _show(run(work, flags, **where), as_json)


@orgs.command()
@organization_argument
@json_option
@database_options
def show(organization_id: str, as_json: bool, **where: Any) -> None:
    """Show an organization's plan, limits and size."""
    from schemas.operator import TenantLookup
    from server.services.operator import credits, tenants
    from tenantrpc.cli.common.database import on_database

    async def work(database: "Database") -> "Tenant":
        organization = await tenants.require(database, TenantLookup(id=organization_id))
        return tenants.view(organization, await credits.saved_balance(database, organization))

    tenant = on_database(work, **where)
    _show(tenant, as_json)
    if not as_json:
        click.echo(f"It stores {format_size(tenant.stored_bytes, rounded=True)}.")


def _show(tenant: "Tenant", as_json: bool) -> None:
    on_plan = f"the plan {tenant.plan}" if tenant.plan else "no plan"
    own = f" with its own {', '.join(tenant.overridden)}" if tenant.overridden else ""
    summary = f"{tenant.id} ({tenant.name}) is on {on_plan}{own}: {describe_limits(tenant.limits)}."
    click.echo(model_json(tenant) if as_json else printable(summary))


@orgs.command("list")
@json_option
@database_options
def list_organizations(as_json: bool, **where: Any) -> None:
    """Show every organization."""
    from schemas.base import format_time
    from server.services.operator import tenants
    from tenantrpc.cli.common.database import on_database

    found = on_database(tenants.list_organizations, **where)
    if as_json:
        rows = [
            {
                "id": organization.id,
                "name": organization.name,
                "suspended": organization.suspended,
                "keys": keys,
                "createdAt": format_time(organization.created_at),
                "plan": organization.plan_id,
                "externalId": organization.external_id,
                "storedBytes": organization.stored_bytes,
            }
            for organization, keys in found
        ]
        click.echo(json.dumps(rows))
        return
    # The column of plans is there only if an organization has one.
    longest = max((len(organization.plan_id or "") for organization, _ in found), default=0)

    def plan_cell(text: str) -> str:
        return f"{text:{max(longest, 4)}}  " if longest else ""

    click.echo(f"{'ID':30}  {'STATE':9}  {'KEYS':>6}  {'CREATED':10}  {'STORED':>7}  {plan_cell('PLAN')}NAME")
    for organization, keys in found:
        state = "suspended" if organization.suspended else "active"
        size = format_size(organization.stored_bytes, rounded=True)
        rest = f"{size:>7}  {plan_cell(organization.plan_id or '-')}{printable(organization.name)}"
        click.echo(f"{organization.id:30}  {state:9}  {keys:6}  {organization.created_at:%Y-%m-%d}  {rest}")


@orgs.command()
@organization_argument
@database_options
def suspend(organization_id: str, **where: Any) -> None:
    """Refuse every call of an organization. Its data stays."""
    _set_suspended(organization_id, True, where)
    click.echo(f"Suspended {organization_id}.")


@orgs.command()
@organization_argument
@database_options
def resume(organization_id: str, **where: Any) -> None:
    """End a suspension."""
    _set_suspended(organization_id, False, where)
    click.echo(f"Resumed {organization_id}.")


@orgs.command("reset-limits")
@organization_argument
@database_options
def reset_limits(organization_id: str, **where: Any) -> None:
    """Refill the plan's windows and quota, as after a payment. Credits and statements keep their counts."""
    from server.services.admin_transaction import command_transaction
    from server.services.operator import tenants

    run(lambda db: command_transaction(db, organization_id, tenants.reset_limits), _FLAGS, **where)
    click.echo(f"Refilled the limits of {organization_id}.")


def _plan(plan: str | None, no_plan: bool) -> dict[str, Any]:
    if plan is not None and no_plan:
        raise click.UsageError("Give --plan or --no-plan, not both.")
    return {"plan": plan} if plan is not None or no_plan else {}


def _anchor(given: str | None) -> dict[str, Any]:
    return {} if given is None else {"billingAnchor": None if given == "none" else given}


def _set_suspended(organization_id: str, suspended: bool, where: dict[str, Any]) -> None:
    from server.services.admin_transaction import command_transaction
    from server.services.operator.tenants import set_suspended
    from tenantrpc.cli.common.database import on_database

    on_database(
        lambda db: command_transaction(db, organization_id, lambda tx: set_suspended(tx, suspended)),
        **where,
    )
