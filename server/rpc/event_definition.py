"""`Event`: an event that an app declares, with the model of its data and the scope that guards it."""

import difflib
import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

from pydantic import BaseModel, RootModel, TypeAdapter

from schemas.event_types import EVENT_TYPE_PATTERN, EVENT_TYPES, LONGEST_EVENT_TYPE, TEST_EVENT
from schemas.redaction import excerpt
from schemas.rewriting.core_schemas import Tree, core_schema_of
from schemas.scopes import ALL, SCOPE_PATTERN
from server.rpc.results import ResultWriter, WrongResult
from server.settings import SetupError


@dataclass(frozen=True)
class Event:
    """One of the App's `events`, as in `Event("shipment.moved", Moved, scope="shipments:read")`."""

    name: str
    model: type[BaseModel]
    """What its `data` is."""
    _: KW_ONLY
    scope: str | None
    """What it takes to subscribe to it, or to read its deliveries. None for no more than any webhook does."""
    description: str = ""
    """When it is sent. Without one, the documents show the model's docstring."""

    def __post_init__(self) -> None:
        name, model, scope = self.name, self.model, self.scope
        if not (
            isinstance(name, str)
            and len(name) <= LONGEST_EVENT_TYPE
            and re.fullmatch(EVENT_TYPE_PATTERN, name)
        ):
            raise SetupError(f"An Event has the name {name!r}. Write one like 'shipment.moved'.")
        if name in EVENT_TYPES or name == TEST_EVENT:
            raise SetupError(f"The event {name} is built in. Give yours another name.")
        if not (inspect.isclass(model) and issubclass(model, BaseModel)) or issubclass(model, RootModel):
            raise SetupError(
                f"The event {name} needs the class of a pydantic model with fields, for its data."
            )
        if scope is not None and (
            not (isinstance(scope, str) and re.fullmatch(SCOPE_PATTERN, scope)) or scope == ALL
        ):
            raise SetupError(f"The event {name} has the scope {scope!r}. Write one like 'shipments:read'.")
        if not isinstance(self.description, str):
            raise SetupError(f"The description of the event {name} must be text.")

    @property
    def about(self) -> str:
        return inspect.cleandoc(self.description or self.model.__doc__ or "")

    def data_of(self, payload: object) -> Any:
        """Check and write a payload as a procedure's result is, so that only the model's fields are sent."""
        try:
            return self._writer.dump(dict(payload) if isinstance(payload, Mapping) else payload)
        except WrongResult as wrong:
            message = f"The payload of {self.name} does not fit {self.model.__name__}: {wrong.faults}"
            raise ValueError(message) from None

    @cached_property
    def _writer(self) -> ResultWriter:
        adapter = TypeAdapter(self.model)
        return ResultWriter(Tree(core_schema_of(adapter)), adapter.serializer)


def require_events(events: object) -> None:
    """Refuse an App's `events` unless they are Events with a name each."""
    if not isinstance(events, list | tuple) or not all(isinstance(each, Event) for each in events):
        raise SetupError("The App's events must be a list, like [Event('shipment.moved', Moved, scope=…)].")
    names = [each.name for each in events]
    for name in names:
        if names.count(name) > 1:
            raise SetupError(f"The App's events list {name} twice. Keep one.")


def event_named(events: Sequence[Event], name: str) -> Event:
    """Return the declaration of what `ctx.emit` was given."""
    for event in events:
        if event.name == name:
            return event
    close = difflib.get_close_matches(str(name), [each.name for each in events], 1)
    advice = f"Did you mean {close[0]}?" if close else "Add it to the App's events."
    raise ValueError(f"The event {excerpt(str(name))} is not declared. {advice}")
