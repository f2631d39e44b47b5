"""Roles, and the scopes that each may hold."""

from typing import Annotated

from pydantic import Field

from schemas.base import Role

ALL = "*"
DEFAULT_SCOPES = ("personas:read", "chat")

_MEMBER = ("personas:read", "sources:read", "chat", "keys:read", "keys:write")
_PARTNER = (*_MEMBER, "personas:write", "sources:write", "usage:read")
_ADMIN = (*_PARTNER, "keys:verify", "members:read", "members:write", "org:write", "audit:read")

BUILT_IN_SCOPES: dict[Role, tuple[str, ...]] = {"member": _MEMBER, "partner": _PARTNER, "admin": _ADMIN}
ROLE_RANK: dict[Role, int] = {"member": 0, "partner": 1, "admin": 2}

# Members and settings have no test copy, so a test key never reaches them.
LIVE_ONLY_SCOPES = frozenset({"members:read", "members:write", "org:write"})

# The built-in scopes that manage nothing, and so may reach a web page.
TOKEN_SCOPES = ("personas:read", "sources:read", "chat")

SCOPE_PATTERN = r"^(\*|[A-Za-z0-9][A-Za-z0-9_.:/-]{0,99})$"
Scope = Annotated[str, Field(pattern=SCOPE_PATTERN, examples=["invoices:read"])]


def is_app_scope(scope: str) -> bool:
    """Whether a scope is one of the app's, rather than built in."""
    return scope != ALL and scope not in _ADMIN


def role_may_hold(role: Role, scope: str) -> bool:
    """Whether a key of this role may have the scope.

    A scope that is not built in is the app's, and open to every role.
    """
    return role == "admin" or scope in BUILT_IN_SCOPES[role] or is_app_scope(scope)


def token_may_hold(scope: str) -> bool:
    return scope in TOKEN_SCOPES or is_app_scope(scope)


def lower_role(first: Role, second: Role) -> Role:
    return min(first, second, key=ROLE_RANK.__getitem__)
