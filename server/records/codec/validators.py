"""Validators for the model of a record, each of which leaves out what has run already."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import dropwhile
from typing import Any, NamedTuple

from pydantic import BaseModel, TypeAdapter
from pydantic_core import SchemaValidator

from schemas.rewriting.core_schemas import (
    CLASSES,
    FUNCTIONS,
    InstancesPass,
    Node,
    Rewriter,
    Tree,
    children_of,
    core_schema_of,
    identity_of,
    is_decoder,
    is_validator,
    without,
)
from server.records.codec.values import stored_name

Validators = frozenset[Hashable]
Skips = Mapping[str, Validators | None]
"""For a field, the validators to leave out. With None, its value is taken as it is."""

_CONSTRAINTS = (
    *("gt", "ge", "lt", "le", "multiple_of", "min_length", "max_length", "pattern", "max_digits"),
    *("decimal_places", "allow_inf_nan", "tz_constraint", "to_lower", "to_upper", "strip_whitespace"),
)
_EMPTY_FACTORIES = (list, dict, set, frozenset, tuple)
_OPTIONS: dict[str, Any] = {"strict": False, "by_name": True, "by_alias": False}


class Field(NamedTuple):
    schema: Node
    validators: Validators
    """The field's validators, without those inside the models that it holds."""
    has_validators: bool
    """Whether the field has a validator at any depth."""
    decoders: Validators
    has_inits: bool
    """Whether a model inside it runs code as it is made."""
    holds_classes: bool
    sees_others: bool
    """Whether one of its validators takes `info`, and so may compare it with other fields."""
    signature: list[Any]
    """Equal for two fields that take the same values, and do the same to them."""


class RecordModel:
    def __init__(self, model: type[BaseModel]) -> None:
        self.model = model
        self.tree = tree = Tree(core_schema_of(TypeAdapter(model)))
        self.names = tree.field_names()
        layers = [tree.resolve(tree.root)]
        while layers[-1]["type"] in (*FUNCTIONS, "model") and "schema" in layers[-1]:
            layers.append(tree.resolve(layers[-1]["schema"]))
        self._config: Node = next((layer["config"] for layer in layers if "config" in layer), {})
        self.allows_extra = self._config.get("extra_fields_behavior") == "allow"
        declared = layers[-1]["fields"] if layers[-1]["type"] == "model-fields" else {}
        self.fields = {name: self._field(each["schema"]) for name, each in declared.items()}
        self.stored_names = [(name, stored_name(name)) for name in model.model_fields]
        self._extra = self._field(layers[-1].get("extras_schema", {"type": "any"}))
        validators = [layer for layer in layers if is_validator(layer)]
        self.validators = frozenset(map(identity_of, validators))
        """The validators of the model as a whole."""
        self.early_validators = frozenset(
            identity_of(each) for each in validators if each["type"] != "function-after"
        )
        self.inits = frozenset(
            vars(cls)[name]
            for cls in model.__mro__
            for name in ("__init__", "model_post_init")
            if name in vars(cls) and cls not in BaseModel.__mro__
        )
        """Other hooks that run as an instance is made. A model with private attributes has one."""
        self.may_change_fields = bool(validators or self.inits)
        self.processes_any = self.may_change_fields or any(map(self.processes, self.fields))
        self.nesting_fields = [name for name, field in self.fields.items() if field.holds_classes]
        self.comparing_fields = {
            name for name, field in self.fields.items() if field.sees_others and not field.decoders
        }
        self.generated = {name for name, field in self.fields.items() if self._generates(field.schema)}
        """The fields that have a `default_factory`, at any depth, whose values may differ."""
        self.forbids_extra = self._config.get("extra_fields_behavior") == "forbid"
        self._classes = [node["cls"] for node in tree.nodes() if node.get("type") in (*CLASSES, "enum")]
        self.stability_checks = 0
        self.unstable: set[str] = set()
        """The fields that have been logged for validators that change their own output."""
        self._builder = lru_cache(maxsize=128)(self._new_builder)
        self._restorer = lru_cache(maxsize=None)(self._new_restorer)

    def _generates(self, schema: Node) -> bool:
        factories = (node.get("default_factory") for node in self.tree.nodes(schema))
        return any(each is not None and each not in _EMPTY_FACTORIES for each in factories)

    def field(self, name: str) -> Field:
        return self.fields.get(name, self._extra)

    def processes(self, name: str) -> bool:
        """Whether any of the app's code may change the field's value."""
        field = self.field(name)
        return self.may_change_fields or field.has_validators or field.has_inits

    def build(
        self, values: dict[str, Any], skips: Skips, skipped: Validators = frozenset(), **options: Any
    ) -> Any:
        """Make an instance, without the validators in `skips`, and those of the model in `skipped`."""
        known = frozenset((name, each) for name, each in skips.items() if name in self.fields)
        return self._builder(known, skipped).validate_python(values, **_OPTIONS, **options)

    def restore(self, name: str, value: Any) -> Any:
        """Give a stored value the type of its field, and run no validator."""
        return self._restorer(name if name in self.fields else None).validate_python(value, **_OPTIONS)

    def classes(self) -> dict[str, type]:
        """The models, dataclasses and enums that a record may hold, by name."""
        found: dict[str, type] = {}
        unread = list(self._classes)
        while unread:
            cls = unread.pop(0)
            found.setdefault(cls.__qualname__, cls)
            unread += type.__subclasses__(cls) if cls is not BaseModel else ()
        return found

    def unstorable_fields(self) -> Iterator[tuple[str, str]]:
        """The fields of which no value could be stored, and why."""
        for name, field in self.fields.items():
            if problem := _unstorable(self.tree, field.schema, set()):
                yield name, problem

    def _field(self, schema: Node) -> Field:
        own = list(self.tree.nodes(schema, into_classes=False))
        validators = [node for node in own if is_validator(node)]
        return Field(
            schema,
            frozenset(map(identity_of, validators)),
            has_validators=any(map(is_validator, self.tree.nodes(schema))),
            decoders=frozenset(map(identity_of, filter(is_decoder, validators))),
            has_inits=any(
                node.get("post_init") or node.get("custom_init") for node in self.tree.nodes(schema)
            ),
            holds_classes=any(node.get("type") in CLASSES for node in own),
            sees_others=any(
                node["type"] in FUNCTIONS and node["function"]["type"] == "with-info" and not is_decoder(node)
                for node in validators
            ),
            signature=[
                identity_of(node) if is_validator(node) else [*map(node.get, ("type", "cls", "expected"))]
                for node in dropwhile(lambda node: node["type"] in ("default", "nullable"), own)
            ]
            + [(name, node[name]) for node in own for name in _CONSTRAINTS if name in node],
        )

    def _new_builder(self, skips: frozenset[Any], skipped: Validators) -> SchemaValidator:
        rewriter = _Builder(self.tree)
        root = rewriter.rewrite(self.tree.resolve(self.tree.root), _Top(skips, skipped))
        return rewriter.validator(root, self._config)

    def _new_restorer(self, name: str | None) -> SchemaValidator:
        rewriter = _Restorer(self.tree)
        schema = rewriter.rewrite(self.field(name or "").schema, self.may_change_fields)
        return rewriter.validator(schema, _without_text_rules(self._config))


@lru_cache(maxsize=1024)
def record_model(model: type[BaseModel]) -> RecordModel:
    return RecordModel(model)


def restore_instance(cls: type, value: Any) -> Any:
    """Make a model, a dataclass or an enum from its stored form, and run no validator."""
    return _class_restorer(cls).validate_python(value, **_OPTIONS)


def validate_instance(cls: type, value: Any) -> Any:
    """Make a dataclass or a root model from its fields, with all validators but those that decode."""
    return _class_validator(cls).validate_python(value, **_OPTIONS)


@lru_cache(maxsize=1024)
def _class_validator(cls: type) -> SchemaValidator:
    rewriter = _Decoded(Tree(core_schema_of(TypeAdapter(cls))))
    return rewriter.validator(rewriter.rewrite(rewriter.tree.root, None))


@lru_cache(maxsize=1024)
def _class_restorer(cls: type) -> SchemaValidator:
    rewriter = _Restorer(Tree(core_schema_of(TypeAdapter(cls))))
    return rewriter.validator(rewriter.rewrite(rewriter.tree.root, False))


@dataclass(frozen=True)
class _Top:
    """The mode of the record's own model. Inside a field, the mode is the validators to leave out."""

    skips: frozenset[Any]
    skipped: Validators


class _Builder(InstancesPass):
    def change(self, node: Node, mode: _Top | Validators) -> Node:
        if is_validator(node) and identity_of(node) in (mode.skipped if isinstance(mode, _Top) else mode):
            return self.rewrite(without(node), mode)
        if not isinstance(mode, _Top):
            return super().change(node, frozenset() if node["type"] in CLASSES else mode)
        if node["type"] != "model-fields":
            return self.descend(node, mode)
        skips = dict(mode.skips)
        fields = {}
        for name, field in node["fields"].items():
            skipped = skips.get(name, frozenset())
            schema = {"type": "any"} if skipped is None else self.rewrite(field["schema"], skipped)
            fields[name] = {**field, "schema": schema}
        return {**self.descend({**node, "fields": {}}, frozenset()), "fields": fields}


class _Decoded(InstancesPass):
    def change(self, node: Node, mode: None) -> Node:
        return self.rewrite(without(node), mode) if is_decoder(node) else super().change(node, mode)


class _Restorer(Rewriter):
    """Keeps only the types. The mode says that a validator may have taken a value past its constraints."""

    def change(self, node: Node, is_past_constraints: bool) -> Node:
        if is_validator(node):
            runs_last = node["type"] in ("function-after", "function-wrap", "function-plain")
            return self.rewrite(without(node), is_past_constraints or runs_last)
        changed = self.descend(node, is_past_constraints)
        if "config" in node:
            changed |= {"config": _without_text_rules(node["config"]), "revalidate_instances": "never"}
        if is_past_constraints:
            return {name: held for name, held in changed.items() if name not in _CONSTRAINTS}
        return changed


def _without_text_rules(config: Node) -> Node:
    return {name: held for name, held in config.items() if not name.startswith("str_")}


def _unstorable(tree: Tree, node: Node, seen: set[int]) -> str | None:
    node = tree.resolve(node)
    if id(node) in seen or "serialization" in node:
        return None
    seen.add(id(node))
    if node.get("tz_constraint") == "naive":
        return "a time needs a zone. Use datetime"
    if node.get("type") in ("callable", "is-subclass", "is-instance"):
        return "its type has no stored form. Give it a validator and a serializer"
    keys = tree.resolve(node.get("keys_schema", {}))
    if keys.get("type") in (*CLASSES, "tuple", "named-tuple", "frozenset"):
        return "a key is stored as text. Use keys such as str, int, UUID or an enum"
    below = (child for child, branch in children_of(node) if branch != "computed_fields")
    return next(filter(None, (_unstorable(tree, child, seen) for child in below)), None)
