"""The error table, and the one exception that reaches clients."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, Self, TypedDict

RetryStrategy = Literal["no_retry", "backoff", "fix_request"]


class ErrorKind(NamedTuple):
    code: str
    http_status: int
    rpc_code: int
    retry_strategy: RetryStrategy
    message: str


def _group(
    code: str, http_status: int, rpc_code: int, retry: RetryStrategy, **messages: str
) -> dict[str, ErrorKind]:
    return {reason: ErrorKind(code, http_status, rpc_code, retry, text) for reason, text in messages.items()}


# fmt: off
ERRORS: dict[str, ErrorKind] = {
    **_group("BAD_REQUEST", 400, -32700, "fix_request",
        PARSE_ERROR="The request is not valid JSON. Fix it and send it again."),
    **_group("BAD_REQUEST", 400, -32600, "fix_request",
        INVALID_REQUEST="The request is not a valid call. Fix it and send it again."),
    **_group("BAD_REQUEST", 400, -32602, "fix_request",
        INVALID_INPUT="The input is not valid. Fix the fields that `issues` lists.",
        FILE_UNREADABLE="The file has no text that can be read. `cause` says why.",
        IDEMPOTENCY_MISMATCH="This Idempotency-Key was used for another call. Send a new one."),
    **_group("UNAUTHORIZED", 401, -32001, "no_retry",
        AUTH_MISSING_KEY="Send your API key in the X-API-Key header.",
        AUTH_INVALID_KEY="The API key is not valid. Check that it was copied whole, or ask for a new one.",
        AUTH_KEY_REVOKED="This API key was revoked. Ask an admin for a new one.",
        AUTH_KEY_DISABLED="This API key is disabled. Ask an admin to enable it.",
        AUTH_KEY_EXPIRED="This API key has expired. Ask an admin to extend it or for a new one.",
        AUTH_INVALID_CREDENTIALS="The sign-in details are wrong. Check them and try again.",
        AUTH_SESSION_EXPIRED="Your session has ended. Sign in again."),
    **_group("FORBIDDEN", 403, -32003, "fix_request",
        ORG_MISSING="Send your organization's id in the X-Organization-ID header. "
        "It starts with org_, and was shown beside the key when that was made.",
        ORG_MISMATCH="X-Organization-ID is not the caller's organization. Send the id it belongs to.",
        CEILING_EXCEEDED="That would reach further than the caller may. Ask for less, or ask an admin.",
        STEP_UP_REQUIRED="Confirm that it is you with session.stepUp, then repeat the call.",
        SECOND_FACTOR_REQUIRED="This organization requires a second factor. Turn yours on first."),
    **_group("FORBIDDEN", 403, -32003, "no_retry",
        ORG_SUSPENDED="This organization is suspended. Contact the server's operator.",
        SCOPE_MISSING="The caller lacks a scope that this call needs. Use a key that holds it.",
        IP_NOT_ALLOWED="This key may not be used from your address. Ask an admin to add it to allowedIps.",
        AUTH_OWNER_INACTIVE="This key's owner was deactivated or removed. Ask an admin for another key.",
        AUTH_ANONYMOUS_MEMBER="This key's owner is an anonymous member. Use the key of a named member.",
        STORAGE_LIMIT_REACHED="The organization stores all that its plan allows. Delete something first.",
        SESSION_REQUIRED="A key may not do this. Sign in to the dashboard.",
        ORIGIN_NOT_ALLOWED="A cookie works only for JSON calls from this server's own pages. Use a key."),
    **_group("NOT_FOUND", 404, -32601, "fix_request",
        METHOD_NOT_FOUND="There is no such procedure. /openrpc.json lists them all."),
    **_group("NOT_FOUND", 404, -32004, "fix_request",
        NOT_FOUND="There is no such thing in your organization. Check the id."),
    **_group("METHOD_NOT_SUPPORTED", 405, -32005, "fix_request",
        METHOD_NOT_ALLOWED="This route does not take that HTTP method. Use the one it documents."),
    **_group("CONFLICT", 409, -32009, "no_retry",
        KEY_LIMIT_REACHED="No more keys are allowed. Revoke one, or raise the organization's cap.",
        KEY_REVOKED="This key was revoked and cannot change. Create a new one.",
        MEMBER_LIMIT_REACHED="The plan allows no more members. Remove one, or move to a larger plan.",
        WEBHOOK_LIMIT_REACHED="No more webhook endpoints are allowed. Delete one first.",
        PLAN_IN_USE="Organizations are on this plan. Move them to another one first.",
        LAST_ADMIN="This is the last active admin. Make another member an admin first.",
        SECOND_FACTOR_IN_USE="This is your last second factor. Add another, or turn it off first.",
        ALREADY_EXISTS="That exists already. Use the existing one, or another name.",
        IDEMPOTENCY_INTERRUPTED="The first call with this Idempotency-Key was cut off, and may have taken "
        "effect. Check whether it did, and if not, send the call with a new Idempotency-Key."),
    **_group("CONFLICT", 409, -32009, "backoff",
        IDEMPOTENCY_IN_PROGRESS="The first call with this Idempotency-Key still runs. Repeat it shortly."),
    **_group("PAYLOAD_TOO_LARGE", 413, -32013, "fix_request",
        BODY_TOO_LARGE="The request is too large. Send less at a time.",
        BATCH_TOO_LARGE="The batch has too many calls. Split it."),
    **_group("TOO_MANY_REQUESTS", 429, -32029, "backoff",
        RATE_LIMIT_EXCEEDED="Too many calls. Wait for the time in Retry-After.",
        QUOTA_EXCEEDED="The quota is used up. Wait for the next period, or ask an admin to raise it.",
        JOB_LIMIT_REACHED="The organization has too many unfinished jobs. Wait for some to finish.",
        TOO_MANY_CONCURRENT_CALLS="The organization has too many calls running. Wait for one to end."),
    **_group("TOO_MANY_REQUESTS", 429, -32029, "no_retry",
        CREDITS_EXHAUSTED="The organization has too few credits for this call. Add more."),
    **_group("INTERNAL_SERVER_ERROR", 500, -32603, "backoff",
        INTERNAL="The server failed. Try again; if it lasts, give the operator the request id."),
    **_group("BAD_GATEWAY", 502, -32603, "backoff",
        MODEL_FAILED="The language model gave no usable answer. Try again."),
    **_group("SERVICE_UNAVAILABLE", 503, -32603, "backoff",
        STORE_UNAVAILABLE="The server cannot reach its storage. Try again shortly.",
        OVERLOADED="The server is too busy. Try again shortly."),
}
# fmt: on

# Only a few procedures raise these, so a document has them only if one of its procedures lists them.
LISTED_REASONS = (
    "FILE_UNREADABLE",
    "JOB_LIMIT_REACHED",
    "KEY_LIMIT_REACHED",
    "KEY_REVOKED",
    "LAST_ADMIN",
    "MEMBER_LIMIT_REACHED",
    "MODEL_FAILED",
    "PLAN_IN_USE",
    "SECOND_FACTOR_IN_USE",
    "WEBHOOK_LIMIT_REACHED",
)

# Usage counts these beside the reasons.
_OUTCOMES = ("OK", "CLIENT_LEFT")


class Issue(TypedDict):
    path: list[str | int]
    message: str


Code = Literal[
    "BAD_REQUEST", "UNAUTHORIZED", "FORBIDDEN", "NOT_FOUND", "CONFLICT", "PAYLOAD_TOO_LARGE",
    "TOO_MANY_REQUESTS", "INTERNAL_SERVER_ERROR", "BAD_GATEWAY", "SERVICE_UNAVAILABLE",
]  # fmt: skip

# An app's reason takes its numbers and its retry strategy from the built-in reason with the same code.
_MODELLED_ON: dict[str, str] = {
    "BAD_REQUEST": "INVALID_INPUT",
    "UNAUTHORIZED": "AUTH_INVALID_CREDENTIALS",
    "FORBIDDEN": "SCOPE_MISSING",
    "NOT_FOUND": "NOT_FOUND",
    "CONFLICT": "ALREADY_EXISTS",
    "PAYLOAD_TOO_LARGE": "BODY_TOO_LARGE",
    "TOO_MANY_REQUESTS": "RATE_LIMIT_EXCEEDED",
    "INTERNAL_SERVER_ERROR": "INTERNAL",
    "BAD_GATEWAY": "MODEL_FAILED",
    "SERVICE_UNAVAILABLE": "OVERLOADED",
}


class Reason(str):
    """An error reason of your own. List it in a procedure's `errors`, and raise `ApiError(reason)`.

    It equals its name, so `error.reason == CLOSED` tells it apart. `code` sets its HTTP status.
    """

    kind: ErrorKind

    def __new__(cls, name: str, *, code: Code, message: str) -> Self:
        if not re.fullmatch(r"[A-Z][A-Z0-9_]{0,63}", name) or name in _OUTCOMES:
            raise ValueError(f"{name!r} cannot be a reason's name. Write one like 'TICKET_CLOSED'.")
        if name in ERRORS:
            raise ValueError(f"The reason {name} is built in. Raise ApiError({name!r}), or use another name.")
        if code not in _MODELLED_ON:
            raise ValueError(f"{name} has the code {code!r}. Use one of: {', '.join(_MODELLED_ON)}.")
        if not (isinstance(message, str) and message.strip()):
            raise ValueError(f"{name} needs a message that tells the caller what to do.")
        reason = super().__new__(cls, name)
        reason.kind = ERRORS[_MODELLED_ON[code]]._replace(message=message)
        return reason

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, str]]:
        return (str(self),), {"code": self.kind.code, "message": self.kind.message}


def kind_of(reason: str) -> ErrorKind:
    if isinstance(reason, Reason):
        return reason.kind
    if reason not in ERRORS:
        raise ValueError(f"{reason!r} is not an error reason. Use a Reason, or one of: {', '.join(ERRORS)}.")
    return ERRORS[reason]


class ApiError(Exception):
    """A refusal that the client is meant to read.

    `reason` is a row of the error table, such as `NOT_FOUND`, or a `Reason` of your own. `message`
    replaces its stock text, and keyword arguments are added to the error's `data`.
    """

    def __init__(self, reason: str, message: str | None = None, **details: Any) -> None:
        self.kind = kind_of(reason)
        self.reason = str(reason)
        self.message = message or self.kind.message
        self.details = details
        super().__init__(self.message)

    @classmethod
    def restored(cls, reason: str, kind: ErrorKind, message: str, details: dict[str, Any]) -> Self:
        """An error as it was once raised, whose reason may be an app's own."""
        error = cls("INTERNAL", message)
        error.reason, error.kind, error.details = reason, kind, details
        return error

    def data(self, request_id: str) -> dict[str, Any]:
        return {
            **self.details,
            "code": self.kind.code,
            "reason": self.reason,
            "httpStatus": self.kind.http_status,
            "retryStrategy": self.kind.retry_strategy,
            "requestId": request_id,
        }


class RefusedValue(ApiError, ValueError, TypeError):
    """A value that an app gave to `ctx`, and that may have come from its caller, who gets a 4xx.

    An app may also catch it as the ValueError or TypeError that a bad argument usually is.
    """

    def __init__(self, message: str, reason: str = "INVALID_INPUT", path: Iterable[str | int] = ()) -> None:
        details = {"issues": [Issue(path=list(path), message=message)]} if reason == "INVALID_INPUT" else {}
        super().__init__(reason, message, **details)


def invalid_input(issues: Sequence[Issue]) -> ApiError:
    """INVALID_INPUT, with the first few issues spelled out for clients that show only the message."""
    named = [f"{'.'.join(map(str, issue['path'])) or 'input'}: {issue['message']}" for issue in issues[:3]]
    more = f" (and {len(issues) - 3} more in `issues`)" if len(issues) > 3 else ""
    return ApiError("INVALID_INPUT", f"Fix the input. {'; '.join(named)}{more}", issues=list(issues))


def invalid_field(path: str | Iterable[str | int], message: str) -> ApiError:
    return invalid_input([Issue(path=[path] if isinstance(path, str) else list(path), message=message)])


def not_found(thing: str, **details: Any) -> ApiError:
    """Return NOT_FOUND for a kind of thing.

    The id is left out, so that another organization's id reads exactly like an unknown one.
    """
    return ApiError("NOT_FOUND", f"There is no such {thing}. Check the id.", **details)
