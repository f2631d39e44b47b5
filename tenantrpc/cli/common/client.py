"""Calling a running server, which TENANTRPC_URL, TENANTRPC_API_KEY and TENANTRPC_ORG_ID name."""

import contextlib
import json
import os
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass, field
from http.client import HTTPException, HTTPResponse
from typing import Any
from urllib.error import URLError
from urllib.parse import quote, urlsplit

import click

from tenantrpc.cli.common.failures import Failure, OutcomeUnknown, Unreachable, failure_of
from tenantrpc.cli.common.text import trim

DEFAULT_URL = "http://127.0.0.1:8080"
_VARIABLE_OF = {"AUTH_MISSING_KEY": "TENANTRPC_API_KEY", "ORG_MISSING": "TENANTRPC_ORG_ID"}


class _AnyStatus(urllib.request.HTTPErrorProcessor):
    """Hands back a reply of any status.

    Errors are read from the body. A redirect is not followed: it would take the key along.
    """

    def http_response(self, request: urllib.request.Request, response: HTTPResponse) -> HTTPResponse:
        return response

    https_response = http_response


@dataclass(frozen=True)
class Client:
    url: str
    key: str = field(repr=False)
    organization_id: str
    timeout: float = 120

    @classmethod
    def from_environment(cls) -> "Client":
        url = _variable("TENANTRPC_URL") or DEFAULT_URL
        try:
            parts = urlsplit(url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or set(url) & set("@?# "):
            raise click.UsageError(f"TENANTRPC_URL must be the server's address, such as {DEFAULT_URL}.")
        base = parts._replace(path=parts.path.rstrip("/").removesuffix("/rpc")).geturl()
        return cls(base, _variable("TENANTRPC_API_KEY"), _variable("TENANTRPC_ORG_ID"))

    def call(self, method: str, params: Any = None) -> Any:
        with self._request("/rpc", request_body(method, params)) as response:
            reply = json.load(response)
            if "error" in reply:
                raise self._refusal(reply["error"])
            return reply["result"]

    def events(self, method: str, params: Any = None) -> Iterator[Any]:
        """The events of a subscription, until it ends."""
        body = json.dumps(params or {}).encode()
        with self._request(f"/trpc/{quote(method, safe='')}", body, "text/event-stream") as response:
            if response.headers.get_content_type() != "text/event-stream":
                raise self._refusal(json.load(response)["error"])
            kind = None
            for line in response:
                name, _, value = line.decode().partition(":")
                if name == "event":
                    kind = value.strip()
                elif not name.strip() and not value:
                    kind = None
                elif name == "data" and kind == "return":
                    return
                elif name == "data" and kind == "serialized-error":
                    raise self._refusal(json.loads(value))
                elif name == "data" and kind is None:
                    yield json.loads(value)
            raise OutcomeUnknown("The stream was cut before its end.")

    @contextlib.contextmanager
    def _request(self, path: str, body: bytes, accept: str = "application/json") -> Iterator[HTTPResponse]:
        headers = {"X-API-Key": self.key, "X-Organization-ID": self.organization_id, "Accept": accept}
        request = urllib.request.Request(
            self.url + path, body, {**headers, "Content-Type": "application/json", "User-Agent": "tenantrpc"}
        )
        try:
            with urllib.request.build_opener(_AnyStatus).open(request, timeout=self.timeout) as response:
                try:
                    yield response
                except (ValueError, LookupError, TypeError):
                    raise self._not_an_answer(response.status) from None
        except KeyboardInterrupt:
            # click would give exit code 1, which says that nothing changed.
            raise click.exceptions.Exit(130) from None
        except URLError as error:  # urllib raises this only while it connects and sends.
            cause = getattr(error.reason, "strerror", None) or error.reason
            raise Unreachable(
                f"Cannot reach {self.url}: {cause}. Check that the server is up, and TENANTRPC_URL."
            ) from None
        except (OSError, HTTPException) as error:
            raise OutcomeUnknown(
                f"No whole reply came from {self.url} ({type(error).__name__}). The call may have run."
            ) from None

    def _not_an_answer(self, status: int) -> Failure:
        message = f"{self.url} gave HTTP {status}, and not a tenantrpc reply."
        if 300 <= status < 500:
            return Failure(f"{message} Check TENANTRPC_URL, and any proxy.", {"httpStatus": status})
        return OutcomeUnknown(f"{message} If TENANTRPC_URL is right, the call may have run.")

    def _refusal(self, error: dict[str, Any]) -> Failure:
        failure = failure_of(error)
        if variable := _VARIABLE_OF.get(failure.reason or ""):
            return Failure(f"Set {variable}, in the environment or in .env.", failure.data)
        return failure


def request_body(method: str, params: Any) -> bytes:
    call = {"jsonrpc": "2.0", "id": 1, "method": method, "params": {} if params is None else params}
    # Unescaped, since a long text that is not ASCII would otherwise outgrow the body limit.
    return json.dumps(call, separators=(",", ":"), ensure_ascii=False).encode(errors="backslashreplace")


def _variable(name: str) -> str:
    value = trim(os.environ.get(name, ""))
    if not (value.isascii() and value.isprintable()):
        raise click.UsageError(f"{name} holds a character that cannot be part of it. Copy it again.")
    return value
