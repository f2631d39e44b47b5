"""Rows to import, and imports that stand still half-way."""

import asyncio
import secrets

from server.audit import AUDIT
from server.auth.hashing import sha256_hex
from server.auth.records import KEYS
from server.services.keys.staging import IMPORTS, STAGED_KEYS


def rows(count, **settings):
    """The secrets of `count` keys, and the rows that import them."""
    texts = [secrets.token_hex(8) for _ in range(count)]
    return texts, [{"name": "old", "hash": sha256_hex(text), **settings} for text in texts]


async def stored(database, admin):
    """How many keys are imported, and how many events say so. It does not wait as a list would."""
    own = {"organization_id": admin.org}
    keys = await database[KEYS].count_documents(own | {"name": "old"})
    return keys, await database[AUDIT].count_documents(own | {"action": "key.imported"})


async def left_over(database, admin):
    own = {"organization_id": admin.org}
    return sum([await database[name].count_documents(own) for name in (IMPORTS, STAGED_KEYS)])


class Pause:
    def __init__(self):
        self.reached, self.over = asyncio.Event(), asyncio.Event()

    async def wait(self):
        self.reached.set()
        await self.over.wait()

    async def start(self, call):
        """Run an import up to the pause."""
        running = asyncio.ensure_future(call)
        reaching = asyncio.ensure_future(self.reached.wait())
        await asyncio.wait([running, reaching], return_when=asyncio.FIRST_COMPLETED)
        assert not running.done(), running.result()
        return running
