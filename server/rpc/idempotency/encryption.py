"""What is stored of a call with an Idempotency-Key, in a form that a stolen database cannot read.

Both the digest of its input and its reply are keyed by the caller's own secret, which is never stored.
"""

import hmac
import json
import os
import secrets
import zlib
from datetime import datetime
from typing import Any

import orjson
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from schemas.base import format_time
from server.json_text import dumps_with

_NONCE_BYTES = 12


class CallCipher:
    """The keys of one call: of one secret, Idempotency-Key, procedure and input."""

    def __init__(self, secret: str, idempotency_key: str, name: str, params: Any) -> None:
        # Not keyed by the secret: HMAC would use a long one's SHA-256, which the database may hold.
        root = hmac.digest(idempotency_key.encode(), b"seal" + secret.encode(errors="replace"), "sha256")
        call = json.dumps([name, params], sort_keys=True, default=str).encode()
        self.secret_digest = hmac.digest(root, b"secret", "sha256").hex()[:32]
        self.call_digest = hmac.digest(root, b"call" + call, "sha256").hex()
        self._cipher = AESGCM(hmac.digest(root, b"reply" + call, "sha256"))

    def encrypt(self, value: Any) -> bytes:
        """Encrypt a value as the transports take it: JSON's own values, and datetimes."""
        # Times are tagged, since tRPC sends one differently from a string that looks like it.
        tag = secrets.token_hex(8)
        text = dumps_with(value, lambda moment: tag + format_time(moment))
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, zlib.compress(tag.encode() + b" " + text, 1), None)

    def decrypt(self, encrypted: bytes) -> Any:
        packed = self._cipher.decrypt(encrypted[:_NONCE_BYTES], encrypted[_NONCE_BYTES:], None)
        tag, _, text = zlib.decompress(packed).partition(b" ")
        value = orjson.loads(text)
        return _with_times(value, tag.decode()) if tag in text else value


def _with_times(value: Any, tag: str) -> Any:
    if isinstance(value, dict):
        return {name: _with_times(item, tag) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_times(item, tag) for item in value]
    if isinstance(value, str) and value.startswith(tag):
        return datetime.fromisoformat(value.removeprefix(tag))
    return value
