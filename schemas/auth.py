"""Inputs and results of `auth.createToken`."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from schemas.base import Input, Output
from schemas.key_settings import MAX_CALLS, Scopes


class TokenRequest(Input):
    scopes: Scopes | None = None
    """What the token may do. By default, all of the key's scopes that a token can hold."""
    ttl_seconds: Annotated[int, Field(ge=1, le=3600)] = 600
    """How long it lasts, unless its key ends first."""
    subject: Annotated[str, Field(min_length=1, max_length=200, examples=["user-42"])] | None = None
    """Your own id for the person who gets it. Where data has a subject, the token sees only its own."""
    max_units: Annotated[int, Field(ge=1, le=MAX_CALLS)] | None = None
    """The most that the token may spend in all. By default, only its key's limits and the plan bound it."""


class IssuedToken(Output):
    token: str = Field(examples=["trk_token_live_4fQ9zLx2…"])
    """Send it as you would a key. It is in this result and nowhere else."""
    expires_at: datetime
