"""What stock clients add to a call's input, or wrap it in.

Such input is read a second way only if the procedure refuses it as it stands, so no valid call changes its
meaning. Finding that out runs the app's validators, so call these only for an admitted call.
"""

from typing import Any

from schemas.errors import ApiError, Issue
from schemas.validation import UNKNOWN_FIELD, sent_name
from server.rpc.procedure import Procedure

_UNKNOWN_DIRECTION = Issue(path=["direction"], message=UNKNOWN_FIELD)


def without_direction(procedure: Procedure, params: Any) -> Any:
    """Drop the `direction` that TanStack Query adds to each call of a paged list."""
    if (
        type(params) is dict
        and params.get("direction") in ("forward", "backward")
        and "cursor" in _param_names(procedure)
        and _UNKNOWN_DIRECTION in _issues(procedure, params)
    ):
        return {name: value for name, value in params.items() if name != "direction"}
    return params


def without_wrapping(procedure: Procedure, params: Any) -> Any:
    """Read `[{…}]` as params by name and `[null]` as none. Some JSON-RPC clients can send only arrays."""
    if type(params) is not list or len(params) != 1:
        return params
    (only,) = params
    is_named = type(only) is dict and (not only or not only.keys().isdisjoint(_param_names(procedure)))
    return only if (only is None or is_named) and _issues(procedure, params) else params


def _param_names(procedure: Procedure) -> list[str]:
    return [sent_name(procedure.input, name) for name in procedure.input.model_fields]


def _issues(procedure: Procedure, params: Any) -> list[Issue]:
    try:
        procedure.parse(params)
    except ApiError as error:
        issues: list[Issue] = error.details.get("issues", [])
        return issues
    except Exception:  # A fault in the app's validator, which the pipeline will meet again and report.
        return []
    return []
