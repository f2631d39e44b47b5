"""A process's search: the indexes that it keeps, within a bound on their memory, and the way through one.

Each organization builds one index at a time, and each process one of over 16 MB. An index holds no text, so
cited passages are read from the database.
"""

import asyncio
import contextlib
from collections import Counter, OrderedDict
from collections.abc import AsyncGenerator, AsyncIterator
from typing import NamedTuple

from server.fairness.slots import queue_timeout
from server.rpc.context import Context
from server.rpc.runtime import Runtime
from server.services.chat import personas
from server.services.chat.cascade import PASSAGES
from server.services.chat.search.index import Block, Index, read_blocks
from server.services.chat.search.ranking import CANDIDATES, Candidate, Query
from server.store.database import Document
from server.store.tenant import TenantCollection

PROCESS_BYTES = 224 * 1024 * 1024
"""Of all indexes, with those that are being built."""
PERSONA_BYTES = 160 * 1024 * 1024

_LARGE_BYTES = 16 * 1024 * 1024


class _Name(NamedTuple):
    organization_id: str
    environment: str
    persona_id: str


class Searcher:
    def __init__(self) -> None:
        self._indexes: OrderedDict[_Name, Index] = OrderedDict()
        self.bytes_held: Counter[str] = Counter()
        """By organization."""
        self._bytes_being_built = 0
        self._large_build = asyncio.Lock()

    async def search(self, ctx: Context, persona_id: str, message: str, count: int) -> list[Document]:
        """The `count` passages that match `message` best, best first."""
        passages = ctx.tenant_data(PASSAGES, visible={"persona_id": persona_id})
        name = _Name(ctx.organization_id, ctx.environment, persona_id)
        index = await self._current_index(ctx, name, passages)
        if not index.blocks:
            return []
        await ctx.slots.yield_to_others()
        query = Query(message)
        async for block in ctx.slots.paced(index.blocks):
            query.count_in(block.postings)
        best: list[Candidate] = []

        def consider(block: Block) -> None:
            at_least = -best[-1].negative_score if len(best) == CANDIDATES else 0
            best[:] = sorted(best + query.best_in(block.postings, block.passage_ids, at_least))[:CANDIDATES]

        async for block in ctx.slots.paced(index.blocks):
            consider(block)
        if index.is_full:
            async with (
                _indexing(ctx),
                contextlib.aclosing(read_blocks(passages, index.last_source_id)) as rest,
            ):
                async for block in rest:
                    consider(block)

        # The index holds no text, so whatever is cited is in the database at this moment.
        ids = [candidate.passage_id for candidate in best]
        found = await passages.find({"_id": {"$in": ids}}) if ids else []
        if len(found) < len(ids) and await self._kept_if_current(ctx, name, passages) is index:
            # A server of an older release has deleted them, and they would keep others out of the results.
            self._drop(name)
            return await self.search(ctx, persona_id, message, count)
        if not found:
            return []
        await ctx.slots.yield_to_others()
        found.sort(key=lambda passage: ids.index(passage["_id"]))
        return await query.choose(found, count, ctx.slots)

    async def _current_index(self, ctx: Context, name: _Name, passages: TenantCollection) -> Index:
        if index := await self._kept_if_current(ctx, name, passages):
            return index
        # It goes on if the caller leaves, or a client with a short time-out would never get an answer.
        return await asyncio.shield(ctx.runtime.in_background(self._refresh(ctx, name, passages)))

    async def _kept_if_current(self, ctx: Context, name: _Name, passages: TenantCollection) -> Index | None:
        if name not in self._indexes:
            return None
        self._indexes.move_to_end(name)
        index = self._indexes[name]
        changes = await personas.source_changes(ctx, name.persona_id)
        if changes.revision != index.revision:
            return None
        # During an upgrade, a server of an older release adds sources and leaves the revision as it is.
        if not index.is_full and await passages.count({"source_id": {"$gt": index.last_source_id}}):
            return None
        return index

    async def _refresh(self, ctx: Context, name: _Name, passages: TenantCollection) -> Index:
        async with _indexing(ctx):
            if index := await self._kept_if_current(ctx, name, passages):
                return index
            changes = await personas.source_changes(ctx, name.persona_id)
            kept = self._indexes.get(name, Index(changes.revision))
            if (changed := changes.since(kept.revision)) is None:
                self._drop(name)
                kept, changed = Index(changes.revision), []
            index = await self._build(changes.revision, kept.renewed(changed, passages))
            self._keep(name, index)
            return index

    async def _build(self, revision: int, renewed: AsyncGenerator[tuple[Block, bool], None]) -> Index:
        blocks: list[Block] = []
        size = new_bytes = 0
        async with contextlib.aclosing(renewed), contextlib.AsyncExitStack() as stack:
            async for block, is_new in renewed:
                if blocks and size + block.size > PERSONA_BYTES:
                    return Index(revision, blocks, is_full=True)
                blocks.append(block)
                size += block.size
                if not is_new:
                    continue
                self._bytes_being_built += block.size
                stack.callback(self._built, block.size)
                self._make_room()
                if new_bytes <= _LARGE_BYTES < (new_bytes := new_bytes + block.size):
                    await stack.enter_async_context(self._large_build)
        return Index(revision, blocks)

    def _built(self, size: int) -> None:
        self._bytes_being_built -= size

    def _keep(self, name: _Name, index: Index) -> None:
        self._drop(name)
        if index.blocks:
            self._indexes[name] = index
            self.bytes_held[name.organization_id] += index.size
        self._make_room()

    def _make_room(self) -> None:
        """Evict indexes, first from the organization that holds the most memory."""
        while self._indexes and self.bytes_held.total() + self._bytes_being_built > PROCESS_BYTES:
            ((largest, _),) = self.bytes_held.most_common(1)
            self._drop(next(each for each in self._indexes if each.organization_id == largest))

    def _drop(self, name: _Name) -> None:
        if index := self._indexes.pop(name, None):
            self.bytes_held[name.organization_id] -= index.size
            if not self.bytes_held[name.organization_id]:
                del self.bytes_held[name.organization_id]


def searcher_of(runtime: Runtime) -> Searcher:
    if (searcher := runtime.resource(Searcher)) is None:
        runtime.resources.append(searcher := Searcher())
    return searcher


@contextlib.asynccontextmanager
async def _indexing(ctx: Context) -> AsyncIterator[None]:
    """Hold the organization's lock, so that only one of its personas is indexed at a time."""
    lock = ctx.runtime.lock(f"{ctx.organization_id}/indexing")
    async with queue_timeout("searches"):
        await lock.acquire()
    try:
        yield
    finally:
        lock.release()
