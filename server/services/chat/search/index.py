"""One persona's index in this process's memory, and how it follows the stored passages.

The index is a row of blocks, each for a range of source ids. A change rebuilds only the block that it
falls in. Nothing of the index is stored, so the way that text is analysed can change with no migration.
"""

import asyncio
from bisect import bisect_left
from collections.abc import AsyncGenerator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from dataclasses import dataclass

from server.services.chat.search.postings import Postings
from server.services.chat.search.ranking import searchable_passage
from server.store.database import Document
from server.store.tenant import TenantCollection

BLOCK_PASSAGES = 192
"""A block ends with the source that brings it to so many passages."""

_BYTES_OF_AN_ID = 90
_BYTES_OF_A_BLOCK = 2000
# An organization builds one block at a time, so they are served round-robin.
_builder = ThreadPoolExecutor(1, thread_name_prefix="search-index")


class Block:
    def __init__(self, passages: list[Document]) -> None:
        passages.sort(key=lambda passage: passage["_id"])
        self.passage_ids: list[str] = [passage["_id"] for passage in passages]
        self.last_source_id: str = passages[-1]["source_id"]
        self.postings = Postings([searchable_passage(passage) for passage in passages])
        self.size = self.postings.size + _BYTES_OF_AN_ID * len(passages) + _BYTES_OF_A_BLOCK


@dataclass(frozen=True)
class Index:
    revision: int
    """The persona's `sources_revision`, as it was before any of the passages were read."""
    blocks: Sequence[Block] = ()
    is_full: bool = False
    """Whether there are later sources, for which it has no room."""

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def last_source_id(self) -> str:
        return self.blocks[-1].last_source_id if self.blocks else ""

    async def renewed(
        self, changed: Sequence[str], passages: TenantCollection
    ) -> AsyncGenerator[tuple[Block, bool], None]:
        """The blocks as they are after changes to some sources, each with whether it had to be built."""
        ends = [block.last_source_id for block in self.blocks]
        # The position after the last block stands for the sources that are newer than the index.
        stale = {bisect_left(ends, source_id) for source_id in changed} | {len(ends)}
        # A small block joins the next, or sources that are added one by one would get a block each.
        stale |= {at - 1 for at in stale if at and len(self.blocks[at - 1].passage_ids) < BLOCK_PASSAGES}
        after = ""
        for at, last in enumerate([*ends, None]):
            if at not in stale:
                yield self.blocks[at], False
            elif at + 1 in stale:
                continue
            else:
                async with aclosing(read_blocks(passages, after, last)) as blocks:
                    async for block in blocks:
                        yield block, True
            after = last or after


async def read_blocks(
    passages: TenantCollection, after: str, last: str | None = None
) -> AsyncGenerator[Block, None]:
    """Index the passages of the sources in a range of ids, one block at a time."""
    where = {"source_id": {"$gt": after} | ({"$lte": last} if last else {})}
    unused = ["organization_id", "environment", "persona_id"]
    waiting: list[Document] = []
    async with aclosing(passages.slices(where, sort=[("source_id", 1)], without=unused)) as slices:
        async for found, _ in slices:
            for passage in found:
                if len(waiting) >= BLOCK_PASSAGES and passage["source_id"] != waiting[-1]["source_id"]:
                    yield await _build(waiting)
                    waiting = []
                waiting.append(passage)
    if waiting:
        yield await _build(waiting)


async def _build(passages: list[Document]) -> Block:
    return await asyncio.get_running_loop().run_in_executor(_builder, Block, passages)
