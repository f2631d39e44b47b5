"""Results of the operator's `console` namespace."""

from datetime import datetime

from pydantic import Field

from schemas.base import Output


class ConsoleIdentity(Output):
    key_id: str = Field(examples=["key_0663f1c2a4b5d07c1e9a52f3b8"])
    key_name: str = Field(examples=["Support"])
    scopes: list[str] = Field(examples=[["*:read"]])
    procedures: list[str] = Field(examples=[["orgs.get", "orgs.list"]])
    """The operator's procedures that the caller may call."""
    expires_at: datetime | None
    """When the session ends. Null for a key."""


class ConsoleSession(ConsoleIdentity):
    token: str = Field(examples=["trk_token_live_4fQ9zLx2…"])
    """Send it in X-API-Key, to /operator/rpc. It is in this result and nowhere else."""


class ConsoleSignOut(Output):
    signed_out: bool = True
