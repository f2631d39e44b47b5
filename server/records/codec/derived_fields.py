"""Works out a record's derived fields anew as it is read, such as whether it is overdue."""

import contextlib
from collections.abc import Collection
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from server.records.codec.origins import copied
from server.records.codec.type_tags import same
from server.records.codec.validators import RecordModel
from server.records.codec.values import fields_of
from server.records.codec.writes import is_now


def transformed_fields(model: RecordModel, values: dict[str, Any]) -> set[str]:
    """Return the fields that validators would change again right after a write. A read must leave them."""
    if not (again := refreshed(model, values, ())):
        return set()
    moved = {name for name, each in again.items() if not same(each, values[name]) and not is_now(each)}
    # A measure of time, such as an age, differs between two runs on the same values.
    measures = {
        name for name in moved if isinstance(again[name], int | float | Decimal | timedelta | datetime)
    }
    other = refreshed(model, values, ()) if measures else {}
    return moved - {name for name in measures if name in other and other[name] != again[name]}


def refreshed(model: RecordModel, values: dict[str, Any], transformed: Collection[str]) -> dict[str, Any]:
    """Return `values` after the validators that see several fields. It is empty if they refuse them."""
    if not (model.may_change_fields or model.comparing_fields):
        return {}
    comparing = model.comparing_fields.difference(transformed)
    # A validator may fail on what it has produced.
    attempts = [
        (comparing, frozenset()),
        (comparing, model.early_validators),
        (set(), model.early_validators),
    ]
    for running, skipped in attempts:
        with contextlib.suppress(Exception):
            made = (
                fields_of(model.build(copied(values), dict.fromkeys(values.keys() - running), skipped)) or {}
            )
            return {name: made[name] for name in values if name in made and name not in transformed}
    return {}
