"""Finds the validators that a value of a write has been through already."""

import contextlib
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

from pydantic import BaseModel

from server.records.codec.origins import call_input, original_of, records_read
from server.records.codec.type_tags import same
from server.records.codec.validators import Field, record_model
from server.records.codec.values import fields_of


class Source(NamedTuple):
    """The field of a model that holds a value."""

    holder: BaseModel
    name: str
    is_certain: bool
    """Whether validators have produced it. A default, or a field of a model that the app made, may be raw."""

    @property
    def value(self) -> Any:
        return (fields_of(self.holder) or {})[self.name]


def source_of(name: str, value: Any, field: Field, instance: BaseModel | None) -> Source | None:
    """Where `value` comes from, which is written to `field`. None if it is new."""
    original = None if instance is None else original_of(instance)
    for holder, held in _holders(name, value, field, instance, original):
        return Source(holder, held, is_certain=held in holder.model_fields_set)
    return Source(instance, name, is_certain=False) if instance is not None and original is None else None


def _holders(
    name: str, value: Any, field: Field, instance: BaseModel | None, original: BaseModel | None
) -> Iterator[tuple[BaseModel, str]]:
    params = call_input()
    for holder in (original, params):
        if holder is not None and (_holds(holder, name, value) or _dumps(holder, name, value, field)):
            yield holder, name
    if params is not None and not isinstance(value, int | None):
        # Under another name, an equal scalar may be chance, so only the same object counts. Small integers
        # are always the same object, so they never count.
        is_scalar = isinstance(value, str | bytes | float | Decimal)
        for other, held in (fields_of(params) or {}).items():
            if held is value or (not is_scalar and same(held, value)):
                yield params, other
    if instance is not None and field.has_validators:
        yield from ((record, name) for record in records_read() if _holds(record, name, value))


def _holds(holder: BaseModel, name: str, value: Any) -> bool:
    fields = fields_of(holder) or {}
    return name in fields and same(fields[name], value)


def _dumps(holder: BaseModel, name: str, value: Any, field: Field) -> bool:
    """Whether `value` is the field as `model_dump` gives it: models as dicts, and Base64 encoded again."""
    theirs = record_model(type(holder)).fields.get(name)
    if theirs and theirs.has_validators and (theirs.signature == field.signature):
        for only_set in (False, True):
            with contextlib.suppress(Exception):
                dump = holder.model_dump(include={name}, exclude_unset=only_set, warnings=False)
                if same(dump[name], value):
                    return True
    return False
