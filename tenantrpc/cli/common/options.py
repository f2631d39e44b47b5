"""Flags that commands share, and those made from the fields of `Settings`."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from server.settings import Settings

F = TypeVar("F", bound=Callable[..., Any])

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")


def setting_options(*names: str) -> Callable[[F], F]:
    """Add the named settings to a command, or all of them."""

    def decorate(command: F) -> F:
        for field in reversed(dataclasses.fields(Settings)):
            if field.name in names or not names:
                command = _option(field)(command)
        return command

    return decorate


def refuse_procedures_with(flag: str) -> None:
    """Refuse --procedures beside a flag that leaves it unused. Its variable may be set for other commands."""
    if click.get_current_context().get_parameter_source("procedures") is ParameterSource.COMMANDLINE:
        raise click.UsageError(f"Give {flag} or --procedures, not both.")


def _option(field: dataclasses.Field[Any]) -> Callable[[F], F]:
    traits = field.metadata
    kind: Any = click.STRING
    if field.type is bool:
        kind = click.BOOL
    elif "choices" in traits:
        kind = click.Choice(traits["choices"], case_sensitive=False)
    elif "min" in traits:
        kind = click.IntRange(traits["min"], traits.get("max"))
    return click.option(
        "--" + field.name.replace("_", "-"),
        type=kind,
        is_flag=field.type is bool or None,
        metavar="N" if "min" in traits else None,
        default=field.default,
        envvar=f"TENANTRPC_{field.name.upper()}",
        show_default=bool(field.default),
        help=traits["help"],
    )
