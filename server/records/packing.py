"""Keeping one instance of an app's model outside a collection, with all that the codec promises of a record.

JSON would not do: it masks secrets, drops excluded fields, and runs each validator a second time.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import bson
from bson import CodecOptions
from pydantic import BaseModel, create_model

from server.fairness.slots import TenantSlots
from server.records.codec import RecordCodec
from server.store.database import Document, in_driver_thread

T = TypeVar("T")

_ID = "packed"
_QUICK_BYTES = 16 * 1024
_OPTIONS: CodecOptions[Document] = CodecOptions(tz_aware=True)


class Packer:
    def __init__(self, model: type[BaseModel]) -> None:
        """Raise ValueError if the model has a field of which no value could be stored."""
        record = create_model(model.__name__, id=(str, ...), params=(model, ...))
        RecordCodec.check_model(record)
        self._codec: RecordCodec[Any] = RecordCodec(record)

    async def pack(self, value: BaseModel | Mapping[str, Any], slots: TenantSlots) -> bytes:
        return await _in_thread(lambda: bson.encode(self._codec.data_of(_ID, {"params": value})), slots)

    async def unpack(self, packed: bytes, slots: TenantSlots) -> BaseModel:
        def read() -> BaseModel:
            value: BaseModel = self._codec.read({"_id": _ID, "data": packed_data(packed)}).params
            return value

        return read() if len(packed) < _QUICK_BYTES else await _in_thread(read, slots)


async def _in_thread(work: Callable[[], T], slots: TenantSlots) -> T:
    """A megabyte of small values takes the codec most of a second, which other tenants must not wait for."""
    async with slots.packing:
        return await in_driver_thread(work)


def packed_data(packed: bytes) -> Document:
    """Return a packed value as the `data` of a record, whose one field is `params`."""
    return bson.decode(packed, _OPTIONS)
