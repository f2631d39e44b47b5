"""Where a lone server saves its in-memory counters: one write a second, however many keys were used."""

from collections.abc import Mapping

import orjson

from server.ratelimit.storage import Ledger
from server.store.database import Database

_ENTRY_BYTES = 4 * 1024 * 1024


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
        chunks = [bytearray()]
        for item in ledgers.items():
            if len(chunks[-1]) > _ENTRY_BYTES:
                chunks.append(bytearray())
            chunks[-1] += orjson.dumps(item, option=orjson.OPT_APPEND_NEWLINE)
        first, self._next = self._next, self._next + len(chunks)
        await self._entries.insert_many(
            {"_id": number, "ledgers": bytes(chunk)} for number, chunk in enumerate(chunks, first)
        )

    async def rewrite(self, ledgers: Mapping[str, Ledger]) -> None:
        """Replace the journal with `ledgers`. A crash half-way loses nothing."""
        first = self._next
        await self.append(ledgers)
        await self._entries.delete_many({"_id": {"$lt": first}})

    async def clear(self) -> None:
        await self._entries.delete_many({})
