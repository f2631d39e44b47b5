"""Keeping one instance of an app's model outside a collection, with all that the codec promises of a record.

JSON would not do: it masks secrets, drops excluded fields, and runs each validator a second time.
"""

from collections.abc import Mapping
from typing import Any

import bson
from bson import CodecOptions
from pydantic import BaseModel, create_model

from server.records.codec import RecordCodec
from server.store.database import Document

_ID = "packed"
_OPTIONS: CodecOptions[Document] = CodecOptions(tz_aware=True)


class Packer:
    def __init__(self, model: type[BaseModel]) -> None:
        """Raise ValueError if the model has a field of which no value could be stored."""
        record = create_model(model.__name__, id=(str, ...), params=(model, ...))
        RecordCodec.check_model(record)
        self._codec: RecordCodec[Any] = RecordCodec(record)

    def pack(self, value: BaseModel | Mapping[str, Any]) -> bytes:
        return bson.encode(self._codec.data_of(_ID, {"params": value}))

    def unpack(self, packed: bytes) -> BaseModel:
        value: BaseModel = self._codec.read_in_call({"_id": _ID, "data": packed_data(packed)}).params
        return value


def packed_data(packed: bytes) -> Document:
    """Return a packed value as the `data` of a record, whose one field is `params`."""
    return bson.decode(packed, _OPTIONS)
