"""Batched reads by id."""

import asyncio
from dataclasses import dataclass

import bson
from bson.errors import BSONError
from pymongo.errors import OperationFailure

from server.store.batching.common import OVERLAP_SECONDS, Bounds, Wanted, within
from server.store.database import Collection, Document, in_driver_thread
from server.tasks import Coalescer

_BATCH_SIZE = 64
_BATCH_MILLISECONDS = 100
_LARGEST_DOCUMENT_BYTES = 32 * 1024
_EXCLUDED_SECONDS = 5

_IS_LARGE = {"$gt": [{"$bsonSize": "$$ROOT"}, _LARGEST_DOCUMENT_BYTES]}
_ONLY_ID_IF_LARGE = {"document": {"$cond": [_IS_LARGE, {"_id": "$_id"}, "$$ROOT"]}}


@dataclass(eq=False, slots=True)
class _Get:
    wanted: Wanted


class GetBatcher:
    """Reads many callers' documents by id, in one query that has a branch for each caller's bounds.

    A read's cost is not known until it is made. So a tenant that asked for a large document is excluded from
    batches for a while, as is every tenant in a batch that MongoDB gave up.
    """

    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._excluded: set[Bounds] = set()
        self._batches = Coalescer(self._read, batch=_BATCH_SIZE, overlap_after=OVERLAP_SECONDS, backlog=None)

    async def get(self, wanted: Wanted, organization_id: str) -> list[Document] | None:
        """Return a list of one document or none, which the caller may modify. None means: read unbatched."""
        if not wanted.is_plain() or wanted.bounds in self._excluded:
            return None
        return await self._batches.get(_Get(wanted), organization_id)

    async def _read(self, gets: list[_Get]) -> dict[_Get, list[Document]]:
        gets = [each for each in gets if each.wanted.bounds not in self._excluded]
        by_id: dict[str, list[_Get]] = {}
        for each in gets:
            by_id.setdefault(each.wanted.id, []).append(each)
        if not gets or (found := await self._query([*by_id], {each.wanted.bounds for each in gets})) is None:
            return {}
        answers: dict[_Get, list[Document]] = {each: [] for each in gets}
        for document in found:
            asking = by_id[document["_id"]]
            for each, copy in zip(asking, self._copies(document, len(asking)), strict=True):
                if len(copy) == 1:
                    self._exclude(each.wanted.bounds)
                    del answers[each]
                elif each.wanted.admits(copy):
                    answers[each].append(copy)
        return answers

    async def _query(self, ids: list[str], tenants: set[Bounds]) -> list[Document] | None:
        # With its own ids in each branch, MongoDB would take three times as long to plan it.
        where = {"_id": {"$in": ids}, "$or": [*map(within, tenants)]}
        # A lone read feels each step: a pipeline takes longer to plan, and motor's cursor to hand over.
        cursor = self._collection.delegate.find(
            where, _ONLY_ID_IF_LARGE, max_time_ms=_BATCH_MILLISECONDS, hint="_id_"
        )
        try:
            return [each["document"] for each in await in_driver_thread(cursor.to_list)]
        except (OperationFailure, BSONError):
            for bounds in tenants:
                self._exclude(bounds)
            return None

    def _exclude(self, bounds: Bounds) -> None:
        if bounds not in self._excluded:
            self._excluded.add(bounds)
            # The timer refers to this batcher, and so keeps it from being collected meanwhile.
            asyncio.get_running_loop().call_later(_EXCLUDED_SECONDS, lambda: self._excluded.remove(bounds))

    def _copies(self, document: Document, count: int) -> list[Document]:
        """Return `document`, and as many copies as make `count`. BSON is much quicker at it than deepcopy."""
        if count == 1:
            return [document]
        encoded = bson.encode(document) * (count - 1)
        return [document, *bson.decode_all(encoded, self._collection.codec_options)]
