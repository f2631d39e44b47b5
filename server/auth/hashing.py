"""Hashes of keys at rest."""

import asyncio
import hashlib
import hmac
import re
from concurrent.futures import ThreadPoolExecutor

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from schemas.key_import import TOKEN_ID_PATTERN

IMPORTED = "sha256:"

# A key has 238 random bits, which no work factor protects further. Passwords need a heavier setting.
KEY_HASHER = PasswordHasher(time_cost=1, memory_cost=256, parallelism=1)

_pool = ThreadPoolExecutor(2, thread_name_prefix="argon2")


def digest_of(key: str) -> bytes:
    """What a verified key is remembered by, in memory only."""
    return hashlib.blake2s(key.encode()).digest()


def sha256_hex(key: str) -> str:
    """Hash a key as other systems store it."""
    return hashlib.sha256(key.encode()).hexdigest()


def split_token_id(key: str) -> tuple[str, str] | None:
    """Split a key of the form `<id>|<secret>`. Laravel Sanctum issues these, and hashes only the secret."""
    token_id, _, secret = key.partition("|")
    return (token_id, secret) if secret and re.fullmatch(TOKEN_ID_PATTERN, token_id) else None


async def hash_key(key: str) -> str:
    return await asyncio.get_running_loop().run_in_executor(_pool, KEY_HASHER.hash, key)


def _matches(stored: str, key: str) -> bool:
    if stored.startswith(IMPORTED):
        return hmac.compare_digest(stored, IMPORTED + sha256_hex(key))
    try:
        return KEY_HASHER.verify(stored, key)
    except VerificationError:
        return False


async def verify_keys(pairs: list[tuple[str, str]]) -> dict[tuple[str, str], bool]:
    """For each stored hash and key, whether they match."""
    return await asyncio.get_running_loop().run_in_executor(
        _pool, lambda: {pair: _matches(*pair) for pair in pairs}
    )
