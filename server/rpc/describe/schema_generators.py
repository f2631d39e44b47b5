"""Where our JSON Schemas differ from those that pydantic would write."""

import re
from collections.abc import Mapping
from enum import Enum
from functools import partial
from typing import Any

from pydantic import PydanticInvalidForJsonSchema
from pydantic.json_schema import CoreModeRef, CoreRef, DefsRef, GenerateJsonSchema
from pydantic_core.core_schema import ModelSchema

from server.rpc.describe.examples import Schema
from server.rpc.describe.model_names import renamed

# "tenantrpc__" in the wheel, which nests our packages, and "" in a checkout.
PACKAGE_PREFIX = __name__.partition("server.")[0].replace(".", "__")
_BOUNDS = (
    *("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf", "minLength", "maxLength"),
    *("pattern", "minItems", "maxItems", "uniqueItems", "minProperties", "maxProperties"),
)
# How NaN and infinity are written, by a model's `ser_json_inf_nan`.
_NOT_FINITE: dict[str, Schema] = {"strings": {"type": "string"}, "null": {"type": "null"}}


def generator_for(
    *, unused_fields: set[str], cautious: bool, overridden: Mapping[str, str]
) -> type[GenerateJsonSchema]:
    """`overridden` has the new names of the built-in models whose names the app uses."""
    bases = [*([_CautiousGenerator] if cautious else []), _TrimmingGenerator if unused_fields else _Generator]
    return type("Generator", tuple(bases), {"overridden": overridden, "unused_fields": unused_fields})


class _Generator(GenerateJsonSchema):
    overridden: Mapping[str, str]

    def get_defs_ref(self, core_mode_ref: CoreModeRef) -> DefsRef:
        ref, mode = core_mode_ref
        return super().get_defs_ref((CoreRef(renamed(ref, self.overridden)), mode))

    def field_title_should_be_set(self, schema: object) -> bool:
        # SDK generators turn property titles into type names, which then collide.
        return False

    def function_plain_schema(self, schema: Any) -> Schema:
        try:
            return super().function_plain_schema(schema)
        except PydanticInvalidForJsonSchema:
            return {}  # A plain validator, whose serializer has no return annotation, may give any JSON.

    def model_fields_schema(self, schema: Any) -> Schema:
        try:
            return super().model_fields_schema(schema)
        except PydanticInvalidForJsonSchema:
            # pydantic names the type that it cannot describe, but not the field.
            for name, field in schema["fields"].items():
                try:
                    self.generate_inner(field)
                except PydanticInvalidForJsonSchema as error:
                    place = f"{schema.get('model_name')}.{name}"
                    raise PydanticInvalidForJsonSchema(f"{place}: {error.message}") from None
            raise

    def dict_schema(self, schema: Any) -> Schema:
        described = super().dict_schema(schema)
        # Keys are text in JSON, so an enum of numbers would rule out every one.
        if self.resolve_ref_schema(described.get("propertyNames", {})).get("type") in ("integer", "number"):
            del described["propertyNames"]
        return described

    def normalize_name(self, name: str) -> str:
        return super().normalize_name(re.sub(r"^Page\[(\w+)\]$", r"\1Page", name))


class _TrimmingGenerator(_Generator):
    """Leaves the fields that the app has no use for out of the built-in models."""

    unused_fields: set[str]

    def model_schema(self, schema: ModelSchema) -> Schema:
        described, model = super().model_schema(schema), schema["cls"]

        def is_used(name: str) -> bool:
            return name not in self.unused_fields

        if model.__module__.replace(".", "__").startswith(f"{PACKAGE_PREFIX}schemas__"):
            fields = described.get("properties", {})
            described["properties"] = {name: each for name, each in fields.items() if is_used(name)}
            if "required" in described:
                described["required"] = list(filter(is_used, described["required"]))
        return described


class _CautiousGenerator(_Generator):
    """Says of a result only what is sure to hold, for clients that throw away one that does not fit."""

    def generate_inner(self, schema: Any) -> Schema:
        described = super().generate_inner(schema)
        if self.mode == "validation":
            return described
        # A validator may have taken a value past its field's bounds.
        return {keyword: held for keyword, held in described.items() if keyword not in _BOUNDS}

    def enum_schema(self, schema: Any) -> Schema:
        described = super().enum_schema(schema)
        # A Flag, or any enum with a `_missing_` of its own, can have values that it does not list.
        is_open = next(each for each in schema["cls"].__mro__ if "_missing_" in vars(each)) is not Enum
        if is_open and self.mode != "validation":
            del described["enum"]
        return described

    def default_schema(self, schema: Any) -> Schema:
        described, null = super().default_schema(schema), {"type": "null"}
        if self.mode == "validation" or schema.get("default", ...) is not None:
            return described
        # A default is not validated, so `count: int = None` gives null.
        held = {keyword: each for keyword, each in described.items() if keyword != "default"}
        takes_null = not held or null in held.get("anyOf", [held])
        return described if takes_null else {"anyOf": [*held.get("anyOf", [held]), null], "default": None}

    def float_schema(self, schema: Any) -> Schema:
        described = super().float_schema(schema)
        not_finite = _NOT_FINITE.get(self._config.config_dict.get("ser_json_inf_nan", ""))
        return (
            {"anyOf": [described, dict(not_finite)]}
            if not_finite and self.mode != "validation"
            else described
        )

    def ser_schema(self, schema: Any) -> Schema | None:
        described = super().ser_schema(schema)
        if described is None and (function := schema.get("function")):
            function = function.func if isinstance(function, partial) else function
            # With no return annotation, pydantic assumes that an app's serializer keeps the type.
            if not (getattr(function, "__module__", None) or "").startswith("pydantic."):
                return {}
        return described
