"""Shared ledgers in Redis."""

import contextlib
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial

from server.ratelimit.backends.base import Conflicts, StoredLedger, Swap
from server.store.connect.redis_connection import RedisConnection, open_redis

# Each ledger has a key, and a line of the second argument: "expected priority others milliseconds ledger".
# A root is followed by its others. The result lists, for each swap that conflicted, the position and content
# of its ledgers.
_SWAP = """
local version, conflicts, first = ARGV[1], {}, 1
local next_line = string.gmatch(ARGV[2], '(%S*) (%d) (%d+) (%d+) ([^\\n]*)\\n')
local keeps, ledgers = {}, {}
while first <= #KEYS do
  local last, fits, root_expected, root_asks_priority, i = first, true, nil, nil, first
  while i <= last do
    local expected, asks_priority, others, keep, ledger = next_line()
    if i == first then
      last, root_expected, root_asks_priority = first + others, expected, asks_priority
    end
    keeps[i], ledgers[i] = keep, ledger
    local stored = redis.call('HGET', KEYS[i], 'version')
    fits = fits and ((stored or '') == expected or (not stored and ledger ~= ''))
    i = i + 1
  end
  if fits then
    for i = first, last do
      if ledgers[i] ~= '' then
        redis.call('HSET', KEYS[i], 'version', version, 'ledger', ledgers[i])
        redis.call('PEXPIRE', KEYS[i], keeps[i])
      end
    end
  else
    local root = redis.call('HGET', KEYS[first], 'version')
    local lost = root and root ~= root_expected and root ~= version
    if root_asks_priority == '1' and lost and string.sub(root, 1, 1) ~= '!' then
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
    def __init__(self, redis: RedisConnection, namespace: str) -> None:
        self._prefix = f"tenantrpc:{namespace}".encode()
        self._swap = partial(redis.run, _SWAP)
        self.check = redis.check

    async def swap(self, swaps: Sequence[Swap], version: str) -> Conflicts:
        since = time.time() - _MARGIN_SECONDS
        ledgers = [each for swap in swaps for each in (swap, *swap.others)]
        # One argument for all: the client takes longer to encode an argument than Redis to swap a ledger.
        lines = [
            b"%b %d %d %d %b\n"
            % (
                expected.encode(),
                asks_priority,
                len(others),
                (expires_at - since) * 1000 if text else 0,
                text or b"",
            )
            for _, expected, text, expires_at, asks_priority, others, _ in ledgers
        ]
        keys = [self._prefix + each.ledger_id.encode() for each in ledgers]
        conflicts: Conflicts = {}
        for found in await self._swap(keys, [version, b"".join(lines)]):
            stored = {
                ledgers[at - 1].ledger_id: StoredLedger(seen.decode(), text) for at, seen, text in found
            }
            root = next(iter(stored))
            # After a lost reply the client sends the script again, which then meets its own write.
            if stored[root].version != version:
                conflicts[root] = stored
        return conflicts


@contextlib.asynccontextmanager
async def connect_redis(url: str, namespace: str) -> AsyncIterator[RedisLedgers]:
    async with open_redis(url) as redis:
        yield RedisLedgers(redis, namespace)
