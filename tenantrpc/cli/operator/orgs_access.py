"""The commands that give someone a way into an organization: a key, or a link to the dashboard."""

import json
from typing import TYPE_CHECKING, Any

import click

from tenantrpc.cli.common.options import json_option, setting_options
from tenantrpc.cli.operator.direct import database_options, organization_argument

if TYPE_CHECKING:
    from server.services.operator.access import AdminKey
    from server.store.database import Database


@click.command("issue-key")
@organization_argument
@click.option("--let-keys-manage-keys", is_flag=True, help="Also turn keysMayManageKeys back on.")
@json_option
@database_options
def issue_key(organization_id: str, let_keys_manage_keys: bool, as_json: bool, **where: Any) -> None:
    """Give a new admin key to an organization that is locked out."""
    from schemas.operator import TenantLookup
    from server.services.operator.access import issue_admin_key
    from server.services.operator.tenants import require
    from tenantrpc.cli.common.database import on_database

    async def work(database: "Database") -> tuple["AdminKey", bool]:
        organization = await require(database, TenantLookup(id=organization_id))
        admin = await issue_admin_key(database, organization_id, let_keys_manage_keys=let_keys_manage_keys)
        return admin, let_keys_manage_keys or organization.keys_may_manage_keys

    admin, manages_keys = on_database(work, **where)
    show_key(admin, as_json, manages_keys=manages_keys)


@click.command()
@organization_argument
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
@setting_options("data_dir", "mongod", "mongo_url", "public_url", "port")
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

    A member who has this email keeps their name and role, and is made active again. A new password chosen
    at the link resets their password and their second factor, for this organization only.
    """
    from pydantic import ValidationError

    from schemas.base import format_time
    from schemas.organizations import NewMember
    from schemas.validation import issues_of
    from server.auth.browser import public_origin
    from server.services.operator.access import invite_person
    from tenantrpc.cli.common.database import on_database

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


def show_key(
    admin: "AdminKey", as_json: bool, *, manages_keys: bool = True, has_usual_limit: bool = True
) -> None:
    from tenantrpc.serve.welcome import describe_key, describe_limit

    fields = {"organizationId": admin.organization_id, "keyId": admin.key_id, "key": admin.key}
    words = describe_key(admin)
    if has_usual_limit:
        words += f"\n\n{describe_limit(admin, manages_keys=manages_keys)}"
    click.echo(json.dumps(fields) if as_json else words)
