"""Reading and rewriting core schemas: the trees of dicts from which pydantic builds its validators.

pydantic has no switch for "strict, but not after a before validator" or "without the validators". A changed
copy of a model's core schema gives those, and leaves the model as its author wrote it.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

from pydantic import EncodedBytes, EncodedStr, FilePath, TypeAdapter
from pydantic_core import SchemaSerializer, SchemaValidator

Node = dict[str, Any]

CLASSES = ("model", "dataclass")
FUNCTIONS = ("function-before", "function-after", "function-wrap", "function-plain")

_BRANCHES = (
    *("schema", "items_schema", "keys_schema", "values_schema", "extras_schema", "extras_keys_schema"),
    *("lax_schema", "strict_schema", "json_schema", "python_schema", "arguments_schema", "return_schema"),
    *("fields", "computed_fields", "choices", "steps", "serialization"),
)
_PATH_CHECK = type(FilePath.__metadata__[0])  # type: ignore[attr-defined]


def core_schema_of(adapter: TypeAdapter[Any]) -> Node:
    adapter.rebuild()  # For a model with `defer_build`.
    return dict(adapter.core_schema)


def map_children(node: Node, change: Callable[[Node, str], Node]) -> Node:
    """Copy `node`, with `change(child, branch)` in place of each child."""

    def mapped(held: Any, branch: str) -> Any:
        if isinstance(held, list | tuple):
            return type(held)(mapped(each, branch) for each in held)
        if not isinstance(held, dict):
            return held
        if isinstance(held.get("type"), str) or isinstance(held.get("name"), str):
            return change(held, branch)
        return {name: mapped(each, branch) for name, each in held.items()}

    return {name: mapped(held, name) if name in _BRANCHES else held for name, held in node.items()}


def children_of(node: Node) -> list[tuple[Node, str]]:
    found: list[tuple[Node, str]] = []

    def note(child: Node, branch: str) -> Node:
        found.append((child, branch))
        return child

    map_children(node, note)
    return found


def function_of(node: Node) -> Any:
    """What a validator calls. A subclass that inherits a validator gives the same answer."""
    function = node["function"]["function"]
    if isinstance(coding := getattr(function, "__self__", None), EncodedBytes | EncodedStr):
        return coding.encoder
    return getattr(function, "__func__", function)


def is_decoder(node: Node) -> bool:
    """Whether it is `Json[…]`, `Base64Bytes` or the like, which cannot take what they have produced."""
    return node.get("type") == "json" or isinstance(_owner(node), EncodedBytes | EncodedStr)


def is_validator(node: Node) -> bool:
    """Whether it may change or refuse a value that it has produced. What merely builds a type does not."""
    if is_decoder(node) or "now_op" in node or isinstance(_owner(node), _PATH_CHECK):
        return True
    if node.get("type") not in FUNCTIONS or not isinstance(node["function"], dict):
        return False
    function = node["function"]["function"]
    function = function.func if isinstance(function, partial) else function
    return not (getattr(function, "__module__", None) or "").startswith(("pydantic.", "collections"))


def identity_of(validator: Node) -> Hashable:
    if validator["type"] not in FUNCTIONS:
        return (validator["type"], validator.get("now_op"))
    return id(function_of(validator))


def _owner(node: Node) -> Any:
    function = node.get("function")
    return getattr(function["function"], "__self__", None) if isinstance(function, dict) else None


class Tree:
    """A core schema, with its references followed."""

    def __init__(self, schema: Node) -> None:
        self.root = schema["schema"] if schema["type"] == "definitions" else schema
        self._referred: dict[str, Node] = {}
        unread = [self.root, *schema.get("definitions", ())]
        while unread:
            node = unread.pop()
            if "ref" in node:
                self._referred[node["ref"]] = node
            unread += [child for child, _ in children_of(node)]

    def resolve(self, node: Node) -> Node:
        while node.get("type") == "definition-ref":
            node = self._referred[node["schema_ref"]]
        return node

    def nodes(self, start: Node | None = None, *, into_classes: bool = True) -> Iterator[Node]:
        """Every node that validates, from `start` down, once each."""
        seen, unread = set(), [start or self.root]
        while unread:
            node = self.resolve(unread.pop())
            if id(node) not in seen:
                seen.add(id(node))
                yield node
                if into_classes or node.get("type") not in CLASSES:
                    # The strict branch repeats the lax one.
                    skipped = ("serialization", "strict_schema", "json_schema")
                    unread += [child for child, branch in children_of(node) if branch not in skipped]

    def field_names(self) -> frozenset[str]:
        """The names and aliases that the models declare. Any other step of a path may be a user's text."""
        names: list[Any] = []
        for node in self.nodes():
            names += node["fields"] if isinstance(node.get("fields"), dict) else ()
            names += map(
                node.get, ("name", "property_name", "alias", "validation_alias", "serialization_alias")
            )
        return frozenset(name for name in names if isinstance(name, str))


class Rewriter:
    """Builds a validator or a serializer from a changed copy of a tree.

    A subclass overrides `change`. Its `mode` is whatever it has to know about the nodes above.
    """

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self._references: dict[tuple[str, Hashable], str] = {}
        self._definitions: list[Node] = []

    def change(self, node: Node, mode: Any) -> Node:
        return self.descend(node, mode)

    def descend(self, node: Node, mode: Hashable) -> Node:
        return map_children(node, lambda child, branch: self.child(child, branch, mode))

    def child(self, node: Node, branch: str, mode: Hashable) -> Node:
        return node if branch == "serialization" else self.rewrite(node, mode)

    def rewrite(self, node: Node, mode: Hashable) -> Node:
        node = {name: held for name, held in node.items() if name != "ref"}
        if node.get("type") != "definition-ref":
            return self.change(node, mode) if "type" in node else self.descend(node, mode)
        key = (node["schema_ref"], mode)
        if key not in self._references:
            name = self._references[key] = str(len(self._references))
            self._definitions.append({**self.rewrite(self.tree.resolve(node), mode), "ref": name})
        return {**self.descend(node, mode), "schema_ref": self._references[key]}

    def validator(self, changed: Node, config: Any = None) -> SchemaValidator:
        # By default, each model would get the validator that its class already has.
        return SchemaValidator(self._whole(changed), config, _use_prebuilt=False)

    def serializer(self, changed: Node) -> SchemaSerializer:
        return SchemaSerializer(self._whole(changed), _use_prebuilt=False)

    def _whole(self, changed: Node) -> Any:
        return {"type": "definitions", "schema": changed, "definitions": self._definitions}


def around(node: Node, function: Callable[[Any, Callable[[Any], Any]], Any]) -> Node:
    """Put a wrap validator around `node`."""
    return {"type": "function-wrap", "function": {"type": "no-info", "function": function}, "schema": node}


def without(validator: Node) -> Node:
    """What is left of a node without its validator."""
    if "now_op" in validator:
        return {name: held for name, held in validator.items() if name != "now_op"}
    # A plain validator hides the annotated type, but its serializer still knows it.
    inner: Node = validator.get("schema") or validator.get("serialization", {}).get("schema") or {}
    return inner or {"type": "any"}


class InstancesPass(Rewriter):
    """Takes an instance of a model as it is. pydantic would run its after and wrap validators again."""

    def change(self, node: Node, mode: Any) -> Node:
        changed = self.descend(node, mode)
        inner = node
        while inner.get("type") in ("function-after", "function-wrap"):
            inner = inner["schema"]
        if inner.get("type") not in CLASSES:
            return changed
        cls = inner["cls"]
        if node is inner:
            revalidates = node.get("config", {}).get("revalidate_instances", "never") != "never"
            runs_again = revalidates and any(map(is_validator, self.tree.nodes(node)))
        else:
            declared = getattr(getattr(cls, "__pydantic_decorators__", None), "model_validators", {})
            own = [getattr(each.func, "__func__", each.func) for each in declared.values()]
            runs_again = function_of(node) in own
        if not runs_again:
            return changed
        return around(changed, lambda value, validate: value if isinstance(value, cls) else validate(value))
