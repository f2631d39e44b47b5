"""The validator of an app's input: strict about JSON's own types, whatever validators the model has.

pydantic's strict mode reads a date from JSON text, but not once a before or wrap validator has turned that
JSON into Python values. Below such a validator the fields are therefore lax, and a guard before each refuses
what strict mode would have.
"""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from functools import partial
from typing import Any, Literal

from pydantic_core import SchemaValidator, to_json

from schemas.rewriting.core_schemas import Node, Rewriter, Tree, around, is_validator

_Mode = Literal["json", "guarded", "lax"]

_SCALARS = (str, int, float, bool)
_OF_JSON = ("str", "int", "float", "bool")
_FROM_TEXT = ("date", "time", "datetime", "timedelta", "decimal", "uuid", "enum", "complex", "fraction")
_WITH_FIELDS = ("model-fields", "typed-dict", "dataclass-args")

_is_the_apps: ContextVar[bool] = ContextVar("is_the_apps", default=False)
"""True while checking a value that the app made, such as the parts of a text that its validator split."""


def strict_validator(tree: Tree, config: Any) -> SchemaValidator:
    rewriter = _Strict(tree)
    return rewriter.validator(rewriter.rewrite(tree.root, "json"), config)


class _Strict(Rewriter):
    _config: Node = {}  # noqa: RUF012

    def change(self, node: Node, mode: _Mode) -> Node:
        kind, outer = node["type"], self._config
        self._config = node.get("config", outer)
        try:
            changed = self._with_children(node, mode)
            if kind in _WITH_FIELDS:
                allows = (node.get("extra_behavior") or self._config.get("extra_fields_behavior")) == "allow"
                changed["extra_behavior"] = "allow" if allows else "forbid"
        finally:
            self._config = outer
        if mode == "json" or kind not in _OF_JSON:
            changed["strict"] = mode == "json"
        if kind == "model-fields":
            changed["fields"] = {name: _nameable(name, each) for name, each in changed["fields"].items()}
        return _guarded(changed) if mode == "guarded" and kind in (*_OF_JSON, *_FROM_TEXT) else changed

    def _with_children(self, node: Node, mode: _Mode) -> Node:
        below = "guarded" if mode == "json" else mode
        match node["type"]:
            case "function-before" | "function-wrap" if is_validator(node):
                return _watched(self.descend(node, below))
            case "function-before" | "function-wrap":
                return self.descend(node, below)
            case "default" if node.get("validate_default", self._config.get("validate_default")):
                changed = self.descend(node, below)
                changed["schema"] = around(changed["schema"], partial(_lax_for, node.get("default")))
                return changed
            case "chain":
                first, *others = node["steps"]
                steps = [self.rewrite(first, mode), *(self.rewrite(each, "lax") for each in others)]
                return {**node, "steps": steps}
            case "json":
                return self.descend(node, "json")
            case "generator":
                # Checked now: pydantic would wait until the handler reads it.
                items = self.change({**node, "type": "list"}, mode)
                return {"type": "function-after", "function": _no_info(iter), "schema": items}
            case "union" if mode == "guarded":
                # The guards' names would otherwise appear in the paths of errors.
                return self.descend({**node, "choices": [*map(_labelled, node["choices"])]}, mode)
        return self.descend(node, mode)

    def child(self, node: Node, branch: str, mode: Hashable) -> Node:
        # A key is text, whatever its type.
        return super().child(node, branch, "lax" if branch == "keys_schema" and mode == "guarded" else mode)


def _no_info(function: Callable[..., Any]) -> Node:
    return {"type": "no-info", "function": function}


def _labelled(choice: Any) -> Any:
    is_guarded = isinstance(choice, dict) and choice["type"] in (*_OF_JSON, *_FROM_TEXT)
    return (choice, choice["type"]) if is_guarded else choice


def _nameable(name: str, field: Node) -> Node:
    """Let a field whose only aliases are paths be sent by name, which is how JSON Schema describes it."""
    alias = field.get("validation_alias")
    if not isinstance(alias, list):
        return field
    paths = alias if isinstance(alias[0], list) else [alias]
    return field if any(len(path) == 1 for path in paths) else {**field, "validation_alias": [*paths, [name]]}


def _guarded(leaf: Node) -> Node:
    bare: Any = {
        name: leaf[name] for name in ("type", "cls", "members", "sub_type", "missing") if name in leaf
    }
    strict = SchemaValidator(bare)

    def guard(value: Any) -> Any:
        if type(value) in _SCALARS and not _is_the_apps.get():
            strict.validate_json(to_json(value), strict=True)
        return value

    return {"type": "function-before", "function": _no_info(guard), "schema": leaf}


def _watched(node: Node) -> Node:
    """Lift the guards for what a validator makes out of a single text or number."""
    function = node["function"]["function"]

    def watch(value: Any, validate: Any, *info: Any) -> Any:
        def proceed(made: Any, *location: Any) -> Any:
            if type(value) in _SCALARS and not (type(made) is type(value) and made == value):
                return _laxly(validate, made, *location)
            return validate(made, *location)

        if node["type"] == "function-wrap":
            return function(value, proceed, *info)
        return proceed(function(value, *info))

    watch.__name__ = getattr(function, "__name__", "validator")
    return {**node, "type": "function-wrap", "function": {**node["function"], "function": watch}}


def _lax_for(default: Any, value: Any, validate: Callable[[Any], Any]) -> Any:
    return _laxly(validate, value) if value is default else validate(value)


def _laxly(validate: Callable[..., Any], *arguments: Any) -> Any:
    token = _is_the_apps.set(True)
    try:
        return validate(*arguments)
    finally:
        _is_the_apps.reset(token)
