"""Checks a write against the record's model, and lets no validator change a value for a second time."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Collection
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from pydantic import BaseModel, RootModel, ValidationError

from schemas.errors import ApiError, invalid_input
from schemas.validation import Path, issues_of
from server.records.codec.already_validated import Source, source_of
from server.records.codec.origins import copied, original_of
from server.records.codec.type_tags import same
from server.records.codec.validators import RecordModel, Skips, Validators, record_model, validate_instance
from server.records.codec.values import SEQUENCES, fields_of, key_text


def checked(
    model: RecordModel,
    stored: dict[str, Any],
    given: dict[str, Any],
    instance: BaseModel | None,
    path: Path = (),
) -> dict[str, Any]:
    """Return the fields of the record that `given` makes of `stored`. Raises ValidationError or ApiError.

    `stored` has only an id for a new record, and nothing for the model at `path` inside one. `instance` is
    the model that `given` was taken from, if any.
    """
    is_update = len(stored) > 1
    if not (is_update or model.processes_any or model.nesting_fields or model.allows_extra):
        return _fields(model.build(stored | given, {}))  # No code of the app's could run twice.
    if instance is not None:
        given = {
            name: each for name, each in given.items() if name not in stored or not same(each, stored[name])
        }
    sources = {name: source_of(name, each, model.field(name), instance) for name, each in given.items()}
    values = stored | given
    for name, source in sources.items():
        if source and not same(source.value, values[name]):
            values |= copied({name: source.value})  # It was given as a dump.
        is_known = source and source.is_certain and record_model(type(source.holder)).processes(source.name)
        if model.field(name).holds_classes and not is_known:
            values[name] = _with_models_checked(values[name], (*path, name))
    settled = set(stored) - set(given) - {"id"}
    skips: dict[str, Validators | None] = {
        name: None for name in settled if model.field(name).has_validators or model.may_change_fields
    }
    original = None if instance is None else original_of(instance)
    # The model's validators have seen these values together only if none of them has changed since.
    skipped: Validators = frozenset()
    if original is not None and not is_update and same(fields_of(original), given):
        skipped = model.validators & record_model(type(original)).validators
    for name, source in sources.items():
        ours = model.field(name)
        # A model's field holds the decoded value, so a value that has the field's type is not decoded again.
        decoded = (
            ours.decoders & record_model(type(instance)).field(name).decoders
            if instance is not None
            else None
        )
        if decoded and _has_its_type(model, name, values[name]):
            skips[name] = decoded
        if source is None:
            if original is not None and (earlier := vars(original).get(name)) and ours.validators:
                _keep_earlier_items(model, values, skips, name, earlier)
            continue
        holder = record_model(type(source.holder))
        theirs = holder.field(source.name)
        shared = ours.validators & theirs.validators
        met_model = bool(holder.validators & model.validators or holder.inits & model.inits)
        if met_model:
            settled.add(name)
        if not source.is_certain:
            if not shared or (shared & ours.decoders and not _has_its_type(model, name, values[name])):
                continue
            left_out = ours.validators - (shared - ours.decoders)
            values[name] = _probed(values[name], partial(validated, model, values, name, left_out))
        if (ours.validators or met_model) and values[name] is not None and ours.signature == theirs.signature:
            skips[name] = None
        elif shared:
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
        # A validator that also fails on the stored record, or on the input, is refusing its own output.
        if is_update:
            fault = _fault_of(model, stored, _but(dict.fromkeys(stored), comparing))
        else:
            fault = error if any(map(_fails_again, filter(None, sources.values()))) else None
        if fault is None:
            raise
        if isinstance(fault, ValidationError):
            comparing -= {each["loc"][0] for each in fault.errors() if each["loc"]}
        else:
            comparing, skipped = set(), skipped | model.early_validators
        return _settle(model, values, _but(skips, comparing), skipped, settled)


def _but(skips: Skips, names: Collection[str]) -> Skips:
    return {name: each for name, each in skips.items() if name not in names}


def _has_its_type(model: RecordModel, name: str, value: Any) -> bool:
    try:
        return same(model.restore(name, value), value)
    except ValidationError:
        return False


def validated(model: RecordModel, values: dict[str, Any], name: str, left_out: Validators, value: Any) -> Any:
    """What one field's validators make of `value`."""
    skips: Skips = {**dict.fromkeys(values), name: left_out}
    held = copied(values | {name: value}) if model.inits else values | copied({name: value})
    return _fields(model.build(held, skips, model.validators))[name]


def _probed(value: Any, validate: Callable[[Any], Any]) -> Any:
    """Validate a value that may be validated already. Keep it as given if every run would change it again."""
    once = validate(value)
    if not same(once, value):
        with contextlib.suppress(Exception):
            if not same(validate(once), once):
                # A value of another type than the validator returns cannot be that validator's output.
                return value if type(value) is type(once) else once
    return once


def _keep_earlier_items(
    model: RecordModel, values: dict[str, Any], skips: dict[str, Validators | None], name: str, earlier: Any
) -> None:
    """Validate a list or a dict that was added to, and leave the items that it had as they are."""
    value = values[name]
    if not isinstance(value, list | dict) or type(earlier) is not type(value):
        return
    validate = partial(validated, model, values, name, skips.get(name) or frozenset())
    once = validate(value)
    with contextlib.suppress(Exception):
        twice = validate(once)
        if len(value) == len(once) == len(twice):
            known = list(earlier.values() if isinstance(earlier, dict) else earlier)
            for key in value if isinstance(value, dict) else range(len(value)):
                if not same(twice[key], once[key]) and value[key] in known:
                    once[key] = value[key]
    values[name], skips[name] = once, None


def _with_models_checked(value: Any, path: Path) -> Any:
    """Check the instances inside a value. pydantic trusts them, though they may have been changed."""
    if type(value) in SEQUENCES:
        return type(value)(_with_models_checked(each, (*path, index)) for index, each in enumerate(value))
    if (fields := fields_of(value)) is None:
        return value
    if isinstance(value, BaseModel) and same(original_of(value), value):
        return value
    try:
        if isinstance(value, BaseModel) and not isinstance(value, RootModel):
            made = checked(record_model(type(value)), {}, dict(fields), value, path)
            changed = {name: each for name, each in made.items() if fields.get(name, ...) is not each}
            return value.model_copy(update=changed)
        parts = {key: _with_models_checked(each, (*path, key_text(key))) for key, each in fields.items()}
        if isinstance(value, RootModel):
            return _probed(value.model_copy(update=parts), _made_again)
        if dataclasses.is_dataclass(value):
            twin = copy.copy(value)
            for name, each in parts.items():
                object.__setattr__(twin, name, each)
            return _probed(twin, _made_again)
    except ValidationError as error:
        raise invalid_input(issues_of(error, path)) from None
    return value if all(each is fields[key] for key, each in parts.items()) else parts


def _made_again(instance: Any) -> Any:
    fields = copied(fields_of(instance) or {})
    return validate_instance(type(instance), fields["root"] if isinstance(instance, RootModel) else fields)


def _fails_again(source: Source) -> bool:
    fields = _fields(source.holder)
    model = record_model(type(source.holder))
    return source.is_certain and _fault_of(model, fields, dict.fromkeys(fields)) is not None


def _fault_of(model: RecordModel, values: dict[str, Any], skips: Skips) -> Exception | None:
    try:
        model.build(copied(values), skips)
    except Exception as error:
        return error
    return None


def _settle(
    model: RecordModel, values: dict[str, Any], skips: Skips, skipped: Validators, settled: set[str]
) -> dict[str, Any]:
    """Build the record, and undo the effect of validators that ran a second time on `settled` fields.

    A derived field keeps its new value if the validators run once more. A transformed one, such as a hash,
    changes again, which tells the two apart.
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
        name for name in moved if name in again and (same(again[name], made[name]) or is_now(made[name]))
    }
    if derived and model.early_validators - skipped:
        # What a before validator derives is new to the field's own validators.
        made = _fields(model.build(copied(values), _but(skips, derived), skipped))
    return made | {name: values[name] for name in moved - derived}


def _fields(record: BaseModel) -> dict[str, Any]:
    return dict(fields_of(record) or {})


def is_now(value: Any) -> bool:
    """Whether it is a reading of the clock, which differs each time without being transformed."""
    is_zoned = isinstance(value, datetime) and value.tzinfo is not None
    return is_zoned and abs(datetime.now(UTC) - value) < timedelta(seconds=1)
