"""Shared ledgers in Redis."""

import contextlib
import time
from collections.abc import AsyncIterator, Sequence

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from server.settings import SetupError
from server.store.ledgers import Conflicts, StoredLedger, Swap

# Each ledger has a key and one argument, "expected claim others milliseconds ledger". A root is followed
# by its others. The result lists, for each swap that conflicted, the position and content of its ledgers.
_SWAP = """
local version, conflicts, first = ARGV[1], {}, 1
local function parse(i)
  return string.match(ARGV[i + 1], '^(%S*) (%d) (%d+) (%d+) (.*)$')
end
while first <= #KEYS do
  local root_expected, claim, others = parse(first)
  local last, fits = first + others, true
  for i = first, last do
    local expected, _, _, _, ledger = parse(i)
    local stored = redis.call('HGET', KEYS[i], 'version')
    fits = fits and ((stored or '') == expected or (not stored and ledger ~= ''))
  end
  if fits then
    for i = first, last do
      local _, _, _, keep, ledger = parse(i)
      if ledger ~= '' then
        redis.call('HSET', KEYS[i], 'version', version, 'ledger', ledger)
        redis.call('PEXPIRE', KEYS[i], keep)
      end
    end
  else
    local root = redis.call('HGET', KEYS[first], 'version')
    local lost = root and root ~= root_expected and root ~= version
    if claim == '1' and lost and string.sub(root, 1, 1) ~= '!' then
      redis.call('HSET', KEYS[first], 'version', '!' .. version)
    end
    local found = {}
    for i = first, last do
      local stored = redis.call('HMGET', KEYS[i], 'version', 'ledger')
      found[#found + 1] = {i, stored[1] or '', stored[2] or '{}'}
    end
    conflicts[#conflicts + 1] = found
  end
  first = last + 1
end
return conflicts
"""
_MARGIN_SECONDS = 60


class RedisLedgers:
    def __init__(self, client: Redis) -> None:
        self._swap = client.register_script(_SWAP)

    async def swap(self, swaps: Sequence[Swap], version: str) -> Conflicts:
        now = time.time()
        ledgers = [each for swap in swaps for each in (swap, *swap.others)]
        arguments = [
            b"%b %d %d %d %b"
            % (
                each.expected.encode(),
                each.claim,
                len(each.others),
                (max(each.lapses_at - now, 0) + _MARGIN_SECONDS) * 1000,
                each.ledger or b"",
            )
            for each in ledgers
        ]
        keys = [f"tenantrpc:{each.ledger_id}" for each in ledgers]
        conflicts: Conflicts = {}
        for found in await self._swap(keys, [version, *arguments]):
            stored = {
                ledgers[at - 1].ledger_id: StoredLedger(seen.decode(), text) for at, seen, text in found
            }
            root = next(iter(stored))
            # After a lost reply the client sends the script again, which then meets its own write.
            if stored[root].version != version:
                conflicts[root] = stored
        return conflicts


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
