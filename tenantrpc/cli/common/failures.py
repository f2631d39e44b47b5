"""How a command that calls a server fails. A wrong flag or variable is click's own exit code, 2."""

from typing import IO, Any

import click

from tenantrpc.cli.common.text import json_text, printable


class Failure(click.ClickException):
    """Exit code 1: the request was refused, here or by the server."""

    def __init__(self, message: str, data: dict[str, Any] | None = None, lines: list[str] | None = None):
        super().__init__(message)
        self.data = data or {}
        self.lines = lines or []
        context = click.get_current_context(silent=True)
        self._as_json = bool(context and context.params.get("as_json"))

    def show(self, file: IO[Any] | None = None) -> None:
        if self._as_json:
            click.echo(json_text({"error": {"message": self.message, "data": self.data}}), err=True)
            return
        origin = f" ({self.data['reason']}, request {self.data.get('requestId')})" if self.reason else ""
        for line in (f"Error: {self.message}{origin}", *(f"  {line}" for line in self.lines)):
            click.echo(printable(line), err=True)

    @property
    def reason(self) -> str | None:
        return self.data.get("reason")


class Unreachable(Failure):
    """Exit code 3: nothing was sent."""

    exit_code = 3


class OutcomeUnknown(Failure):
    """Exit code 4: the server failed or its reply was lost, so a change may have been made."""

    exit_code = 4


def failure_of(error: dict[str, Any]) -> Failure:
    """Make a Failure from the error object of any transport."""
    data = error["data"]
    issues = data.get("issues", [])
    # The message spells out the first three.
    rest = [f"{'.'.join(map(str, issue['path']))}: {issue['message']}" for issue in issues[3:]]
    return (OutcomeUnknown if data["httpStatus"] >= 500 else Failure)(error["message"], data, rest)
