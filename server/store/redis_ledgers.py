"""Shared ledgers in Redis."""

import contextlib
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial

from server.store.ledgers import Conflicts, StoredLedger, Swap
from server.store.redis_connection import RedisConnection, open_redis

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
    def __init__(self, redis: RedisConnection) -> None:
        self._swap = partial(redis.run, _SWAP)
        self.check = redis.check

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
    async with open_redis(url) as redis:
        yield RedisLedgers(redis)
