"""What the commands that work straight on the database share. Cheap to import, so that --help is quick."""

import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

from server.settings import SetupError
from tenantrpc.cli.common.options import setting_options
from tenantrpc.cli.common.remote import tell
from tenantrpc.cli.common.text import model_json, printable, table

if TYPE_CHECKING:
    from pydantic import BaseModel

    from schemas.base import Page
    from schemas.errors import Issue
    from server.store.database import Database

T = TypeVar("T")
M = TypeVar("M", bound="BaseModel")

Flags = Mapping[str, str]
"""The flag or argument behind each field of an input, by the field's dotted path."""

database_options = setting_options("data_dir", "mongod", "mongo_url")


def validated(model: type[M], fields: dict[str, Any], flags: Flags) -> M:
    """Check an input as the server would, and blame the flag that a bad field came from."""
    from pydantic import ValidationError

    from schemas.validation import issues_of, unstorable_values

    try:
        issues = unstorable_values(fields)
        if not issues:
            return model.model_validate_json(json.dumps(fields, allow_nan=False), strict=True)
    except ValidationError as error:
        issues = issues_of(error)
    except (ValueError, RecursionError):
        raise click.BadParameter("The JSON holds NaN or Infinity, or nests too deeply.") from None
    raise _bad_flag(issues[0], flags)


def run(work: Callable[["Database"], Awaitable[T]], flags: Flags, **where: Any) -> T:
    """Do `on_database`, and blame the flag if a service refuses one of its fields."""
    from schemas.errors import ApiError
    from tenantrpc.cli.common.database import on_database

    async def blaming(database: "Database") -> T:
        try:
            return await work(database)
        except ApiError as error:
            if error.reason != "INVALID_INPUT":
                raise
            raise _bad_flag(error.details["issues"][0], flags) from None

    return on_database(blaming, **where)


def page_options(command: Callable[..., None]) -> Callable[..., None]:
    limit = click.option("--limit", type=int, default=50, show_default=True, help="The most to show.")
    return limit(click.option("--cursor", help="Go on where an earlier list ended.")(command))


def print_page(
    page: "Page[M]", headings: list[str], row: Callable[[M], Sequence[str | int | None]], *, as_json: bool
) -> None:
    click.echo(model_json(page) if as_json else table(headings, map(row, page.items)))
    if page.next_cursor and not as_json:
        tell(f"There are more. To see them, add --cursor {page.next_cursor}")


def _bad_flag(issue: "Issue", flags: Flags) -> click.BadParameter:
    path, message = [str(step) for step in issue["path"]], issue["message"]
    if path[-1:] == ["appliesTo"] and "metered" in message:
        message += ". It is checked against --procedures, so pass the file that the server runs with"
    for length in range(len(path), 0, -1):
        if flag := flags.get(".".join(path[:length])):
            within = ".".join(step for step in path[length:] if not step.isdecimal())
            message = f"{within}: {message}" if within else message
            return click.BadParameter(printable(f"{message}."), param_hint=flag)
    return click.BadParameter(printable(f"{message}."))


def _require_tenant(ctx: click.Context, param: click.Parameter, given: str | None) -> str | None:
    """Refuse what is no tenant's id, such as the one that the operator's own keys are stored under."""
    if given is None or ctx.resilient_parsing:
        return given
    from server.auth.records import OPERATOR_ID

    if given == OPERATOR_ID or not (0 < len(given) <= 128 and given.isprintable()):
        raise SetupError("There is no such organization. Check the id.")
    return given


organization_argument = click.argument("organization_id", callback=_require_tenant)
organization_option = click.option(
    "--org", "organization_id", metavar="ID", callback=_require_tenant, help="Only this organization."
)
