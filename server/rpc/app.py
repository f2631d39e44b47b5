"""`App`: an app's name, its scopes, and which built-in procedures it keeps."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any

from schemas.organizations import KEY_PREFIX_PATTERN
from schemas.scopes import SCOPE_PATTERN, is_app_scope
from schemas.version import VERSION
from server.rpc.event_definition import Event, require_events
from server.rpc.middleware import Middleware, require_middleware
from server.settings import SetupError

_VERSION = re.compile(r"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*)){2}([-+][0-9A-Za-z.+-]{1,40})?")
BASE_URL = re.compile(
    r"https?://([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:]+\])(:[1-9][0-9]{0,4})?(/[A-Za-z0-9_.~%-]+)*/?"
)


@dataclass(frozen=True, kw_only=True)
class App:
    """Put one at the top level of your file. Every field is optional, and so is the App.

    With `scopes`, a misspelt scope stops the start, or makes `ctx.has_scope` raise ValueError. A name that a
    key or a plan holds already may stay. With `events`, a subscription to an unknown type is refused;
    without, only a near miss of a built-in type is.
    """

    title: str = "tenantrpc"
    """The product's name, in the documents, the reference page, the dashboard and the SDKs' package name."""
    version: str = VERSION
    builtins: Sequence[str] | None = None
    """The built-in namespaces to keep, besides `auth`. None keeps them all."""
    scopes: Mapping[str, str] | None = None
    """Your own scopes, each with a description. Once they are declared, any other name is refused."""
    default_scopes: Sequence[str] | None = None
    """The scopes of a new key that names none, as far as its maker holds them."""
    member_scopes: Sequence[str] = ()
    """Which of your scopes a signed-in member or partner holds, and may put on keys."""
    lifespan: Callable[[], AbstractAsyncContextManager[Any]] | None = None
    """Entered once in each process before it serves. What it yields is `ctx.state`."""
    middleware: Sequence[Middleware] = ()
    """Wraps each of your own procedures, the first outermost."""
    base_url: str | None = None
    """Where customers reach the API. It is in the documents, and the SDKs call it unless told otherwise."""
    key_prefix: str = "trk"
    """What the keys of a new organization start with."""
    require_organization_header: bool = True
    """Whether a new organization's calls need X-Organization-ID besides the key."""
    events: Sequence[Event] = ()
    """What `ctx.emit` sends. Once any is declared, other names are refused."""

    def __post_init__(self) -> None:
        title = self.title
        if not (isinstance(title, str) and title.strip() and len(title) <= 60 and title.isprintable()):
            raise SetupError("The App's title must be 1 to 60 printable characters.")
        if not (isinstance(self.version, str) and _VERSION.fullmatch(self.version)):
            raise SetupError(f"The App has the version {self.version!r}. Write one like '1.2.0'.")
        for name in ("builtins", "default_scopes", "member_scopes"):
            given = getattr(self, name) or ()
            if isinstance(given, str) or not all(isinstance(each, str) for each in given):
                raise SetupError(f"The App's {name} must be a list of names.")
        if self.lifespan is not None and not callable(self.lifespan):
            raise SetupError("The App's lifespan must be a function. Pass it without calling it.")
        require_middleware(self.middleware, "The App")
        require_events(self.events)
        self._check_scopes()
        self._check_client_settings()

    def _check_client_settings(self) -> None:
        url = self.base_url
        if url is not None and not (isinstance(url, str) and BASE_URL.fullmatch(url)):
            # The value is not shown, since it may hold a password.
            raise SetupError("The App's base_url must be a plain address, like 'https://api.example.com'.")
        if not (isinstance(self.key_prefix, str) and re.fullmatch(KEY_PREFIX_PATTERN, self.key_prefix)):
            raise SetupError("The App's key_prefix must be 1 to 16 letters and digits, with a letter first.")
        if not isinstance(self.require_organization_header, bool):
            raise SetupError("The App's require_organization_header must be True or False.")

    def _check_scopes(self) -> None:
        scopes = {} if self.scopes is None else self.scopes
        if not isinstance(scopes, Mapping) or not all(isinstance(each, str) for each in scopes.values()):
            raise SetupError("The App's scopes must be a dict of each scope's name and its description.")
        for scope in (*scopes, *self.member_scopes, *(self.default_scopes or ())):
            if not (isinstance(scope, str) and re.fullmatch(SCOPE_PATTERN, scope)) or scope == "*":
                raise SetupError(f"The App has the scope {scope!r}. Write one like 'invoices:read'.")
        for scope in self.member_scopes:
            if not is_app_scope(scope):
                raise SetupError(
                    f"member_scopes lists {scope}, which roles already govern. Use another name."
                )
