"""The connection to Redis: it runs scripts, leaves a replica, and checks that it can write."""

import asyncio
import contextlib
import hashlib
import logging
from collections.abc import AsyncIterator, Sequence
from typing import Any

from redis.asyncio import Redis
from redis.exceptions import NoScriptError, RedisError, ResponseError

from schemas.errors import ApiError
from server.observability.log_throttle import LogThrottle
from server.settings import SetupError
from server.store.connect.redis_faults import explain, is_replica
from server.store.connect.redis_url import new_client
from server.tasks import Coalescer

log = logging.getLogger(__name__)

# The commands that ledgers need, so that a missing right shows too.
_PROBE = """
for _, key in ipairs(KEYS) do
  redis.call('HSET', key, 'probe', '1')
  redis.call('PEXPIRE', key, 60000)
  redis.call('HGET', key, 'probe')
  redis.call('HMGET', key, 'probe')
end
"""
# These lie in different slots, so every node of a Redis Cluster refuses the script.
_PROBE_KEYS = ("tenantrpc:probe/a", "tenantrpc:probe/b")
_CHECK_SECONDS = 1.5


class RedisConnection:
    def __init__(self, client: Redis) -> None:
        self._client = client
        self._reports = LogThrottle(seconds=60)
        # Anyone may ask for readiness, so checks that wait together share one write.
        self._checks: Coalescer[None, str] = Coalescer(self._find_fault, batch=1)

    async def run(
        self, script: str, keys: Sequence[bytes | str], arguments: Sequence[bytes | str | int]
    ) -> Any:
        """Run a Lua script and return its reply. After a lost reply it runs again, so it must allow that."""
        try:
            return await _run_on_primary(self._client, script, keys, arguments)
        except (RedisError, OSError) as error:
            self._note_fault(error)
            raise

    async def check(self) -> None:
        """Return if Redis takes a write now, or refuse with a 503 that names the cause."""
        if cause := await self._checks.get(None):
            raise ApiError("STORE_UNAVAILABLE", cause)

    async def _find_fault(self, _: list[None]) -> dict[None, str]:
        try:
            async with asyncio.timeout(_CHECK_SECONDS):
                await _run_on_primary(self._client, _PROBE, _PROBE_KEYS, ())
        except (RedisError, OSError) as error:
            return {None: self._note_fault(error)}
        if self._reports.last_cause:
            log.warning("Redis takes writes again")
        self._reports.last_cause = None
        return {}

    def _note_fault(self, error: Exception) -> str:
        """Return the cause, and log it unless it was logged just now."""
        cause = explain(error)
        if self._reports.allows(cause):
            log.error("%s", cause)
        return cause


@contextlib.asynccontextmanager
async def open_redis(url: str) -> AsyncIterator[RedisConnection]:
    """Connect, and check that this Redis can serve."""
    async with new_client(url) as client:
        try:
            await _run_on_primary(client, _PROBE, _PROBE_KEYS, ())
        except Exception as error:  # The driver meets some options of the URL only now, and fails anyhow.
            raise SetupError(explain(error)) from None
        yield RedisConnection(client)


async def _run_on_primary(
    client: Redis, script: str, keys: Sequence[bytes | str], arguments: Sequence[bytes | str | int]
) -> Any:
    """Run a script, on a new connection if the present one leads to a replica.

    A failover moves the URL's address to the new primary, but leaves open connections with the old one.
    """
    try:
        return await _evaluate(client, script, keys, arguments)
    except ResponseError as error:
        if not is_replica(error):
            raise
    await client.connection_pool.disconnect(inuse_connections=False)
    return await _evaluate(client, script, keys, arguments)


async def _evaluate(
    client: Redis, script: str, keys: Sequence[bytes | str], arguments: Sequence[bytes | str | int]
) -> Any:
    digest = hashlib.sha1(script.encode(), usedforsecurity=False).hexdigest()
    with contextlib.suppress(NoScriptError):
        return await client.evalsha(digest, len(keys), *keys, *arguments)
    await client.script_load(script)
    return await client.evalsha(digest, len(keys), *keys, *arguments)
