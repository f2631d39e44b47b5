"""Logging a record's validator that gives another value when it runs twice, as hashing does."""

import contextlib
import logging
from typing import Any

from pydantic import BaseModel

from server.records.codec.derived_fields import transformed_fields
from server.records.codec.type_tags import same
from server.records.codec.validators import RecordModel, record_model
from server.records.codec.values import SEQUENCES, fields_of
from server.records.codec.writes import is_now, validated

log = logging.getLogger(__name__)

# A check runs the validators once more, so only a process's first writes of each model pay for one.
_CHECKED_WRITES = 100


def warn_of_unstable(model: RecordModel, values: dict[str, Any]) -> None:
    if not model.processes_any or model.stability_checks >= _CHECKED_WRITES:
        return
    model.stability_checks += 1
    changing = transformed_fields(model, values)
    for name in values.keys() - model.unstable:
        field, value = model.field(name), values[name]
        if field.validators - field.decoders:
            # One that refuses its own output, as a parser of text may, changes nothing.
            with contextlib.suppress(Exception):
                again = validated(model, values, name, field.decoders, value)
                changing |= {name} if not (same(again, value) or is_now(again)) else set()
        for inner in value if isinstance(value, SEQUENCES) else [value]:
            if isinstance(inner, BaseModel):
                warn_of_unstable(record_model(type(inner)), dict(fields_of(inner) or {}))
    for name in sorted(changing - model.unstable):
        model.unstable.add(name)
        log.warning(
            "a validator gives %s.%s another value each time that it runs. In a record, "
            "it should give the same value when run twice, so do this in the input's model or in the handler",
            *(model.model.__name__, name if name in model.fields else "*"),
        )
