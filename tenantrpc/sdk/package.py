"""What a generated package is called: its name, its version, its variables and its base error."""

import builtins
import keyword
import re
import sys
import unicodedata
from dataclasses import dataclass
from typing import Literal

from server.settings import SetupError
from tenantrpc.sdk.api import OWN_ERRORS, Api
from tenantrpc.sdk.names import pascal_case

Registry = Literal["pip", "npm"]

GENERIC_PREFIX = "TENANTRPC"
GENERIC_ERROR = "TenantRpcError"
_GENERIC_SLUG = "tenantrpc"

_NAME_RULES = {
    "pip": (r"[a-z]([a-z0-9._-]*[a-z0-9])?", "a letter first"),
    "npm": (r"(@[a-z0-9][a-z0-9._-]*/)?[a-z0-9][a-z0-9._-]*", "after any @scope/"),
}
_LONGEST_NAME = 100
# A package of one of these names would hide, or be hidden by, something that its users need.
_PYTHON_MODULES = """
    annotated_types anyio certifi h11 httpcore httpx idna pip pydantic pydantic_core sniffio tenantrpc
    typing_extensions typing_inspection
""".split()  # noqa: SIM905
_NODE_MODULES = """
    assert async_hooks buffer child_process cluster console constants crypto dgram diagnostics_channel dns
    domain events fs http http2 https inspector module net node_modules os path perf_hooks process punycode
    querystring readline repl stream string_decoder sys timers tls trace_events tty typescript url util v8 vm
    wasi worker_threads zlib @trpc/client @trpc/server
""".split()  # noqa: SIM905
# Besides Python's built-in ones, the errors that the clients' own code or JavaScript has named.
_OTHER_ERRORS = ("AggregateError", "EvalError", "RangeError", "ValidationError")

_NUMBER = "(?:0|[1-9][0-9]*)"
_VERSION = re.compile(rf"({_NUMBER}\.{_NUMBER}\.{_NUMBER})([^+]*)")
_PYTHON_STAGE = re.compile(r"(a|b|rc|dev|alpha|beta)\.?([0-9]*)")


@dataclass(frozen=True)
class Package:
    name: str
    version: str
    summary: str
    prefix: str
    """What the names of its variables start with."""
    base_error: str
    for_operator: bool
    default_url: str

    @property
    def module(self) -> str:
        """The name that Python imports it by."""
        return _module(self.name)

    @property
    def prefixes(self) -> list[str]:
        return list(dict.fromkeys([self.prefix, GENERIC_PREFIX]))

    @property
    def error_names(self) -> list[str]:
        """Every name of the base error."""
        return list(dict.fromkeys([self.base_error, GENERIC_ERROR]))

    @property
    def variables(self) -> str:
        """The variables that a client reads, in words."""
        if self.for_operator:
            return f"{self.prefix}_URL and {self.prefix}_OPERATOR_KEY"
        return f"{self.prefix}_URL, {self.prefix}_API_KEY and {self.prefix}_ORG_ID"

    @property
    def about_url(self) -> str:
        """What a client does when it is given no address, as a sentence."""
        outcome = f"it calls {self.default_url}" if self.default_url else "it cannot be made"
        return f"With neither `url` nor {self.prefix}_URL, {outcome}."


def name_package(api: Api, registry: Registry, given: str | None = None) -> Package:
    """Name the package `given`, or after the API's title.

    The variables and the base error follow the title where they can, so that they are the same in both
    languages whatever each package is called.
    """
    slug = slug_of(api.title or _GENERIC_SLUG)
    is_generic = slug == _GENERIC_SLUG
    if given is not None:
        name = _checked(given.lower(), registry)
        if slug is None or is_generic:
            slug = slug_of(re.sub(r"([-_./](operator|client|sdk))+$", "", name))
    elif slug is None or len(slug) > _LONGEST_NAME:
        raise SetupError(
            f"No package name follows from the title {api.title!r}, since such a name is short and in ASCII. "
            "Give one, such as --name helpdesk-client."
        )
    else:
        name = f"{slug}-operator-client" if api.for_operator else f"{slug}-client"
    assert slug is not None
    subject = "a tenantrpc server" if is_generic else api.title
    return Package(
        name=name,
        version=_version(api.version, registry),
        summary=f"A typed client {'for the operator ' if api.for_operator else ''}of {subject}",
        prefix=slug.upper().replace("-", "_"),
        base_error=_base_error(slug, api),
        for_operator=api.for_operator,
        default_url=api.default_url,
    )


def slug_of(title: str) -> str | None:
    """`Café Orders` gives `cafe-orders`. None if a letter has no plain ASCII form, or there is no word."""
    parts = unicodedata.normalize("NFKD", title)
    plain = "".join(c for c in parts if unicodedata.category(c)[0] != "M" and c not in "'\u2019")
    slug = "-".join(re.findall(r"[^\W_]+", plain.lower().replace("ß", "ss")))
    if not (slug and slug.isascii()):
        return None
    # Neither a module's name nor a variable's may start with a digit.
    return f"app-{slug}" if slug[0].isdigit() else slug


def _module(name: str) -> str:
    return re.sub(r"[-_.]+", "_", name)


def _checked(name: str, registry: Registry) -> str:
    pattern, rule = _NAME_RULES[registry]
    if not re.fullmatch(pattern, name) or len(name) > _LONGEST_NAME:
        raise SetupError(
            f"--name {name!r} cannot be a package's name. Use up to {_LONGEST_NAME} ASCII letters, digits "
            f"and hyphens, {rule}, such as helpdesk-client."
        )
    if registry == "npm":
        is_taken = name in _NODE_MODULES
    else:
        is_taken = _module(name) in {*keyword.kwlist, *sys.stdlib_module_names, *_PYTHON_MODULES}
    if is_taken:
        raise SetupError(f"--name {name!r} could not be imported, since the name is taken. Add -client.")
    return name


def _base_error(slug: str, api: Api) -> str:
    if slug == _GENERIC_SLUG:
        return GENERIC_ERROR
    taken = {*OWN_ERRORS, *_OTHER_ERRORS, *dir(builtins), *(error.name for error in api.errors)}
    stem = pascal_case(slug)
    while f"{stem}Error" in taken:
        stem += "Client"
    return f"{stem}Error"


def _version(text: str, registry: Registry) -> str:
    """A version as the registry spells it. A pre-release stays one, and a `+build` part is dropped."""
    if not (found := _VERSION.match(text)):
        return "0.0.0"
    release = found[1]
    words = [word.lstrip("0") or "0" if word.isdigit() else word for word in _words(found[2])]
    if not words:
        return release
    if registry == "npm":
        return f"{release}-{'.'.join(words)}"
    if not (stage := _PYTHON_STAGE.fullmatch(".".join(words).lower())):
        return f"{release}.dev0"
    return f"{release}{ {'alpha': 'a', 'beta': 'b', 'dev': '.dev'}.get(stage[1], stage[1]) }{stage[2] or 0}"


def _words(pre_release: str) -> list[str]:
    return re.findall(r"[0-9A-Za-z-]+", pre_release.removeprefix("-"))
