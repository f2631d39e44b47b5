"""Checks an app's result, and writes it as pydantic writes JSON, but with times left as datetimes."""

import contextlib
import logging
import math
import re
from collections import deque
from collections.abc import Hashable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from pydantic import ValidationError
from pydantic_core import (
    PydanticSerializationError,
    PydanticSerializationUnexpectedValue,
    SchemaSerializer,
    from_json,
    to_json,
    to_jsonable_python,
)

from schemas.errors import ApiError
from schemas.rewriting.core_schemas import (
    CLASSES,
    InstancesPass,
    Node,
    Rewriter,
    Tree,
    around,
    is_decoder,
    without,
)
from schemas.validation import Path, faults_of, shown_path
from server.json_text import dumps_with

log = logging.getLogger(__name__)

# For these, orjson writes pydantic's Python dump just as pydantic would write JSON.
_SIMPLE = (
    *("none", "bool", "int", "float", "str", "date", "datetime", "decimal", "uuid", "literal", "enum"),
    *("list", "tuple", "dict", "nullable", "default", "union", "tagged-union", "model", "model-fields"),
    *("model-field", "computed-field", "function-before", "function-after", "function-wrap"),
)
_COLLECTIONS = (list, tuple, set, frozenset, deque)


class WrongResult(Exception):
    """A result that does not fit its annotation, or JSON. The message names fields, and holds no value."""

    def __init__(self, faults: str) -> None:
        super().__init__(f"The result cannot be sent: {faults}")
        self.faults = faults


class _Unwritable(Exception):
    def __init__(self, problem: str) -> None:
        self.problem = problem
        self.path: Path = ()


class ResultWriter:
    def __init__(self, tree: Tree, serializer: SchemaSerializer) -> None:
        self._serializer = serializer
        self._names = tree.field_names()
        checker, originals = _Checker(tree), _Originals(tree)
        self._validator = checker.validator(checker.rewrite(tree.root, False))
        self._originals = originals.serializer(originals.rewrite(tree.root, False))
        self._is_simple = all(map(_is_simple, tree.nodes()))
        self._has_floats = any(node.get("type") == "float" for node in tree.nodes())
        # A warning costs a second attempt, which would find a generator used up.
        self._may_warn = not any(node.get("type") == "generator" for node in tree.nodes())

    def dump(self, result: Any) -> Any:
        """Return JSON's values and datetimes. What JSON cannot carry fails here, and not its whole batch."""
        try:
            value = self._validator.validate_python(result)
        except ValidationError as error:
            raise WrongResult(faults_of(error, self._names)) from None
        except ApiError:
            raise
        except Exception as error:
            raise WrongResult(f"a validator raised {type(error).__name__}") from None
        if self._is_simple:
            with contextlib.suppress(Exception):
                return self._dump_simple(value)
        return self._dump(value)

    def _dump_simple(self, value: Any) -> Any:
        """Dump the common case quickly. It raises on anything unusual, and `_dump` then finds the cause."""
        dumped = self._serializer.to_python(value, by_alias=True, warnings="error")
        if b"null" in dumps_with(dumped, _try_time) and self._has_floats:
            text = to_json(dumped)
            if b"NaN" in text or b"Infinity" in text:
                raise ValueError
        return dumped

    def _dump(self, value: Any) -> Any:
        """Dump it twice: as JSON, and as Python values, which tell where the times and the NaNs were."""
        written = from_json(self._to_json(value))
        try:
            originals = self._originals.to_python(value, by_alias=True, warnings=False)
        except Exception:
            # A serializer that works only for JSON. Its times stay text.
            originals = self._serializer.to_python(value, mode="json", by_alias=True, warnings=False)
        try:
            return _merged(written, originals)
        except _Unwritable as fault:
            raise WrongResult(f"{shown_path(fault.path, self._names)} ({fault.problem})") from None

    def _to_json(self, value: Any) -> bytes:
        # pydantic's own warning would quote the value.
        try:
            return self._serializer.to_json(value, by_alias=True, warnings=self._may_warn and "error")
        except PydanticSerializationError as error:
            message = str(error)
        if not (self._may_warn and PydanticSerializationUnexpectedValue.__name__ in message):
            raise WrongResult(f"{shown_path(self._failing_path(value), self._names)} (not_serializable)")
        self._may_warn = False
        fields = ", ".join(sorted(self._names.intersection(re.findall(r"field_name='(\w+)'", message))))
        log.warning("a result holds a value that is not of its field's type: %s", fields or "(the whole)")
        return self._to_json(value)

    def _failing_path(self, value: Any) -> Path:
        """Find what cannot be written, by writing one part at a time. pydantic's error does not say."""
        path: Path = ()
        part = value
        while True:
            for step, child in _parts(part):
                include: Any = True
                for each in reversed((*path, step)):
                    include = {each: include}
                try:
                    self._serializer.to_json(value, include=include, warnings=False)
                except PydanticSerializationError:
                    path, part = (*path, step), child
                    break
            else:
                return path


def _try_time(moment: datetime) -> str:
    """Raise if writing it would, without the cost of writing it."""
    if moment.tzinfo:
        moment.astimezone(UTC)
    return ""


def _parts(value: Any) -> Iterator[tuple[Any, Any]]:
    if hasattr(value, "__pydantic_root_model__") and value.__pydantic_root_model__:
        yield from _parts(value.root)
    elif isinstance(value, list | tuple | Mapping):
        # Each try walks the whole result, so a long one is searched only at its start.
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        yield from (item for _, item in zip(range(100), items, strict=False))
    elif hasattr(value, "__pydantic_fields__") or hasattr(value, "__dataclass_fields__"):
        yield from getattr(value, "__dict__", {}).items()
        yield from ((name, None) for name in getattr(value, "__pydantic_computed_fields__", ()))


def _is_simple(node: Node) -> bool:
    config = node.get("config", {})
    values = [getattr(each, "value", each) for each in node.get("members") or node.get("expected", ())]
    return (
        node.get("type") in _SIMPLE
        and "serialization" not in node
        and all(
            isinstance(each, str | None) or (isinstance(each, int) and abs(each) < 2**53) for each in values
        )
        and (node["type"] != "dict" or node.get("keys_schema", {}).get("type") == "str")
        and config.get("extra_fields_behavior") != "allow"
        and not any(name.startswith(("ser_json", "polymorphic")) for name in config)
    )


def _merged(written: Any, original: Any) -> Any:
    """Put the times back into `written`, and refuse what was lost in it."""
    kind = type(written)
    if kind is str:
        return _time(written) if isinstance(original, datetime) else written
    if kind is dict or kind is list:
        steps, originals = _paired(written, original)
        for step, each in zip(steps, originals, strict=True):
            if type(each) is not str:
                try:
                    written[step] = _merged(written[step], each)
                except _Unwritable as fault:
                    fault.path = (step, *fault.path)
                    raise
    elif kind is int and not -(2**63) <= written < 2**64:
        raise _Unwritable("integer_past_64_bits")
    elif kind is float or written is None:
        number = original if written is None else written
        if isinstance(number, float) and not math.isfinite(number):
            raise _Unwritable("finite_number")
    return written


def _paired(written: Any, original: Any) -> tuple[list[Any], list[Any]]:
    """The keys or indexes of `written`, and what the Python dump has at each."""
    if type(written) is list:
        fits = isinstance(original, _COLLECTIONS) and len(original) == len(written)
        return list(range(len(written))), list(original) if fits else [None] * len(written)
    if not isinstance(original, Mapping):
        return list(written), [None] * len(written)
    if original.keys() == written.keys() or all(type(name) is str for name in original):
        return list(written), list(map(original.get, written))
    if len(original) > len(written):
        raise _Unwritable("keys_collide")
    return list(written), list(original.values()) if len(original) == len(written) else [None] * len(written)


def _time(text: str) -> datetime | str:
    """The time, unless a serializer has given it a form of its own."""
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo:
            moment.astimezone(UTC)
    except ValueError:
        return text
    except OverflowError:
        raise _Unwritable("time_out_of_range") from None
    return moment if to_jsonable_python(moment) == text else text


class _Checker(InstancesPass):
    """Checks results. Outside a model, `-> Base64Bytes` and `-> Json[…]` describe a value already decoded."""

    def change(self, node: Node, in_model: bool) -> Node:
        if in_model or not is_decoder(node):
            return super().change(node, in_model or node["type"] in CLASSES)
        decoded = self.rewrite(without(node), False)
        if node["type"] != "json":
            return decoded
        return around(decoded, lambda value, check: check(_parsed(value)))


def _parsed(value: Any) -> Any:
    with contextlib.suppress(TypeError, ValueError):
        return from_json(value)
    return value


class _Originals(Rewriter):
    """Makes a Python dump with the shape of the JSON one. The mode says whether NaN is written as null."""

    def child(self, node: Node, branch: str, mode: Hashable) -> Node:
        if branch == "keys_schema":
            return _serialized({"type": "any"}, lambda key: key if type(key) is str else object())
        return self.descend(node, mode) if branch == "serialization" else self.rewrite(node, mode)

    def change(self, node: Node, nulls: bool) -> Node:
        if "config" in node:
            nulls = node["config"].get("ser_json_inf_nan") == "null"
        changed = self.descend(node, nulls)
        serializer = changed.get("serialization", {})
        if serializer.get("when_used", "").startswith("json"):
            if serializer["type"] == "function-plain":
                changed["serialization"] = {**serializer, "when_used": "unless-none"}
            elif node["type"] == "datetime":
                return _serialized(changed, lambda _: None)
        elif not serializer and node["type"] == "float" and nulls:
            return _serialized(changed, _finite_or_none)
        elif not serializer and node["type"] in ("set", "frozenset"):
            # A dumped model is a dict, which no set can hold.
            return _serialized(changed, _listed, return_schema={**changed, "type": "list"})
        return changed


def _serialized(node: Node, function: Any, **options: Any) -> Node:
    return {**node, "serialization": {"type": "function-plain", "function": function, **options}}


def _finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) else value


def _listed(items: Any) -> list[Any]:
    if not isinstance(items, set | frozenset):
        raise PydanticSerializationUnexpectedValue("not a set")  # A union tries its next member.
    return list(items)
