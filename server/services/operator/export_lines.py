"""The lines of an export: stored rows, in the API's names and with nothing lost to JSON."""

import base64
import math
from collections.abc import Callable
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any

import orjson
from pydantic.alias_generators import to_camel

from schemas.base import format_time
from server.json_text import dumps
from server.ratelimit.storage import NEVER
from server.ratelimit.windows import BESIDE
from server.records.codec import stored_fields
from server.records.packing import packed_data
from server.services.statements.reading import line_view
from server.store.database import Document

_Path = list[str | int]


def line(kind: str, data: Document) -> bytes:
    return dumps({"type": kind, "data": data}) + b"\n"


def row_line(kind: str, row: Document) -> bytes:
    return line(kind, _SHAPES.get(kind, _renamed)(row))


@lru_cache(maxsize=1024)
def _name(stored: str) -> str:
    return "id" if stored == "_id" else to_camel(stored)


def _renamed(value: Any) -> Any:
    """Give our own fields the API's names. Users' names never pass through here."""
    if isinstance(value, dict):
        return {_name(name): _renamed(item) for name, item in value.items()}
    return [*map(_renamed, value)] if isinstance(value, list) else value


def _key(row: Document) -> Document:
    return {**_renamed(row), "metadata": orjson.loads(row["metadata"])}


def _event(row: Document) -> Document:
    return {**_renamed(row), "changes": orjson.loads(row.get("changes", "{}"))}


def _chat_message(row: Document) -> Document:
    return {**_renamed(row), "truncated": row.get("truncated", False), "usage": _renamed(row.get("usage"))}


def _message_count(row: Document) -> Document:
    return row | {"month": datetime.fromtimestamp(row["month"], UTC)}


def _billing(row: Document) -> Document:
    calls = []
    for call, sums in row.pop("calls").items():
        environment, _, procedure = call.partition(" ")
        calls.append({"environment": environment, "procedure": procedure.replace("/", "."), **sums})
    return {**_renamed(row), "calls": _renamed(calls)}


def _statement(row: Document) -> Document:
    return row | {"lines": [line_view(line).model_dump(by_alias=True) for line in row["lines"]]}


def _spending(row: Document) -> Document:
    expires_at, charged, *refunded = row["counter"]
    return {
        "holderId": row["ledger_id"].partition("/")[0],
        "limit": row["name"].rstrip(BESIDE).removesuffix("/"),
        "used": charged - sum(refunded),
        "resetAt": datetime.fromtimestamp(round(expires_at), UTC) if expires_at < NEVER else None,
    }


def _record(row: Document) -> Document:
    fields, types = _with_types(stored_fields(row.pop("data")))
    return {**_renamed(row), "fields": fields, "types": types}


def _job(row: Document) -> Document:
    packed = row.pop("params", None)
    params, types = _with_types(stored_fields(packed_data(packed))["params"] if packed else None)
    texts = {name: orjson.loads(row.get(name, "null")) for name in ("checkpoint", "result")}
    return {**_renamed(row), **texts, "params": params, "types": types}


def _with_types(fields: Any) -> tuple[Any, list[Document]]:
    """Return an app's values with text for those that JSON lacks, and a list that says which those are.

    A marker in place of the value could not be told from a user's object of the same shape.
    """
    types: list[Document] = []

    def plain(value: Any, path: _Path) -> Any:
        match value:
            case dict():
                return {name: plain(item, [*path, name]) for name, item in value.items()}
            case list():
                return [plain(item, [*path, index]) for index, item in enumerate(value)]
            case Decimal():
                kind, text = "decimal", str(value)
            case bytes():
                kind, text = "bytes", base64.b64encode(value).decode()
            case datetime():
                kind, text = "time", format_time(value)
            case float() if not math.isfinite(value):
                kind, text = "float", str(Decimal(value))
            case _:
                return value
        types.append({"path": path, "type": kind})
        return text

    return plain(fields, []), types


_SHAPES: dict[str, Callable[[Document], Document]] = {
    "key": _key,
    "auditEvent": _event,
    "chatMessage": _chat_message,
    "messageCount": _message_count,
    "billing": _billing,
    "statement": _statement,
    "spending": _spending,
    "record": _record,
    "job": _job,
}
