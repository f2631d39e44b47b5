"""Turning an input into JSON: fields get their names on the wire, and the keys of free-form objects stay."""

import math
import re
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pydantic import BaseModel, Secret, SecretBytes, SecretStr
from pydantic_core import to_jsonable_python

from ._results import Model

Plan = dict[str, Any] | None
Fields = list[dict[str, Any]]
Path = tuple[object, ...]

# pydantic writes each of these as asterisks.
_SECRETS = (Secret, SecretStr, SecretBytes)
_BASE64 = re.compile(rb"[A-Za-z0-9+/_\r\n-]*[=\r\n]*")


class Encoder:
    def __init__(self, records: dict[str, Fields], aliases: dict[str, Plan]) -> None:
        self._records = records
        self._aliases = aliases

    def following(self, plan: Plan) -> Callable[[Any], Any]:
        return partial(self._encode, plan, path=())

    def _encode(self, plan: Plan, value: Any, path: Path) -> Any:
        plan = (self._aliases[plan["alias"]] if plan and "alias" in plan else plan) or {}
        if isinstance(value, _SECRETS):
            return self._encode(plan, value.get_secret_value(), path)
        if isinstance(value, Model):
            return self._encode_model(value, path)
        if isinstance(value, BaseModel):
            dump = partial(value.model_dump, by_alias=True, exclude_unset=True, warnings=False)
            return self._encode(None, _with_secrets(dump(mode="json"), dump()), path)
        if isinstance(value, Mapping):
            return self._encode_object(plan, value, path)
        if isinstance(value, list | tuple | set | frozenset | deque):
            by_position = dict(enumerate(plan.get("tuple", ())))
            return [
                self._encode(by_position.get(at, plan.get("items")), item, (*path, at))
                for at, item in enumerate(value)
            ]
        return _encode_scalar(plan, value, path)

    def _encode_model(self, model: Model, path: Path) -> dict[str, Any]:
        """The fields that were set, and any that the server needs although the model has a default for it."""
        needed = {
            field["name"] for field in self._records.get(type(model).__name__, ()) if "required" in field
        }
        given = {
            field.alias or name: getattr(model, name)
            for name, field in type(model).model_fields.items()
            if name in model.model_fields_set or (field.alias or name) in needed
        }
        return self._encode_object({}, given | (model.model_extra or {}), path)

    def _encode_object(self, plan: dict[str, Any], value: Mapping[Any, Any], path: Path) -> dict[Any, Any]:
        records = [self._records[name] for name in plan.get("records", ())]
        fields = max(records, key=partial(_fit, value), default=[])
        known = {field["local"]: field for field in fields}
        if "values" in plan and not (
            _fit(value, fields)[:2] == (True, True) and value.keys() <= known.keys()
        ):
            known = {}
        encoded = {}
        for key, item in value.items():
            within = (*path, key)
            # An unknown field goes as it is, for the server to accept or to name in its refusal.
            field = known.get(key) or {"name": _encode_scalar({}, key, within), "plan": plan.get("values")}
            if field["name"] in encoded:
                raise _refusal(within, "is given twice, under two spellings")
            encoded[field["name"]] = self._encode(field.get("plan"), item, within)
        return encoded


def _with_secrets(written: Any, held: Any) -> Any:
    """A model's JSON, with the secrets that it holds in place of their asterisks."""
    if isinstance(written, dict) and isinstance(held, dict) and len(written) == len(held):
        return dict(zip(written, map(_with_secrets, written.values(), held.values()), strict=True))
    if isinstance(written, list) and isinstance(held, list | tuple) and len(written) == len(held):
        return list(map(_with_secrets, written, held))
    return held if isinstance(held, _SECRETS) and written == str(held) else written


def _encode_scalar(plan: dict[str, Any], value: Any, path: Path) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        raise _refusal(path, f"is {value}, which JSON cannot carry")
    if isinstance(value, bytes | bytearray) and plan.get("base64") and not _BASE64.fullmatch(value):
        raise _refusal(path, "takes base64 text, and was given raw bytes. Encode them")
    try:
        return to_jsonable_python(value)
    except ValueError:
        # pydantic's own text may show the value.
        raise _refusal(path, f"is of type {type(value).__name__}, and JSON cannot carry it") from None


def _refusal(path: Path, problem: str) -> ValueError:
    return ValueError(f"The input's {'.'.join(map(str, path))!r} {problem}.")


def _fit(value: Mapping[Any, Any], fields: Fields) -> tuple[bool, bool, int]:
    present = [field for field in fields if field["local"] in value]
    return (
        all(value[field["local"]] in field["tag"] for field in present if "tag" in field),
        all(field in present for field in fields if field.get("required")),
        len(present),
    )
