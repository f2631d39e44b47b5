"""The settings of a key, as create, update and import take them."""

import ipaddress
from typing import Annotated, Any, Literal

import orjson
from pydantic import AfterValidator, Field

from schemas.base import Environment, Input, MemberId, PersonaId, Role, Time, absent
from schemas.scopes import Scope

Strategy = Literal["fixed-window", "moving-window", "sliding-window-counter"]
Period = Literal["day", "month", "lifetime"]

MAX_CALLS = 10**12
MAX_METADATA_BYTES = 8192
_LONGEST_WINDOW_MS = 366 * 86_400_000


def _whole_seconds(milliseconds: int) -> int:
    if milliseconds < 1000 or milliseconds % 1000:
        raise ValueError("A window is given in milliseconds and must be whole seconds: a minute is 60000")
    return milliseconds


def _network(text: str) -> str:
    try:
        address = ipaddress.ip_interface(text.strip())
        if "%" in text:
            raise ValueError
    except ValueError:
        raise ValueError("Give an IPv4 or IPv6 address or range, such as 203.0.113.0/24") from None
    if address.ip != address.network.network_address:
        raise ValueError(f"This range has host bits set. Write {address.network}, or {address.ip} alone")
    return text.strip()


def _small_enough(metadata: dict[str, Any]) -> dict[str, Any]:
    if len(orjson.dumps(metadata)) > MAX_METADATA_BYTES:
        raise ValueError("Metadata may take up to 8 KiB as JSON")
    return metadata


CallCount = Annotated[int, Field(ge=1, le=MAX_CALLS, examples=[1000])]
Milliseconds = Annotated[
    int, Field(le=_LONGEST_WINDOW_MS, examples=[3_600_000]), AfterValidator(_whole_seconds)
]
Target = Annotated[str, Field(min_length=1, max_length=200, examples=["mutation"])]
NetworkText = Annotated[str, Field(max_length=64, examples=["203.0.113.0/24"])]
Network = Annotated[NetworkText, AfterValidator(_network)]
Metadata = Annotated[dict[str, Any], AfterValidator(_small_enough)]
Scopes = Annotated[
    list[Scope], Field(max_length=100), AfterValidator(lambda scopes: list(dict.fromkeys(scopes)))
]


class ExtraWindow(Input):
    """One more limit, beside the key's main window."""

    max: CallCount
    """Calls allowed in one window."""
    time_window: Milliseconds
    """The window's length in milliseconds; whole seconds only."""
    applies_to: Target | None = None
    """`query`, `mutation`, a namespace or a procedure. Null is every call."""


class Quota(Input):
    """An allowance for each day or month of the UTC calendar, or with `lifetime` one that never refills."""

    max: CallCount
    """Calls allowed in one period."""
    period: Period
    applies_to: Target | None = None
    """`query`, `mutation`, a namespace or a procedure. Null is every call."""


class ChangeableSettings(Input):
    scopes: Scopes | None = absent()
    """What the key may call. A new key gets the server's default scopes, as far as the caller holds them."""
    expires_at: Time | None = absent()
    """When the key stops working; null is never. A new key gets the caller's."""
    allowed_ips: Annotated[list[Network], Field(max_length=100)] | None = absent()
    """Address ranges that may use the key; empty or null is any. A new key gets the caller's."""
    persona_id: PersonaId | None = absent()
    """The one persona that the key may reach; null is all. A new key gets the caller's."""
    owner_id: MemberId | None = absent()
    """The member who owns the key; null is the organization. A new key gets the caller's."""
    rate_limit_enabled: bool = absent()
    """Whether the main window applies. On for a new key."""
    rate_limit_max: CallCount = absent()
    """Calls allowed in the main window. 1000 for a new key."""
    rate_limit_time_window: Milliseconds = absent()
    """The main window's length in milliseconds; whole seconds only. An hour for a new key."""
    rate_limit_strategy: Strategy = absent()
    """How the key's windows count. `fixed-window` for a new key."""
    extra_windows: Annotated[list[ExtraWindow], Field(max_length=10)] | None = absent()
    """Further windows. A call must fit all that apply to it."""
    quota: Quota | None = absent()
    """A daily, monthly or lifetime allowance."""
    metadata: Metadata | None = absent()
    """Any JSON object up to 8 KiB, returned as given."""


class KeySettings(ChangeableSettings):
    role: Role = "member"
    """Bounds the scopes that the key may hold. It cannot change later."""
    environment: Environment = absent()
    """A test key sees only test data. The caller's by default; it cannot change later."""
