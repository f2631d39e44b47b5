"""What a call may raise."""

from datetime import datetime
from typing import Any, ClassVar, TypedDict

from ._product import Reason


class Issue(TypedDict):
    path: list[str | int]
    message: str


class TenantRpcError(Exception):
    """The base of every error that a call raises."""

    request_id: str | None = None
    """Finds the request in the server's log."""
    http_status: int | None = None
    retry_after_seconds: float | None = None


class ApiError(TenantRpcError):
    """The server's own refusal. A code that is newer than this client raises this class itself."""

    _by_code: ClassVar[dict[str, type["ApiError"]]] = {}

    def __init_subclass__(cls, code: str | None = None) -> None:
        if code:
            ApiError._by_code[code] = cls

    def __init__(self, message: str, data: dict[str, Any]) -> None:
        super().__init__(message, data)
        self.message = message
        self.data = data
        """All that the server said of the error, under its names on the wire."""
        self.code: str = data["code"]
        self.reason: Reason = data["reason"]
        self.request_id = data.get("requestId")
        self.http_status = data.get("httpStatus")
        self.retry_strategy: str | None = data.get("retryStrategy")
        self.retry_after_seconds = data.get("retryAfterSeconds")
        self.issues: list[Issue] = data.get("issues", [])
        """What is wrong with each field, for INVALID_INPUT."""

    @property
    def reset_at(self) -> datetime | None:
        """When a window or a quota has room again."""
        return datetime.fromisoformat(self.data["resetAt"]) if self.data.get("resetAt") else None

    def __str__(self) -> str:
        return f"{self.message} ({self.reason}, request {self.request_id})"


class TransportError(TenantRpcError):
    """No answer came that this client can read."""

    def __init__(self, message: str, *, sent: bool = True) -> None:
        super().__init__(message)
        self.sent = sent
        """False if the request never left, so that the call certainly did not run."""


class RequestTimeoutError(TransportError):
    """The server was silent for longer than the time-out."""


def read_error(error: Any) -> ApiError | None:
    """The error that a JSON-RPC or tRPC error object stands for, if it is one of ours."""
    match error:
        case {"message": str(message), "data": {"code": str(code), "reason": str()}}:
            return ApiError._by_code.get(code, ApiError)(message, error["data"])
    return None
