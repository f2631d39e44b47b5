"""Checks a write against the record's model, and lets no validator change a value for a second time."""

import contextlib
import copy
from collections.abc import Collection, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic import BaseModel, ValidationError

from schemas.errors import ApiError
from server.store.call_input import call_input
from server.store.own_values import fields_of
from server.store.record_model import RecordModel, Skips, Validators, record_model
from server.store.value_types import same


def checked(
    model: RecordModel, stored: dict[str, Any], given: dict[str, Any], instance: BaseModel | None
) -> dict[str, Any]:
    """Return the fields of the record that `given` makes of `stored`. Raises ValidationError.

    `stored` has only an id for a new record. `instance` is the model that `given` was taken from, if any.
    """
    is_update = len(stored) > 1
    if instance is not None:
        given = {
            name: each for name, each in given.items() if name not in stored or not same(each, stored[name])
        }
    values = stored | given
    settled = set(stored) - set(given) - {"id"}
    skips: dict[str, Validators | None] = {
        name: None for name in settled if model.field(name).has_validators or model.may_change_fields
    }
    skipped = model.validators if instance is not None and not is_update else frozenset()
    for name, value in given.items():
        source, source_name = _source_of(name, value, instance)
        skipped &= source.validators if source else frozenset()
        if source is None:
            continue
        ours, theirs = model.field(name), source.field(source_name)
        met_model = bool(source.validators & model.validators or source.inits & model.inits)
        if met_model:
            settled.add(name)
        if is_update and source is model and not ours.decodes and not _is_input(instance):
            # A record that was read and then assigned to. The new value is checked, but not changed.
            model.build(values, dict.fromkeys(values.keys() - {name}), model.validators)
        if (ours.validators or met_model) and value is not None and ours.signature == theirs.signature:
            skips[name] = None
        elif shared := ours.validators & theirs.validators:
            skips[name] = shared
    # A validator that compares two fields has to see a change to either.
    comparing = {name for name in stored.keys() - given if name != "id" and model.field(name).sees_others}
    try:
        return _settle(model, values, _but(skips, comparing), skipped, settled)
    except ApiError:
        raise
    except Exception as error:
        if not settled:
            raise
        # Whatever also fails on the record as it is stored has met its own output.
        fault = _fault_of(model, stored, _but(dict.fromkeys(stored), comparing)) if is_update else error
        if fault is None:
            raise
        if isinstance(fault, ValidationError):
            comparing -= {each["loc"][0] for each in fault.errors() if each["loc"]}
        else:
            comparing, skipped = set(), skipped | model.early_validators
        return _settle(model, values, _but(skips, comparing), skipped, settled)


def _but(skips: Skips, names: Collection[str]) -> Skips:
    return {name: each for name, each in skips.items() if name not in names}


def _is_input(instance: BaseModel | None) -> bool:
    call = call_input()
    return call is not None and instance is call.params


def _source_of(name: str, value: Any, instance: BaseModel | None) -> tuple[RecordModel | None, str]:
    """The model and the field whose validators have produced `value`, if that is known."""
    if instance is not None and not _is_input(instance):
        return record_model(type(instance)), name
    if call := call_input():
        source = record_model(type(call.params))
        if name in call.values and same(call.values[name], value):
            return source, name
        # Under another name, only the very object counts, and not one that Python shares, such as 4.
        if not isinstance(value, int | None):
            for other, validated in call.values.items():
                if validated is value:
                    return source, other
    return None, name


def _fault_of(model: RecordModel, values: dict[str, Any], skips: Skips) -> Exception | None:
    try:
        model.build(copied(values), skips)
    except Exception as error:
        return error
    return None


def _settle(
    model: RecordModel, values: dict[str, Any], skips: Skips, skipped: Validators, settled: set[str]
) -> dict[str, Any]:
    """Build the record, and undo what its validators did to `settled` fields by meeting them again.

    A field that is derived from others keeps its new value if the validators run once more. One that they
    transform, by hashing it for example, does not: that tells the two apart.
    """
    exposed = {name for name in settled if model.may_change_fields or name not in skips}
    if not any(model.may_change_fields or model.field(name).sees_others for name in exposed):
        return _fields(model.build(values, skips, skipped))
    made = _fields(model.build(copied(values), skips, skipped))
    moved = {name for name in exposed if name in made and not same(made[name], values[name])}
    if not moved:
        return made
    again: dict[str, Any] = {}
    with contextlib.suppress(Exception):
        trusted = dict.fromkeys(made.keys() - (settled - skips.keys()))
        again = _fields(model.build(copied(made), trusted, skipped))
    derived = {
        name for name in moved if name in again and (same(again[name], made[name]) or _is_now(made[name]))
    }
    if derived and model.early_validators - skipped:
        # What a before validator derives is new to the field's own validators.
        made = _fields(model.build(copied(values), _but(skips, derived), skipped))
    return made | {name: values[name] for name in moved - derived}


def _fields(record: BaseModel) -> dict[str, Any]:
    return dict(fields_of(record) or {})


def _is_now(value: Any) -> bool:
    """Whether it is a reading of the clock, which differs each time without being transformed."""
    is_zoned = isinstance(value, datetime) and value.tzinfo is not None
    return is_zoned and abs(datetime.now(UTC) - value) < timedelta(seconds=1)


def copied(values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy for validators that change a list or a dict in place."""
    copies = dict(values)
    for name, value in values.items():
        with contextlib.suppress(TypeError):
            copies[name] = copy.deepcopy(value)
    return copies
