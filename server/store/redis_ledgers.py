"""Shared ledgers in Redis."""

import contextlib
import time
from collections.abc import AsyncIterator, Sequence

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from server.settings import SetupError
from server.store.ledgers import StoredLedger, Swap

# Lua's indexes: each swap has a key, and one argument "expected claim milliseconds ledger".
_SWAP = """
local version, conflicts = ARGV[1], {}
for i, key in ipairs(KEYS) do
  local expected, claim, keep, ledger = string.match(ARGV[i + 1], '^(%S*) (%d) (%d+) (.*)$')
  local stored = redis.call('HGET', key, 'version')
  if ledger ~= '' and (not stored or stored == expected) then
    redis.call('HSET', key, 'version', version, 'ledger', ledger)
    redis.call('PEXPIRE', key, keep)
  elseif (stored or '') ~= expected then
    if stored and claim == '1' and string.sub(stored, 1, 1) ~= '!' then
      stored = '!' .. version
      redis.call('HSET', key, 'version', stored)
    end
    conflicts[#conflicts + 1] = {i, stored or '', redis.call('HGET', key, 'ledger') or '{}'}
  end
end
return conflicts
"""
_MARGIN_SECONDS = 60


class RedisLedgers:
    def __init__(self, client: Redis) -> None:
        self._swap = client.register_script(_SWAP)

    async def swap(self, swaps: Sequence[Swap], version: str) -> dict[str, StoredLedger]:
        now = time.time()
        arguments = [
            b"%b %d %d %b"
            % (
                swap.expected.encode(),
                swap.claim,
                (max(swap.lapses_at - now, 0) + _MARGIN_SECONDS) * 1000,
                swap.ledger or b"",
            )
            for swap in swaps
        ]
        keys = [f"tenantrpc:{swap.ledger_id}" for swap in swaps]
        conflicts = await self._swap(keys, [version, *arguments])
        found = {
            swaps[at - 1].ledger_id: StoredLedger(stored.decode(), ledger) for at, stored, ledger in conflicts
        }
        # After a lost reply the client sends the script again, which then meets its own write.
        return {name: stored for name, stored in found.items() if stored.version != version}


@contextlib.asynccontextmanager
async def connect_redis(url: str) -> AsyncIterator[RedisLedgers]:
    try:
        client = Redis.from_url(url, socket_connect_timeout=3, socket_timeout=3, retry=Retry(NoBackoff(), 1))
    except ValueError:
        raise SetupError("--redis-url is not a usable URL. Write it as redis://HOST:6379/0.") from None
    async with client:
        try:
            await client.script_load(_SWAP)
        except (RedisError, OSError):
            raise SetupError(
                "Cannot use Redis. Check the host, port and password in --redis-url, and that the user may "
                "run scripts."
            ) from None
        yield RedisLedgers(client)
