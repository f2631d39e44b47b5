"""The rounds of reads: by id, and of a tenant's first few documents."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import bson
from bson.errors import BSONError
from pymongo.errors import OperationFailure

from server.store.batching.common import OVERLAP_SECONDS, Bounds, Wanted, within
from server.store.database import Collection, Document
from server.tasks import Coalescer

_GETS = 64
_LARGEST_DOCUMENT_BYTES = 32 * 1024

_FINDS = 32
_WIDEST_WINDOW = 128
_DOCUMENTS_IN_WINDOWS = 1024
_LARGEST_WINDOW_BYTES = 64 * 1024
_LARGEST_FILTER_BYTES = 1024

_BATCH_MILLISECONDS = 100
_KEPT_OUT_SECONDS = 5

_SIZE = {"$bsonSize": "$$ROOT"}
_ONLY_ID_IF_LARGE = {
    "$replaceWith": {"$cond": [{"$gt": [_SIZE, _LARGEST_DOCUMENT_BYTES]}, {"_id": "$_id"}, "$$ROOT"]}
}
_MEASURE = {"$group": {"_id": None, "count": {"$sum": 1}, "bytes": {"$sum": _SIZE}}}


class _ReadRounds:
    """Its answers are lists of documents that are the asker's own to change, or None for going alone.

    Nobody knows what a read costs before it is made. So a tenant whose read did not suit a round stays out
    for a while, as does everyone in a round that MongoDB gave up.
    """

    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._kept_out: set[Bounds] = set()

    def _keep_out(self, bounds: Bounds) -> None:
        if bounds not in self._kept_out:
            self._kept_out.add(bounds)
            # The timer refers to these rounds, and so keeps them from being forgotten meanwhile.
            asyncio.get_running_loop().call_later(_KEPT_OUT_SECONDS, lambda: self._kept_out.remove(bounds))

    async def _query(
        self, stages: list[Document], askers: Iterable[Bounds], **options: Any
    ) -> list[Document] | None:
        cursor = self._collection.aggregate(stages, maxTimeMS=_BATCH_MILLISECONDS, **options)
        try:
            return await cursor.to_list(None)
        except (OperationFailure, BSONError):
            for bounds in askers:
                self._keep_out(bounds)
            return None

    def _copies(self, document: Document, count: int) -> list[Document]:
        """`document`, and as many copies as make `count`. BSON is much quicker at it than deepcopy."""
        if count == 1:
            return [document]
        return [
            document,
            *bson.decode_all(bson.encode(document) * (count - 1), self._collection.codec_options),
        ]


@dataclass(eq=False, slots=True)
class _Get:
    wanted: Wanted


class GetBatcher(_ReadRounds):
    """Reads by id, in one query that has a branch for each asker's bounds."""

    def __init__(self, collection: Collection) -> None:
        super().__init__(collection)
        self._rounds = Coalescer(self._read, batch=_GETS, overlap_after=OVERLAP_SECONDS, backlog=None)

    async def get(self, wanted: Wanted, organization_id: str) -> list[Document] | None:
        if not wanted.is_plain() or wanted.bounds in self._kept_out:
            return None
        return await self._rounds.get(_Get(wanted), organization_id)

    async def _read(self, gets: list[_Get]) -> dict[_Get, list[Document]]:
        gets = [each for each in gets if each.wanted.bounds not in self._kept_out]
        by_id: dict[str, list[_Get]] = {}
        for each in gets:
            by_id.setdefault(each.wanted.id, []).append(each)
        askers = {each.wanted.bounds for each in gets}
        # With its own ids in each branch, MongoDB would take three times as long to plan it.
        where = {"_id": {"$in": [*by_id]}, "$or": [*map(within, askers)]}
        stages: list[Document] = [{"$match": where}, _ONLY_ID_IF_LARGE]
        if not gets or (found := await self._query(stages, askers, hint="_id_")) is None:
            return {}
        answers: dict[_Get, list[Document]] = {each: [] for each in gets}
        for document in found:
            asking = by_id[document["_id"]]
            for each, own in zip(asking, self._copies(document, len(asking)), strict=True):
                if len(own) == 1:
                    self._keep_out(each.wanted.bounds)
                    del answers[each]
                elif each.wanted.admits(own):
                    answers[each].append(own)
        return answers


class Search(NamedTuple):
    """A tenant's documents that match a filter, in order of id."""

    bounds: Bounds
    encoded_filter: bytes
    limit: int | None
    newest_first: bool

    @property
    def window(self) -> int:
        """How many of the tenant's documents a round looks at. That bounds the work of any filter."""
        if self.limit is None:
            return _WIDEST_WINDOW // 2
        return min(2 * self.limit, _WIDEST_WINDOW) if self.encoded_filter else self.limit

    def stages(self, number: int) -> list[Document]:
        """They give one document: `number`, how many were `seen` in the window, and those `found` there."""
        where = bson.decode(self.encoded_filter) if self.encoded_filter else {}
        is_large = {"$gt": [{"$sum": "$measure.bytes"}, _LARGEST_WINDOW_BYTES]}
        return [
            {"$match": within(self.bounds)},
            {"$sort": {"_id": -1 if self.newest_first else 1}},
            {"$limit": self.window},
            {
                "$facet": {
                    "found": [{"$match": where}, {"$limit": self.limit or self.window}],
                    "measure": [_MEASURE],
                }
            },
            {
                "$replaceWith": {
                    "number": number,
                    "seen": {"$sum": "$measure.count"},
                    "found": {"$cond": [is_large, None, "$found"]},
                }
            },
        ]

    def is_settled_by(self, result: Document) -> bool:
        """Whether nothing past the window could belong to the answer."""
        found = result["found"]
        return found is not None and (len(found) == self.limit or result["seen"] < self.window)


@dataclass(eq=False, slots=True)
class _Find:
    search: Search

    def weight(self) -> int:
        return max(self.search.window, _DOCUMENTS_IN_WINDOWS // _FINDS)


class FindRounds(_ReadRounds):
    """Short lists, in one query that joins a pipeline for each. It needs an index on the bounds and id."""

    def __init__(self, collection: Collection) -> None:
        super().__init__(collection)
        self._rounds = Coalescer(
            self._read,
            batch=_DOCUMENTS_IN_WINDOWS,
            weigh=_Find.weight,
            overlap_after=OVERLAP_SECONDS,
            backlog=None,
        )

    async def find(
        self, bounds: Bounds, where: Document, limit: int | None, newest_first: bool, organization_id: str
    ) -> list[Document] | None:
        is_few = limit is None or (type(limit) is int and limit <= _WIDEST_WINDOW)
        if not is_few or bounds in self._kept_out:
            return None
        try:
            encoded = bson.encode(where) if where else b""
        except Exception:
            return None
        if len(encoded) > _LARGEST_FILTER_BYTES:
            return None
        search = Search(bounds, encoded, limit, bool(newest_first))
        return await self._rounds.get(_Find(search), organization_id)

    async def _read(self, finds: list[_Find]) -> dict[_Find, list[Document]]:
        finds = [each for each in finds if each.search.bounds not in self._kept_out]
        if len(finds) < 2:
            return {}  # Alone, it can use any index.
        by_search: dict[Search, list[_Find]] = {}
        for each in finds:
            by_search.setdefault(each.search, []).append(each)
        searches = [*by_search]
        first, *others = (search.stages(number) for number, search in enumerate(searches))
        joined = [{"$unionWith": {"coll": self._collection.name, "pipeline": each}} for each in others]
        answers = {}
        for result in await self._query([*first, *joined], (each.bounds for each in searches)) or ():
            search = searches[result["number"]]
            if search.is_settled_by(result):
                asking = by_search[search]
                for each, own in zip(asking, self._copies(result, len(asking)), strict=True):
                    answers[each] = own["found"]
            else:
                self._keep_out(search.bounds)
        return answers
