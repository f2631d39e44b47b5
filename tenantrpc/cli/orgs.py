import json
from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.options import json_option, setting_options
from tenantrpc.cli.text import printable

if TYPE_CHECKING:
    from server.services.operator.access import AdminKey

database_options = setting_options("data_dir", "mongo_url")


@click.group()
def orgs() -> None:
    """Manage organizations, straight on the database."""


@orgs.command()
@click.argument("name")
@json_option
@database_options
def create(name: str, as_json: bool, **where: Any) -> None:
    """Make an organization and its first admin key."""
    if not 0 < len(name.strip()) <= 200 or not name.isprintable():
        raise click.BadParameter("give 1 to 200 printable characters.", param_hint="NAME")
    from server.services.operator.tenants import create_organization
    from tenantrpc.operating import on_database

    _show_key(
        on_database(lambda db: create_organization(db, name.strip()), may_create=True, **where), as_json
    )


@orgs.command("list")
@json_option
@database_options
def list_organizations(as_json: bool, **where: Any) -> None:
    """Show every organization."""
    from schemas.base import format_time
    from server.services.operator import tenants
    from tenantrpc.operating import on_database

    found = on_database(tenants.list_organizations, **where)
    if as_json:
        rows = [
            {
                "id": organization.id,
                "name": organization.name,
                "suspended": organization.suspended,
                "keys": keys,
                "createdAt": format_time(organization.created_at),
            }
            for organization, keys in found
        ]
        click.echo(json.dumps(rows))
        return
    click.echo(f"{'ID':30}  {'STATE':9}  {'KEYS':>6}  {'CREATED':10}  NAME")
    for organization, keys in found:
        state = "suspended" if organization.suspended else "active"
        name = printable(organization.name)
        click.echo(f"{organization.id:30}  {state:9}  {keys:6}  {organization.created_at:%Y-%m-%d}  {name}")


@orgs.command()
@click.argument("organization_id")
@database_options
def suspend(organization_id: str, **where: Any) -> None:
    """Refuse every call of an organization. Its data stays."""
    _set_suspended(organization_id, True, where)
    click.echo(f"Suspended {organization_id}.")


@orgs.command()
@click.argument("organization_id")
@database_options
def resume(organization_id: str, **where: Any) -> None:
    """End a suspension."""
    _set_suspended(organization_id, False, where)
    click.echo(f"Resumed {organization_id}.")


@orgs.command("issue-key")
@click.argument("organization_id")
@click.option("--let-keys-manage-keys", is_flag=True, help="Also turn keysMayManageKeys back on.")
@json_option
@database_options
def issue_key(organization_id: str, let_keys_manage_keys: bool, as_json: bool, **where: Any) -> None:
    """Give a new admin key to an organization that is locked out."""
    from server.services.operator.access import issue_admin_key
    from tenantrpc.operating import on_database

    admin = on_database(
        lambda db: issue_admin_key(db, organization_id, let_keys_manage_keys=let_keys_manage_keys), **where
    )
    _show_key(admin, as_json)


@orgs.command()
@click.argument("organization_id")
@click.argument("email")
@click.option("--name", help="A new member's name. The email by default.")
@click.option(
    "--role",
    type=click.Choice(["admin", "partner", "member"]),
    default="admin",
    show_default=True,
    help="A new member's role.",
)
@json_option
@setting_options("data_dir", "mongo_url", "public_url", "port")
def invite(
    organization_id: str,
    email: str,
    name: str | None,
    role: str,
    as_json: bool,
    public_url: str | None,
    port: int,
    **where: Any,
) -> None:
    """Print a one-time dashboard link for a new or locked-out member.

    A member who has this email keeps their name and role, and is made active again.
    """
    from pydantic import ValidationError

    from schemas.base import format_time
    from schemas.organizations import NewMember
    from schemas.validation import issues_of
    from server.auth.browser import public_origin
    from server.services.operator.access import invite_person
    from tenantrpc.operating import on_database

    try:
        person = NewMember.model_validate({"email": email, "name": name or email[:200], "role": role})
    except ValidationError as error:
        issue = issues_of(error)[-1]
        hint = "EMAIL" if issue["path"] == ["email"] else "--name"
        raise click.BadParameter(f"{issue['message']}.", param_hint=hint) from None
    origin = public_origin(public_url) or f"http://localhost:{port}"
    link, held = on_database(lambda db: invite_person(db, organization_id, person, origin), **where)
    if as_json:
        click.echo(json.dumps({"url": link.url, "expiresAt": format_time(link.expires_at)}))
    else:
        click.echo(
            f"This link signs in {person.email} as {held}. It works once, within 7 days:\n\n  {link.url}"
        )


def _set_suspended(organization_id: str, suspended: bool, where: dict[str, Any]) -> None:
    from server.services.change import make_command_change
    from server.services.operator.tenants import set_suspended
    from tenantrpc.operating import on_database

    on_database(
        lambda db: make_command_change(db, organization_id, lambda change: set_suspended(change, suspended)),
        **where,
    )


def _show_key(admin: "AdminKey", as_json: bool) -> None:
    from tenantrpc.welcome import describe_key

    fields = {"organizationId": admin.organization_id, "keyId": admin.key_id, "key": admin.key}
    click.echo(json.dumps(fields) if as_json else describe_key(admin))
