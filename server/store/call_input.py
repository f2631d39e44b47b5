"""The input of the running call, so that a write can tell which values validators have produced already.

`insert({**params.model_dump(), "number": 1})` gives the collection a plain dict. Without this, a password
that the input's validator has hashed would be hashed again by the record's.
"""

from contextvars import ContextVar
from typing import Any, NamedTuple

from pydantic import BaseModel


class CallInput(NamedTuple):
    params: BaseModel
    values: dict[str, Any]
    """Its fields as they were validated. The handler may assign to `params` later."""


_input: ContextVar[CallInput | None] = ContextVar("call_input", default=None)


def note_input(params: BaseModel | None = None) -> None:
    _input.set(None if params is None else CallInput(params, dict(vars(params))))


def call_input() -> CallInput | None:
    return _input.get()
