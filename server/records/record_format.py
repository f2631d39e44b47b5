"""Between a stored record of any age and today's model of its collection."""

import contextlib
import logging
from collections.abc import Collection as Names
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Generic, TypeVar

from pydantic import BaseModel

from schemas.errors import ApiError
from server.observability.log_throttle import LogThrottle
from server.records.change_feed import as_silent
from server.records.codec import RecordCodec, stored_name
from server.records.declarations import VERSION, Collection
from server.store.database import Document

log = logging.getLogger(__name__)

M = TypeVar("M", bound=BaseModel)
Fields = BaseModel | Mapping[Any, Any]

_newer_reports = LogThrottle(seconds=60)


class UpgradeFailed(ValueError):
    """The message names the record and the function, and holds no value."""


class RecordFormat(Generic[M]):
    """The codec, and the collection's upgrades. A record's *version* is how many of those it has had."""

    def __init__(self, model: type[M], declared: Collection[Any] | None) -> None:
        self.model = model
        self.codec = RecordCodec(model, refreshes=declared is None, warns=True)
        self._is_declared_model = declared is not None and declared.model is model
        self._upgrades = declared.upgrades if declared else ()
        self._stamp = {VERSION: len(self._upgrades)} if self._upgrades else {}

    @property
    def older(self) -> Document | None:
        """A filter for the records that still lack an upgrade, if there can be any."""
        return {VERSION: {"$in": [None, *range(1, len(self._upgrades))]}} if self._upgrades else None

    def has_our_version(self, document: Document) -> bool:
        return bool(document.get(VERSION, 0) == len(self._upgrades))

    def new(self, record_id: str, fields: Fields) -> Document:
        self.codec.check_fields(fields)
        return {"_id": record_id, "data": self.codec.data_of(record_id, fields), **self._stamp}

    def read(self, document: Document) -> M:
        return self.codec.read_in_call(self.upgraded(document))

    def changed(self, document: Document, changes: Fields) -> Document:
        """Return a record's next revision, in today's version. Fields that the model lacks are kept."""
        document = self.upgraded(document)
        return _revised(document, self.codec.changed(document, changes))

    def rewritten(self, document: Document) -> Document:
        """Return a next revision that stores the record as it reads, and that watchers do not hear of."""
        document = self.upgraded(document)
        return as_silent(_revised(document, self.codec.as_read(document)))

    def with_generated(self, document: Document) -> Document | None:
        """Return a silent next revision that has what a `default_factory` gives, or None for no change."""
        upgraded, data = self.upgraded(document), document["data"]
        generated = self.codec.generated(upgraded)
        kept = {key: each for key, each in generated.items() if data.get(key) == upgraded["data"].get(key)}
        # A field that an upgrade changes has no place in the older version, so the job's work is done now.
        if len(kept) < len(generated) and self._is_declared_model:
            return self.rewritten(document)
        return as_silent(_revised(document, kept)) if kept else None

    def lacks_generated(self, document: Document, among: Names[str] | None = None) -> bool:
        """Whether a read would make up a value with a `default_factory`, and the next read another."""
        if self.codec.has_factories:
            with contextlib.suppress(UpgradeFailed):
                return self.codec.lacks_generated(self.upgraded(document), among)
        return False

    def as_read(self, document: Document, names: Names[str]) -> Document:
        """Return some fields as they would be stored today, or as they are if the record cannot be read."""
        with contextlib.suppress(ValueError):
            record = self.codec.read(self.upgraded(document))
            held = vars(record) | (record.__pydantic_extra__ or {})
            data = {stored_name(each): self.codec.filter_value([each], held.get(each)) for each in names}
            return {"_id": document["_id"], "data": data}
        return document

    def upgraded(self, document: Document) -> Document:
        if (version := document.get(VERSION, 0)) == len(self._upgrades):
            return document
        if version > len(self._upgrades):
            raise self._too_new(document)
        data = document["data"]
        for upgrade in self._upgrades[version:]:
            try:
                data = self.codec.upgraded(data, upgrade)
            except Exception as error:
                name = getattr(upgrade, "__name__", "An upgrade")
                raise UpgradeFailed(
                    f"{name} raised {type(error).__name__} on the record {document['_id']}"
                ) from None
        return {**document, "data": data, **self._stamp}

    def _too_new(self, document: Document) -> ApiError:
        """An older model would read a renamed field as its default, and an update would store that."""
        if _newer_reports.allows():
            log.error(
                "the record %s in %s has had %d upgrades, and this version of the app lists %d",
                *(document["_id"], document.get("collection"), document[VERSION], len(self._upgrades)),
            )
        return ApiError(
            "STORE_UNAVAILABLE", "A newer version of this service stored the record. Try again shortly."
        )


@lru_cache(maxsize=1024)
def format_of(model: type[BaseModel], declared: Collection[Any] | None) -> RecordFormat[Any]:
    """Return a format that all calls share, since it holds no state of a call."""
    return RecordFormat(model, declared)


def _revised(document: Document, fields: Document) -> Document:
    # An earlier release, which may be running too, writes only over the revision that it read.
    return {**document, "data": document["data"] | fields, "revision": document.get("revision", 0) + 1}
