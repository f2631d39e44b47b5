"""A collection that cannot be asked about another tenant."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymongo import ReturnDocument

from schemas.base import PageRequest
from server.store.database import Collection, Document, Session

Filter = Mapping[str, Any]


class TenantCollection:
    """Adds `tenant` to every filter and to every new document. `visible` narrows the filters further."""

    def __init__(
        self,
        collection: Collection,
        tenant: Filter,
        *,
        visible: Filter | None = None,
        session: Session | None = None,
    ) -> None:
        self._collection = collection
        self._tenant = tenant
        self._bounds = [tenant, visible] if visible else [tenant]
        self._session = session

    def _within(self, where: Filter | None) -> Document:
        return {"$and": [*self._bounds, where] if where else self._bounds}

    async def get(self, document_id: str) -> Document | None:
        return await self._collection.find_one(self._within({"_id": document_id}), session=self._session)

    async def find(
        self,
        where: Filter | None = None,
        *,
        limit: int | None = None,
        newest_first: bool = False,
        without: Sequence[str] = (),
    ) -> list[Document]:
        fields = dict.fromkeys(without, False) or None
        cursor = self._collection.find(self._within(where), fields, session=self._session, limit=limit or 0)
        return await cursor.sort("_id", -1 if newest_first else 1).to_list(None)

    async def page(
        self,
        request: PageRequest,
        where: Filter | None = None,
        *,
        newest_first: bool = False,
        without: Sequence[str] = (),
    ) -> tuple[list[Document], str | None]:
        """One page of documents, and the cursor of the next."""
        if request.cursor:
            where = {"$and": [where or {}, {"_id": {"$lt" if newest_first else "$gt": request.cursor}}]}
        found = await self.find(where, limit=request.limit + 1, newest_first=newest_first, without=without)
        shown = found[: request.limit]
        return shown, shown[-1]["_id"] if len(found) > request.limit else None

    async def count(self, where: Filter | None = None) -> int:
        return await self._collection.count_documents(self._within(where), session=self._session)

    async def aggregate(self, where: Filter, stages: Sequence[Filter]) -> list[Document]:
        pipeline = [{"$match": self._within(where)}, *stages]
        return await self._collection.aggregate(pipeline, session=self._session).to_list(None)

    async def insert(self, *documents: Document) -> None:
        stamped = [{**document, **self._tenant} for document in documents]
        await self._collection.insert_many(stamped, session=self._session)

    async def set(self, document_id: str, fields: Filter) -> Document | None:
        """Set fields, and return the document as it now is, or None if there is none."""
        changes = {name: value for name, value in fields.items() if name != "_id"}
        return await self.update({"_id": document_id}, {"$set": {**changes, **self._tenant}})

    async def update(self, where: Filter, operators: Filter) -> Document | None:
        updated: Document | None = await self._collection.find_one_and_update(
            self._within(where), operators, return_document=ReturnDocument.AFTER, session=self._session
        )
        return updated

    async def update_all(self, where: Filter, operators: Filter) -> None:
        await self._collection.update_many(self._within(where), operators, session=self._session)

    async def upsert(self, where: Filter, operators: Filter) -> Document:
        """`update`, on a new document with the fields of `where` if there is none."""
        updated: Document = await self._collection.find_one_and_update(
            self._within(where),
            operators,
            upsert=True,
            return_document=ReturnDocument.AFTER,
            session=self._session,
        )
        return updated

    async def take(self, document_id: str) -> Document | None:
        """Delete a document, and return what it was."""
        taken: Document | None = await self._collection.find_one_and_delete(
            self._within({"_id": document_id}), session=self._session
        )
        return taken

    async def delete(self, where: Filter) -> int:
        return (await self._collection.delete_many(self._within(where), session=self._session)).deleted_count


def with_id(document: Document) -> Document:
    """A stored document, ready for an output model."""
    return {**document, "id": document["_id"]}
