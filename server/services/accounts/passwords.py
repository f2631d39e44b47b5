"""Hashes of passwords.

Several accounts may have one email address. They share a salt, so that a sign-in costs exactly one hash
whether the address has no account, one or many, and its duration tells nothing.
"""

import asyncio
import hmac
import secrets
import threading
import unicodedata
from concurrent.futures import ThreadPoolExecutor

from argon2 import PasswordHasher

from schemas.errors import ApiError
from server.store.database import Database

# Accounts are found by their hash, so these numbers are part of the stored format.
_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1, hash_len=32)

# Apart from the keys' pool, so that a flood of sign-ins delays no key.
_pool = ThreadPoolExecutor(2, thread_name_prefix="passwords")
_places = threading.BoundedSemaphore(64)


async def hash_password(database: Database, email: str, password: str) -> str:
    salt = hmac.digest(await _seed(database), email.encode(), "sha256")[:16]
    # Keyboards differ in how they compose one accented letter.
    text = unicodedata.normalize("NFKC", password)
    if not _places.acquire(blocking=False):
        raise ApiError("OVERLOADED")
    hashing = _pool.submit(_HASHER.hash, text, salt=salt)
    hashing.add_done_callback(lambda _: _places.release())
    return await asyncio.wrap_future(hashing)


async def _seed(database: Database) -> bytes:
    """Return the database's random seed for salts, which keeps them from being known in advance."""
    where = {"_id": "password_salts"}
    while (found := await database["meta"].find_one(where)) is None:
        seed = {"seed": secrets.token_bytes(32)}
        await database["meta"].update_one(where, {"$setOnInsert": seed}, upsert=True)
    return bytes(found["seed"])
