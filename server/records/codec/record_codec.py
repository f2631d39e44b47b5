"""Reading and writing the `data` of a record.

`data` holds each field as its validators left it, so that MongoDB can compare it. Where running them again
could do harm, or the annotation does not settle the type, a type tag under `data["%"]` says how to read the
field. A field with no tag goes through its validators.

In a name, `%`, `$`, `.` and NUL are escaped as in a URL. A union keeps its member, a field keeps a subclass
of its model, and `Any` keeps dates, UUIDs, tuples and sets. Dict keys that are tuples or secrets, or that
collide as text, are refused. Exports hold every field, but not the tags.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar
from urllib.parse import unquote

from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from schemas.errors import ApiError, RefusedValue, invalid_input
from schemas.validation import faults_of, issue_at, issues_of, shown_path
from server.records.codec.derived_fields import refreshed, transformed_fields
from server.records.codec.origins import bad_name, call_input, copied, note_read, trace
from server.records.codec.type_tags import notes_on, same, with_types
from server.records.codec.unstable import warn_of_unstable
from server.records.codec.validators import record_model, restore_instance
from server.records.codec.values import (
    SCALARS,
    TYPE_TAGS,
    Unstorable,
    fields_of,
    from_stored,
    stored_fields,
    stored_name,
    to_stored,
)
from server.records.codec.writes import checked
from server.store.database import Document

M = TypeVar("M", bound=BaseModel)
Fields = BaseModel | Mapping[str, Any]
TypeTag = list[Any]
"""How to read a field, and then any notes on its types."""

_TYPED = "typed"
"""Give the value its annotated type, and run no validator."""
_AS_IS = "as is"
"""Take the value as it is: a validator has given it another type than the annotated one."""
_TRANSFORMED = "%transformed"
"""The tag that lists the fields which validators change on every run. No field's escaped name equals it."""


class UnreadableRecord(ValueError):
    """A stored record that does not fit its model. The message says which and where, and holds no value."""


class RecordCodec(Generic[M]):
    def __init__(self, model: type[M], *, refreshes: bool = False, warns: bool = False) -> None:
        """With `refreshes`, a read works out derived fields anew. `warns` logs unstable validators."""
        self._warns = warns
        if "id" not in model.model_fields:
            raise ValueError(f"{model.__name__} needs the field `id: str` to be stored.")
        self._class = model
        self._refreshes = refreshes
        self._model = record_model(model)
        self.has_factories = bool(self._model.generated)

    @classmethod
    def check_model(cls, model: type[M]) -> None:
        """Raise ValueError, naming the field, if the model has one of which no value could be stored.

        The constructor is more lenient, since a model works as long as such a field stays None.
        """
        for name, problem in cls(model)._model.unstorable_fields():
            raise ValueError(f"{model.__name__}.{name} cannot be stored: {problem}.")

    def data_of(self, record_id: str, fields: Fields) -> Document:
        """Check a new record's fields against the model, and return them as they are stored."""
        return self._checked({"id": record_id}, fields, {})

    def changed(self, document: Document, changes: Fields) -> Document:
        """Check a stored record with `changes` made to it, and return its fields as they are stored.

        Of a model, only the fields that were set count. Pass the model itself, not a dict of its fields:
        that is how its values are known to have been validated.
        """
        present = dict(fields_of(self.read(document)) or {})
        return self._checked(present, changes, document["data"].get(TYPE_TAGS, {}))

    def as_read(self, document: Document) -> Document:
        """Return a record's fields as they read, in their stored form. Unlike a write, it derives none."""
        return self._encoded(dict(fields_of(self.read(document)) or {}), document["data"].get(TYPE_TAGS, {}))

    def generated(self, document: Document) -> Document:
        """Return the fields to which a read adds what a `default_factory` gives, and nothing else."""
        data, values = document["data"], dict(fields_of(self.read(document)) or {})
        found = {}
        for name in self._model.generated - {"id"}:
            key, value = stored_name(name), self._stored(name, values)[0]
            if key not in data or (value := _with_more_keys(data[key], value)) != data[key]:
                found[key] = value
        return found

    def read(self, document: Document) -> M:
        try:
            record = self._read(document)
            trace(record, lambda: self._read(document))
            return record
        except ValidationError as error:
            faults = faults_of(error, self._model.names)
        except ApiError:
            raise
        except Exception as error:
            faults = f"a validator raised {type(error).__name__}"
        raise UnreadableRecord(
            f"The record {document['_id']} in {document.get('collection', 'its collection')} "
            f"does not fit {self._class.__name__}: {faults}"
        )

    def read_in_call(self, document: Document) -> M:
        """Do `read` for a handler, and remember that the values which it may write back were validated."""
        note_read(record := self.read(document))
        return record

    def filter_value(self, path: Sequence[str], value: Any) -> Any:
        """What to compare the stored field at `path` with."""
        if type(value) is str and value.isascii():
            return value
        with self._refusals():
            try:
                return to_stored(value, tuple(path))
            except Unstorable as fault:
                if len(path) > 1 or not fault.is_unknown_type:
                    raise
                if isinstance(value, list | tuple | set | frozenset):
                    return [self._serialized(path[0], each) for each in value]
                return self._serialized(path[0], value)

    def check_fields(self, fields: Fields, *, of_record: str | None = None) -> None:
        """Refuse the fields that a new record, or a change to `of_record`, may not set."""
        given = fields_of(fields) or {}
        self._refuse_unknown_input(fields, given)
        if of_record is None and "id" in given:
            raise bad_name("id", "The collection gives a record its id. Leave `id` out.")
        is_set = not isinstance(fields, BaseModel) or "id" in fields.model_fields_set
        if is_set and given.get("id", of_record) != of_record:
            raise RefusedValue("A record's id cannot change.", path=["id"])

    def _refuse_unknown_input(self, fields: Fields, given: Mapping[Any, Any]) -> None:
        """Refuse an input's extra fields where they would set a declared one: a client chose their names."""
        params = call_input()
        sent = params.model_extra or {} if params is not None else {}
        names = [name for name in sent if name in given and same(sent[name], given[name])]
        declared = self._class.model_fields
        for name in [*names, *(fields.model_extra or () if isinstance(fields, BaseModel) else ())]:
            aliases = [each.serialization_alias for each in declared.values()]
            if not self._model.allows_extra or name in declared or name in aliases:
                raise invalid_input([issue_at((name,), "This field cannot be stored. Remove it")])

    def has_validators(self, name: str) -> bool:
        return bool(self._model.field(name).validators)

    def is_generated(self, name: str) -> bool:
        """Whether the field's default comes from a `default_factory` whose values may differ."""
        return name in self._model.generated and self._class.model_fields[name].default_factory is not None

    def lacks_generated(self, document: Document, among: Collection[str] | None) -> bool:
        """Whether a read calls such a factory, for one of the fields `among`, or for any with None."""
        data = document["data"]
        for name in self._model.generated if among is None else self._model.generated.intersection(among):
            if name != "id" and (key := stored_name(name)) not in data:
                return True
            if name in self._model.nesting_fields:
                with contextlib.suppress(ValueError):
                    if _with_more_keys(data[key], to_stored(getattr(self.read(document), name))) != data[key]:
                        return True
        return False

    def upgraded(self, data: Document, upgrade: Callable[[dict[str, Any]], dict[str, Any]]) -> Document:
        """Apply an upgrade to a record's `data`. What it returns counts as validated."""
        fields = upgrade(stored_fields(data))
        if not isinstance(fields, Mapping):
            raise TypeError("An upgrade returns a dict.")
        made, old_tags = (
            to_stored({name: each for name, each in fields.items() if name != "id"}),
            data.get(TYPE_TAGS, {}),
        )
        tags = {key: tag for key, tag in old_tags.items() if key in ("id", _TRANSFORMED)}
        gone = [key for key in data if key not in made and key != TYPE_TAGS]
        for key, value in made.items():
            # A value that is unchanged, or only renamed, is read as it was.
            source = next((each for each in (key, *gone) if each in data and data[each] == value), None)
            if source in old_tags:
                tags[key] = old_tags[source]
            elif source is None:
                # Notes on types, such as a union's members, hold for the parts that have not moved.
                name = unquote(key)
                notes = list(notes_on(fields.get(name), self._model.classes())) or old_tags.get(key, [])[1:]
                if self._needs_tag(name, tag := [_TYPED, *notes]):
                    tags[key] = tag
            elif source != key and self._model.allows_extra and unquote(key) not in self._class.model_fields:
                tags[key] = [_TYPED]  # An extra field is read only if it has a tag.
        return {**made, TYPE_TAGS: tags} if tags else dict(made)

    def require_field(self, name: str) -> None:
        if name not in self._class.model_fields and not self._model.allows_extra:
            raise bad_name(name, f"{self._class.__name__} has no field {name!r}.")

    def _read(self, document: Document) -> M:
        model, data = self._model, document["data"]
        values = {
            name: data[key] if type(data[key]) in SCALARS else from_stored(data[key])
            for name, key in model.stored_names
            if key in data
        }
        values["id"] = document["_id"]
        tags = dict(data[TYPE_TAGS]) if TYPE_TAGS in data else None
        transformed = tags.pop(_TRANSFORMED, ()) if tags else ()
        # A before validator may make a missing field from one that the model no longer has.
        former: dict[str, Any] = {}
        if model.early_validators and len(values) < len(model.fields):
            former = {name: each for name, each in stored_fields(data).items() if name not in values}
        extra: Any = "ignore" if former and model.forbids_extra else None
        if not tags:
            return self._class.model_validate(
                former | values, strict=False, extra=extra, by_name=True, by_alias=False
            )
        stored = stored_fields(data) | values if model.allows_extra else dict(values)
        restored, is_outdated = {}, len(values) < len(model.fields)
        for name, tag in from_stored(tags).items():
            if name in stored and (name in values or model.allows_extra):
                try:
                    restored[name] = self._restored(name, stored[name], tag)
                except ValidationError:
                    values[name], is_outdated = stored[name], True
        # A validator of the model may know how to bring a record up to date, or set private attributes.
        needs_validators = model.may_change_fields and (is_outdated or bool(model.inits))
        record: M | None = None
        for skipped in (frozenset(), model.early_validators) if needs_validators else ():
            # It may also fail on what it has produced.
            with contextlib.suppress(Exception):
                record = model.build(
                    former | values | copied(restored), dict.fromkeys(restored), skipped, extra=extra
                )
                break
        if record is None:
            held = copied(restored) if model.inits else restored
            record = model.build(values | held, dict.fromkeys(restored), model.validators)
        assert record is not None
        for name, value in restored.items():
            (vars(record) if name in model.fields else record.__pydantic_extra__ or {})[name] = value
        if self._refreshes and (model.may_change_fields or model.comparing_fields):
            fresh = refreshed(model, dict(fields_of(record) or {}), transformed)
            vars(record).update({name: each for name, each in fresh.items() if name in model.fields})
        return record

    def _restored(self, name: str, value: Any, tag: TypeTag) -> Any:
        way, *notes = tag
        if notes:
            value = with_types(value, notes, self._model.classes(), restore_instance)
        return value if way == _AS_IS else self._model.restore(name, value)

    def _checked(self, present: dict[str, Any], fields: Fields, old_tags: Document) -> Document:
        given = self._given(fields, only_set=len(present) > 1)
        try:
            values = checked(self._model, present, given, fields if isinstance(fields, BaseModel) else None)
        except ValidationError as error:
            raise invalid_input(issues_of(error)) from None
        if self._warns:
            warn_of_unstable(self._model, values)
        return self._encoded(values, old_tags)

    def _encoded(self, values: dict[str, Any], old_tags: Document) -> Document:
        data: Document = {}
        # The tags of fields that only another model of the collection has are kept.
        tags = dict(old_tags)
        with self._refusals():
            for name in (name for name in values if name != "id"):
                key = stored_name(name)
                data[key], tag = self._stored(name, values)
                # Another model of the collection, which has validators, may rely on the tag that was there.
                was_tagged = tags.pop(key, None) is not None
                if tag and (was_tagged or self._needs_tag(name, tag)):
                    tags[key] = tag
        if self._model.may_change_fields:
            tags["id"] = [_TYPED]  # Shows that the record was validated, even if no other field has a tag.
        if transformed := transformed_fields(self._model, values):
            tags[_TRANSFORMED] = sorted(transformed.union(tags.get(_TRANSFORMED, ())))
        return data | {TYPE_TAGS: tags} if tags or old_tags else data

    def _given(self, fields: Fields, *, only_set: bool) -> dict[str, Any]:
        given = dict(fields_of(fields) or {})
        if isinstance(fields, BaseModel):
            given = {name: given[name] for name in given if not only_set or name in fields.model_fields_set}
        for name in given:
            self.require_field(name)
        return given

    def _stored(self, name: str, values: dict[str, Any]) -> tuple[Any, TypeTag | None]:
        """A field's stored form, and the first tag with which that reads back as the same value."""
        value = values[name]
        try:
            stored = to_stored(value, (name,))
            tags = self._candidate_tags(name, value)
        except Unstorable as fault:
            if not fault.is_unknown_type:
                raise
            stored, tags = self._serialized(name, value), iter([None])
        readings = []
        for tag in tags:
            with contextlib.suppress(Exception):
                reading = self._reading(name, from_stored(stored), tag, values)
                if same(reading, value):
                    return stored, tag
                if not tag or tag[0] == _TYPED:
                    readings.append((tag, reading))
        # A reading that differs only in Python type, as a default of 0 does from Decimal(0), will do.
        for tag, reading in sorted(readings, key=lambda each: each[0] is not None):
            with contextlib.suppress(ValueError):
                if _alike(from_stored(to_stored(reading)), from_stored(stored)):
                    return stored, tag
        raise invalid_input([issue_at((name,), "This value would not come back from storage as it is")])

    def _candidate_tags(self, name: str, value: Any) -> Iterator[TypeTag | None]:
        yield [_TYPED]
        if notes := list(notes_on(value, self._model.classes())):
            yield [_TYPED, *notes]
        if self._model.field(name).validators or self._model.may_change_fields:
            yield [_AS_IS, *notes]
        # With no tag the validators run, and only they can make an instance of one of the app's classes.
        yield None

    def _needs_tag(self, name: str, tag: TypeTag) -> bool:
        model = self._model
        is_plain = name in model.fields and not (model.field(name).has_validators or model.may_change_fields)
        return not (is_plain and tag == [_TYPED])

    def _reading(self, name: str, stored: Any, tag: TypeTag | None, values: dict[str, Any]) -> Any:
        if tag:
            return self._restored(name, stored, tag)
        others = dict.fromkeys(values.keys() - {name})
        return vars(self._model.build(copied(values) | {name: stored}, others, self._model.validators))[name]

    def _serialized(self, name: str, value: Any) -> Any:
        """Return the stored form of an instance of one of the app's classes, from its field's serializer."""
        record = self._class.__new__(self._class)
        record.__setstate__({"__dict__": {name: value}, "__pydantic_fields_set__": {name}})
        for mode in ("python", "json"):
            with contextlib.suppress(LookupError, TypeError, ValueError):
                dump = record.model_dump(
                    mode=mode, include={name}, by_alias=False, round_trip=True, warnings=False
                )
                return to_stored(dump[name], (name,))
        problem = "has a type with no stored form. Give it a validator and a serializer"
        raise Unstorable((name,), problem, is_unknown_type=True)

    @contextlib.contextmanager
    def _refusals(self) -> Iterator[None]:
        try:
            yield
        except Unstorable as fault:
            message = f"{shown_path(fault.path, self._model.names)} {fault}."
            if fault.is_unknown_type:
                raise ValueError(message) from None
            raise RefusedValue(message, path=issue_at(fault.path, message)["path"]) from None
        except RecursionError:
            raise RefusedValue("That is nested too deeply to store or look up.", "BODY_TOO_LARGE") from None


def _with_more_keys(stored: Any, value: Any) -> Any:
    """Return `stored` with the keys, at any depth, that only `value` has."""
    if isinstance(stored, dict) and isinstance(value, dict):
        return value | {key: _with_more_keys(item, value.get(key)) for key, item in stored.items()}
    if isinstance(stored, list) and isinstance(value, list) and len(stored) == len(value):
        return list(map(_with_more_keys, stored, value))
    return stored


def _alike(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_alike(item, other[key]) for key, item in one.items())
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_alike, one, other))
    return bool(same(one, other) or one == other or to_jsonable_python(one) == to_jsonable_python(other))
