"""Hashes of passwords.

Several accounts may have one email address. They share a salt, so that a sign-in costs exactly one hash
whether the address has no account, one or many, and its duration tells nothing.
"""

import asyncio
import hmac
import secrets
import unicodedata
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from argon2 import PasswordHasher

from schemas.errors import ApiError
from server.auth.throttles import network_of
from server.fairness.slots import ANONYMOUS
from server.rpc.context import Context
from server.store.database import Database

# Accounts are found by their hash, so these numbers are part of the stored format.
_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1, hash_len=32)

# Apart from the keys' pool, so that a flood of sign-ins delays no key.
_pool = ThreadPoolExecutor(2, thread_name_prefix="passwords")
_waiting: Counter[str] = Counter()
_MOST_WAITING = 64


async def hash_password(ctx: Context, email: str, password: str) -> str:
    """Hash a password, in a queue that is fair between senders.

    An address has one hash waiting at a time, so that it cannot keep others from signing in. All who are not
    signed in share one thread, so that they cannot keep a member from stepping up.
    """
    state, runtime = ctx.request_state, ctx.runtime
    party = state.counted_for or ANONYMOUS
    # Keyboards differ in how they compose one accented letter.
    text = unicodedata.normalize("NFKC", password)
    async with runtime.lock(f"passwords/{party}/{network_of(state.credentials.address)}"):
        if _waiting[party] >= _MOST_WAITING:
            raise ApiError("OVERLOADED")
        _waiting[party] += 1
        try:
            async with runtime.lock(f"passwords/{party}"):
                salt = hmac.digest(await _seed(runtime.database), email.encode(), "sha256")[:16]
                return await asyncio.wrap_future(_pool.submit(_HASHER.hash, text, salt=salt))
        finally:
            _waiting[party] -= 1
            if not _waiting[party]:
                del _waiting[party]


async def _seed(database: Database) -> bytes:
    """Return the database's random seed for salts, which keeps them from being known in advance."""
    where = {"_id": "password_salts"}
    while (found := await database["meta"].find_one(where)) is None:
        seed = {"seed": secrets.token_bytes(32)}
        await database["meta"].update_one(where, {"$setOnInsert": seed}, upsert=True)
    return bytes(found["seed"])
