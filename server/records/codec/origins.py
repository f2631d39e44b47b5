"""Which values validators are known to have produced: the call's input, and records that were read.

Without this, a password that the input's validator has hashed would be hashed again by the record's. An
instance alone does not tell, since pydantic validates neither an assignment nor `model_copy(update=…)`.
"""

import contextlib
import copy
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple

from pydantic import BaseModel

from schemas.errors import RefusedValue
from server.records.codec.validators import record_model
from server.records.codec.values import SEQUENCES, fields_of

_REMEMBERED_RECORDS = 100


class Original:
    """A private copy of a model as its validators left it. It is made only if a write needs it."""

    def __init__(self, make: Callable[[], BaseModel]) -> None:
        self._make = make

    @cached_property
    def models(self) -> list[BaseModel]:
        """The model, and then those inside it."""
        return list(_models_in(self._make()))


class _FieldsSet(set[str]):
    """A `model_fields_set` that leads to the original. pydantic hands it on to each copy of the model."""

    original: Original
    position: int

    def __copy__(self) -> "_FieldsSet":
        twin = _FieldsSet(self)
        twin.original, twin.position = self.original, self.position
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return set, (list(self),)

    def __repr__(self) -> str:
        return repr(set(self))


class _Call(NamedTuple):
    params: BaseModel | None
    records: deque[Original]


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


def note_input(params: BaseModel | None = None) -> None:
    """Remember a call's validated input, before a handler or a middleware can modify it."""
    _call.set(_Call(None if params is None else _kept(params), deque(maxlen=_REMEMBERED_RECORDS)))


def _kept(params: BaseModel) -> BaseModel:
    model, kept = record_model(type(params)), copy.copy(params)
    vars(kept).update(copied({name: each for name, each in vars(params).items() if model.processes(name)}))
    if kept.model_extra:
        kept.model_extra.update(copied(kept.model_extra))
    trace(params, lambda: kept)
    return kept


def call_input() -> BaseModel | None:
    """The running call's input, as it was validated."""
    return call.params if (call := _call.get()) else None


def bad_name(name: object, mistake: str) -> ValueError:
    """Return the error for a name that cannot be used.

    It is the caller's fault if a text or a dict's key in the call's input is that name, or is a filter's key
    whose path has it. Otherwise it is a `mistake` in the app.
    """
    if any(name in (text, *text.split(" ")[0].split(".")) for text in _texts_in(call_input())):
        return RefusedValue("The input has a name that cannot be used for a field, a filter or a collection.")
    return ValueError(mistake)


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from _texts_in([*value, *value.values()])
    else:
        for part in value if isinstance(value, SEQUENCES) else (fields_of(value) or {}).values():
            yield from _texts_in(part)


def trace(instance: BaseModel, make_original: Callable[[], BaseModel]) -> None:
    """Let `original_of` answer for `instance`, for the models inside it, and for their copies."""
    if record_model(type(instance)).processes_any:
        original = Original(make_original)
        for position, each in enumerate(_models_in(instance)):
            names = _FieldsSet(each.model_fields_set)
            names.original, names.position = original, position
            object.__setattr__(each, "__pydantic_fields_set__", names)


def original_of(instance: BaseModel) -> BaseModel | None:
    """Return the instance as its validators left it, or None for one that the app made itself."""
    names = instance.model_fields_set
    if isinstance(names, _FieldsSet):
        for original in names.original.models[names.position : names.position + 1]:
            return original if type(original) is type(instance) else None
    return None


def note_read(record: BaseModel) -> None:
    if type(names := record.__pydantic_fields_set__) is _FieldsSet and (call := _call.get()):
        call.records.appendleft(names.original)


def records_read() -> Iterator[BaseModel]:
    """The last records that the running call has read, as they were stored."""
    for original in list(call.records) if (call := _call.get()) else ():
        yield original.models[0]


def _models_in(value: Any, above: tuple[int, ...] = ()) -> Iterator[BaseModel]:
    if id(value) in above:
        return
    if isinstance(value, BaseModel):
        yield value
        model = record_model(type(value))
        parts = [vars(value).get(name) for name in model.nesting_fields if model.processes(name)]
    else:
        parts = list(value if isinstance(value, SEQUENCES) else (fields_of(value) or {}).values())
    for part in parts:
        yield from _models_in(part, (*above, id(value)))


def copied(values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy for validators and handlers that change a list or a dict in place."""
    copies = dict(values)
    for name, value in values.items():
        with contextlib.suppress(TypeError):
            copies[name] = copy.deepcopy(value)
    return copies
