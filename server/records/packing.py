"""Keeping one instance of an app's model outside a collection, with all that the codec promises of a record.

JSON would not do: it masks secrets, drops excluded fields, and runs each validator a second time.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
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
        self._model = model
        self._codec: RecordCodec[Any] = RecordCodec(record)

    async def pack(self, value: BaseModel | Mapping[str, Any], slots: TenantSlots) -> bytes:
        def write() -> bytes:
            unset = list(_unset_in(value, []))
            if isinstance(value, Mapping):
                unset.append([[], [name for name in self._model.model_fields if name not in value]])
            return bson.encode({"data": self._codec.data_of(_ID, {"params": value}), "unset": unset})

        return await _in_thread(write, slots)

    async def unpack(self, packed: bytes, slots: TenantSlots) -> BaseModel:
        def read() -> BaseModel:
            stored = bson.decode(packed, _OPTIONS)
            value: BaseModel = self._codec.read({"_id": _ID, "data": stored["data"]}).params
            for path, names in stored["unset"]:
                # The model may have changed since.
                with contextlib.suppress(LookupError, AttributeError, TypeError):
                    reduce(_part_of, path, value).model_fields_set.difference_update(names)
            return value

        return read() if len(packed) < _QUICK_BYTES else await _in_thread(read, slots)


def _unset_in(value: Any, path: list[str | int]) -> Iterator[list[Any]]:
    """Yield the path of each model that was not given all of its fields, with those. An update skips them."""
    parts: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, BaseModel):
        if unset := vars(value).keys() - value.model_fields_set:
            yield [path, sorted(unset)]
        parts = vars(value).items()
    elif isinstance(value, dict | list | tuple):
        parts = value.items() if isinstance(value, dict) else enumerate(value)
    for step, part in parts:
        if type(step) in (str, int) and isinstance(part, BaseModel | dict | list | tuple):
            yield from _unset_in(part, [*path, step])


def _part_of(value: Any, step: Any) -> Any:
    return (vars(value) if isinstance(value, BaseModel) else value)[step]


async def _in_thread(work: Callable[[], T], slots: TenantSlots) -> T:
    """A megabyte of small values takes the codec most of a second, which other tenants must not wait for."""
    async with slots.packing:
        return await in_driver_thread(work)


def packed_data(packed: bytes) -> Document:
    """Return a packed value as the `data` of a record, whose one field is `params`."""
    data: Document = bson.decode(packed, _OPTIONS)["data"]
    return data
