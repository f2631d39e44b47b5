"""What an operator key, or a console session of one, may call."""

from collections.abc import Iterable

from schemas.errors import ApiError
from schemas.operator_scopes import EXPORT_TENANTS, READ_ALL, READ_TENANTS, WRITE_TENANTS
from schemas.scopes import ALL
from server.auth.caller import Caller
from server.records.store import Fence
from server.rpc.procedure import Procedure

_SIGN_IN = "console.signIn"

# What these need in place of its usual scope, so that no scope gives more than it names.
_EXCEPTIONS: dict[str, tuple[str, ...]] = {
    "rpc": (),
    "console": (),
    # The first two return a way in as an organization's admin, and the third destroys its data.
    "orgs.create": ("orgs:write", WRITE_TENANTS),
    "orgs.portalLink": ("orgs:write", WRITE_TENANTS),
    "orgs.delete": ("orgs:write", WRITE_TENANTS),
    "orgs.export": (EXPORT_TENANTS,),
}
# An endpoint is sent every organization's audit events, and the app's own events.
_OF_WEBHOOKS = ("audit:read", READ_TENANTS)


def scopes_needed(procedure: Procedure) -> tuple[str, ...]:
    """Return the scopes for one of the operator's procedures: as a rule, its namespace and read or write."""
    area = _area_of(procedure)
    usual = (f"{area}:{'write' if procedure.writes else 'read'}",)
    needed = _EXCEPTIONS.get(procedure.name, _EXCEPTIONS.get(area, usual))
    return (*needed, *(_OF_WEBHOOKS if area == "webhooks" else ()), *procedure.scopes)


def known_scopes(procedures: Iterable[Procedure]) -> list[str]:
    """Return every scope that an operator key can have, given the operator's procedures."""
    needed = {scope for each in procedures for scope in scopes_needed(each)}
    return sorted(needed | {ALL, READ_ALL, READ_TENANTS, WRITE_TENANTS, EXPORT_TENANTS})


def authorize_operator(caller: Caller, procedure: Procedure) -> None:
    """Raise ApiError unless the caller may call this one of the operator's procedures."""
    token = caller.token
    if token and token.is_link and procedure.name != _SIGN_IN:
        raise ApiError("SCOPE_MISSING", f"A link only opens a session. Call {_SIGN_IN} with it first.")
    if procedure.name == _SIGN_IN and not (token and token.is_link):
        # A session that could open the next would never end.
        raise ApiError(
            "SESSION_REQUIRED", "Send a link's token in X-API-Key. `tenantrpc operator-keys link` makes one."
        )
    if procedure.session_only and not token:
        raise ApiError("SESSION_REQUIRED", "This call is for a session of the console, and not for a key.")
    if procedure.key_only and token:
        raise ApiError("SCOPE_MISSING", f"The console cannot call {procedure.name}. Use an operator key.")
    for scope in scopes_needed(procedure):
        caller.require_operator_scope(scope)


def write_fence(caller: Caller, procedure: Procedure) -> Fence | None:
    """Return what refuses the writes of an app's query, if the caller is an operator who may only read."""
    if not caller.is_operator:
        return None
    scope = f"{_area_of(procedure)}:write" if caller.is_at_operators_route else WRITE_TENANTS
    if caller.has_operator_scope(scope):
        return None

    async def refuse() -> None:
        message = f"{procedure.name} tried to store something, which takes an operator key with {scope}."
        raise ApiError("SCOPE_MISSING", message)

    return Fence(refuse)


def _area_of(procedure: Procedure) -> str:
    return procedure.name.partition(".")[0]
