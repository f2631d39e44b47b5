"""Turning an input into JSON: fields get their names on the wire, and the keys of free-form objects stay."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

Plan = dict[str, Any] | None
Fields = list[dict[str, Any]]


class Encoder:
    def __init__(self, records: dict[str, Fields], aliases: dict[str, Plan]) -> None:
        self._records = records
        self._aliases = aliases

    def following(self, plan: Plan) -> Callable[[Any], Any]:
        return partial(self._encode, plan)

    def _encode(self, plan: Plan, value: Any) -> Any:
        plan = (self._aliases[plan["alias"]] if plan and "alias" in plan else plan) or {}
        if isinstance(value, BaseModel):
            return value.model_dump(mode="json", by_alias=True, exclude_unset=True, warnings=False)
        if isinstance(value, Mapping):
            return self._encode_object(plan, value)
        if isinstance(value, list | tuple):
            by_position = dict(enumerate(plan.get("tuple", ())))
            return [
                self._encode(by_position.get(at, plan.get("items")), item) for at, item in enumerate(value)
            ]
        return to_jsonable_python(value)

    def _encode_object(self, plan: dict[str, Any], value: Mapping[Any, Any]) -> dict[Any, Any]:
        records = [self._records[name] for name in plan.get("records", ())]
        fields = max(records, key=partial(_fit, value), default=[])
        known = {field["local"]: field for field in fields}
        if "values" in plan and not (
            _fit(value, fields)[:2] == (True, True) and value.keys() <= known.keys()
        ):
            known = {}
        encoded = {}
        for key, item in value.items():
            # An unknown field goes as it is, for the server to accept or to name in its refusal.
            field = known.get(key, {"name": to_jsonable_python(key), "plan": plan.get("values")})
            encoded[field["name"]] = self._encode(field.get("plan"), item)
        return encoded


def _fit(value: Mapping[Any, Any], fields: Fields) -> tuple[bool, bool, int]:
    present = [field for field in fields if field["local"] in value]
    return (
        all(value[field["local"]] in field["tag"] for field in present if "tag" in field),
        all(field in present for field in fields if field.get("required")),
        len(present),
    )
