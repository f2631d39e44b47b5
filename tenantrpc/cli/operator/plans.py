from typing import Any

import click

from tenantrpc.cli.call import object_type
from tenantrpc.cli.common.options import json_option, setting_options
from tenantrpc.cli.common.text import model_json, printable, table
from tenantrpc.cli.operator.direct import database_options, run, validated
from tenantrpc.cli.operator.limits import LIMITS_HELP, GivenLimits, describe_limits, limit_options


@click.group()
def plans() -> None:
    """Manage plans, straight on the database."""


@plans.command("set", epilog=LIMITS_HELP)
@click.argument("plan_id")
@limit_options
@click.option(
    "--default/--no-default", "is_default", default=None, help="Whether new organizations get this plan."
)
@click.option(
    "--metadata", type=object_type, help="A JSON object of yours, such as prices. Tenants cannot see it."
)
@json_option
@setting_options("data_dir", "mongod", "mongo_url", "procedures")
def set_plan(
    plan_id: str,
    limits: GivenLimits,
    is_default: bool | None,
    metadata: dict[str, Any] | None,
    as_json: bool,
    procedures: str | None,
    **where: Any,
) -> None:
    """Make a plan, or replace all of its limits.

    \b
      tenantrpc plans set free --rate-limit 10/1s --quota 1000/month --default
    """
    if limits.fields is None:
        # Otherwise `plans set free --default` would lift every limit of the plan.
        raise click.UsageError(
            "Give all of the plan's limits: they replace the earlier ones. For none, pass --limits '{}'."
        )
    from schemas.operator import PlanDefinition
    from server.auth.records import OPERATOR_ID
    from server.services.admin_transaction import command_transaction
    from server.services.operator.plans import define
    from tenantrpc.loader.registry import load_api

    flags = {"id": "PLAN_ID", "metadata": "--metadata", **limits.flags}
    fields = {"id": plan_id, "limits": limits.fields, "isDefault": is_default, "metadata": metadata}
    request = validated(
        PlanDefinition, {name: each for name, each in fields.items() if each is not None}, flags
    )
    api = load_api(procedures)
    plan = run(
        lambda db: command_transaction(db, OPERATOR_ID, lambda tx: define(tx, request, api)),
        flags,
        **where,
    )
    summary = (
        f"Set {plan.id}{', the default plan' if plan.is_default else ''}: {describe_limits(plan.limits)}."
    )
    click.echo(model_json(plan) if as_json else printable(summary))


@plans.command("list")
@json_option
@database_options
def list_plans(as_json: bool, **where: Any) -> None:
    """Show every plan."""
    from server.services.operator import plans as service
    from tenantrpc.cli.common.database import on_database

    found = on_database(service.list_plans, **where)
    rows = [[plan.id, "yes" if plan.is_default else "no", describe_limits(plan.limits)] for plan in found]
    click.echo(model_json(found) if as_json else table(["ID", "DEFAULT", "LIMITS"], rows))


@plans.command()
@click.argument("plan_id")
@json_option
@database_options
def delete(plan_id: str, as_json: bool, **where: Any) -> None:
    """Delete a plan that no organization is on."""
    from schemas.base import Deleted
    from schemas.operator import PlanReference
    from server.auth.records import OPERATOR_ID
    from server.services.admin_transaction import command_transaction
    from server.services.operator import plans as service
    from tenantrpc.cli.common.database import on_database

    plan = validated(PlanReference, {"id": plan_id}, {"id": "PLAN_ID"})
    on_database(
        lambda db: command_transaction(db, OPERATOR_ID, lambda tx: service.delete(tx, plan.id)),
        **where,
    )
    click.echo(model_json(Deleted()) if as_json else f"Deleted {plan.id}.")
