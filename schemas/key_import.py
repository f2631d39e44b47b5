"""Input and result of `apiKeys.import`."""

import base64
import re
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    Field,
    WrapValidator,
)

from schemas.base import Input, KeyId, Name, Output, absent
from schemas.key_settings import MAX_CALLS, KeySettings

TOKEN_ID_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"


def _sha256_hex(text: str) -> str:
    text = text.strip()
    if re.fullmatch(r"[0-9A-Fa-f]{64}", text):
        return text.lower()
    if re.fullmatch(r"[0-9A-Za-z_+/-]{43}=?", text):
        return base64.urlsafe_b64decode(text[:43] + "=").hex()
    raise ValueError("Give the key's SHA-256 hash as 64 hex digits or 43 characters of base64url")


class _HashedKey(Input):
    hash: Annotated[str, AfterValidator(_sha256_hex)] = Field(examples=["5e" * 32])
    """The SHA-256 hash of the whole key, in hex, base64url or base64."""
    name: Name
    start: str = Field(default="", max_length=24)
    """The key's first characters, if you kept them, to recognize it by."""
    enabled: bool = True


class ImportedKey(KeySettings, _HashedKey):
    """A key that another system issued, with its settings."""

    remaining: Annotated[int, Field(ge=0, le=MAX_CALLS)] | None = absent()
    """The calls that the key has left for now. Its quota and extra windows start with no more room."""
    token_id: Annotated[str, Field(pattern=TOKEN_ID_PATTERN, examples=["17"])] | None = absent()
    """For a key that is sent as `<id>|<secret>`, as Laravel Sanctum's are. `hash` is then the secret's."""

    def given(self) -> dict[str, Any]:
        """The settings that were sent. `remaining` is a count, and no setting."""
        return self.model_dump(include=self.model_fields_set - {"remaining"})


class ImportRequest(Input):
    # Rows arrive as plain JSON. The service validates them a few at a time, and names every bad one.
    keys: list[Annotated[ImportedKey, WrapValidator(lambda row, _: row)]] = Field(
        min_length=1, max_length=10_000
    )
    """The keys to take in. All go in, or none."""
    dry_run: bool = False
    """Check everything and report the same errors, but store nothing."""


class ImportResult(Output):
    imported: int
    """How many keys went in, or would have."""
    dry_run: bool
    ids: list[KeyId]
    """The new keys' ids, in the order given. Empty for a dry run."""
