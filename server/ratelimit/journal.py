"""Where a lone server saves its in-memory counters: one write a second, however many keys were used."""

from collections.abc import Mapping

import orjson

from server.ratelimit.storage import Ledger
from server.store.database import Database

# Encoding this much holds up calls for a few milliseconds.
_ENTRY_BYTES = 512 * 1024


class CounterJournal:
    def __init__(self, database: Database) -> None:
        self._entries = database["counter_journal"]
        self._next = 0

    async def read(self) -> dict[str, Ledger]:
        ledgers: dict[str, Ledger] = {}
        async for entry in self._entries.find().sort("_id"):
            ledgers.update(orjson.loads(line) for line in entry["ledgers"].splitlines())
            self._next = entry["_id"] + 1
        return ledgers

    async def append(self, ledgers: Mapping[str, Ledger]) -> None:
        """Write `ledgers`, which calls may go on changing meanwhile."""
        lines = bytearray()
        for item in zip(list(ledgers), list(ledgers.values()), strict=True):
            if len(lines) > _ENTRY_BYTES:
                await self._insert(lines)
                lines.clear()
            lines += orjson.dumps(item, option=orjson.OPT_APPEND_NEWLINE)
        await self._insert(lines)

    async def _insert(self, lines: bytearray) -> None:
        number, self._next = self._next, self._next + 1
        await self._entries.insert_one({"_id": number, "ledgers": bytes(lines)})

    async def rewrite(self, ledgers: Mapping[str, Ledger]) -> None:
        """Replace the journal with `ledgers`. A crash half-way loses nothing."""
        first = self._next
        await self.append(ledgers)
        await self._entries.delete_many({"_id": {"$lt": first}})

    async def clear(self) -> None:
        await self._entries.delete_many({})
