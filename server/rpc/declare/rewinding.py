"""Lets a result be serialized twice, though it holds generators."""

import dataclasses
from collections import deque
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel


class Rewinder:
    """Puts iterators that can be rewound in place of those in a result."""

    def __init__(self) -> None:
        self._recordings: list[_Recording] = []
        self._seen: dict[int, tuple[Any, Any]] = {}

    def record(self, value: Any) -> Any:
        if isinstance(value, str | int | float | None):
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = value, value  # For a value that holds itself.
            self._seen[id(value)] = value, self._recorded(value)
        return self._seen[id(value)][1]

    def rewind(self) -> None:
        for recording in self._recordings:
            recording.position = 0

    def _recorded(self, value: Any) -> Any:
        if isinstance(value, Iterator):
            self._recordings.append(recording := _Recording(map(self.record, value)))
            return recording
        if isinstance(value, tuple):
            items = list(map(self.record, value))
            if any(new is not old for new, old in zip(items, value, strict=True)):
                return getattr(value, "_make", tuple)(items)
        elif isinstance(value, dict | list | deque):
            for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
                if (recorded := self.record(item)) is not item:
                    value[key] = recorded
        elif isinstance(value, BaseModel):
            self.record(vars(value))
            self.record(value.model_extra)
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            for field in dataclasses.fields(value):
                if (recorded := self.record(item := getattr(value, field.name, None))) is not item:
                    object.__setattr__(value, field.name, recorded)
        return value


class _Recording(Iterator[Any]):
    def __init__(self, source: Iterator[Any]) -> None:
        self._source = source
        self._items: list[Any] = []
        self.position = 0

    def __next__(self) -> Any:
        if self.position == len(self._items):
            self._items.append(next(self._source))
        self.position += 1
        return self._items[self.position - 1]
