"""An OpenRPC document, read into what the generators need."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import pydantic

from server.rpc.app import BASE_URL
from server.rpc.describe.openrpc import LOCAL_URL
from tenantrpc.sdk.json_schema import DocumentError, SchemaReader
from tenantrpc.sdk.names import assign, pascal_case
from tenantrpc.sdk.shapes import Alias, Definitions, Field, ListOf, Named, Record, Shape, one_of

Kind = Literal["query", "mutation", "subscription"]

_METHOD_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*(\.[A-Za-z][A-Za-z0-9_]*){1,100}")
OWN_ERRORS = ("ApiError", "RequestTimeoutError", "TenantRpcError", "TransportError")
_Code = Annotated[str, pydantic.StringConstraints(pattern=r"^[A-Z][A-Z0-9_]*$")]


class _Described(pydantic.BaseModel):
    name: str
    description: str = ""
    required: bool = False
    body: Any = pydantic.Field(alias="schema")


class _Method(pydantic.BaseModel):
    name: str
    summary: str = ""
    description: str = ""
    params: list[_Described]
    result: _Described
    # One that does not say is never repeated.
    kind: Kind = pydantic.Field("mutation", alias="x-kind")
    scope: str | None = pydantic.Field(None, alias="x-scope")
    session_only: bool = pydantic.Field(False, alias="x-session-only")
    resumable: bool = pydantic.Field(False, alias="x-resumable")
    frequent: bool = pydantic.Field(False, alias="x-frequent")


class _Reason(pydantic.BaseModel):
    code: _Code


class _Error(pydantic.BaseModel):
    reasons: dict[_Code, _Reason] = pydantic.Field({}, validation_alias=pydantic.AliasPath("data", "reasons"))


class _Components(pydantic.BaseModel):
    schemas: dict[str, Any] = {}
    errors: dict[str, _Error] = {}


class _Document(pydantic.BaseModel):
    openrpc: str
    title: str = pydantic.Field("", validation_alias=pydantic.AliasPath("info", "title"))
    version: str = pydantic.Field("", validation_alias=pydantic.AliasPath("info", "version"))
    for_operator: bool = pydantic.Field(False, validation_alias=pydantic.AliasPath("info", "x-operator"))
    server_url: Any = pydantic.Field(None, validation_alias=pydantic.AliasPath("servers", 0, "url"))
    methods: list[_Method]
    events: list[_Described] = pydantic.Field([], alias="x-events")
    components: _Components = _Components()


@dataclass(frozen=True)
class Paging:
    item: Shape
    next_cursor: str
    """The name of the result's field."""


@dataclass(frozen=True)
class Method:
    namespace: str
    name: str
    kind: Kind
    description: str
    for_keys: bool
    resumable: bool
    """Whether a subscription's events have ids."""
    frequent: bool
    """Whether a mutation gets no Idempotency-Key unless its caller gives one."""
    params: Named | None
    needs_params: bool
    result: Shape
    paging: Paging | None
    iterator_name: str
    """The name of the method that walks all pages."""

    @property
    def full_name(self) -> str:
        return f"{self.namespace}.{self.name}"


@dataclass(frozen=True)
class ErrorClass:
    name: str
    code: str
    reasons: list[str]

    @property
    def description(self) -> str:
        return f"Known reasons: {', '.join(self.reasons)}." if self.reasons else ""


@dataclass(frozen=True)
class Api:
    title: str
    """The product's, on one line. Empty if the document has none."""
    version: str
    methods: list[Method]
    definitions: Definitions
    errors: list[ErrorClass]
    for_operator: bool
    default_url: str
    """Where a client calls unless it is told. If this is empty, it must be told."""
    events: dict[str, Named]
    """The body of each webhook event that the app declares."""
    any_event: Named | None
    """The union of those, if there are any."""

    @property
    def reasons(self) -> list[str]:
        return sorted({reason for error in self.errors for reason in error.reasons})

    @property
    def key_methods(self) -> list[Method]:
        return [method for method in self.methods if method.for_keys]


@dataclass(frozen=True)
class Namespace:
    path: str
    """Its whole name, such as `tickets.comments`. Empty for the root."""
    methods: list[Method]
    children: dict[str, "Namespace"]

    def descendants(self) -> Iterator["Namespace"]:
        for child in self.children.values():
            yield child
            yield from child.descendants()


def namespace_tree(methods: list[Method]) -> Namespace:
    root = Namespace("", [], {})
    for method in sorted(methods, key=lambda method: method.namespace.split(".")):
        node = root
        for word in method.namespace.split("."):
            node = node.children.setdefault(word, Namespace(f"{node.path}.{word}".lstrip("."), [], {}))
        node.methods.append(method)
    return root


def read_api(content: Any) -> Api:
    if not isinstance(content, dict):
        raise DocumentError("the top", "it must be a JSON object")
    try:
        document = _Document.model_validate(content, strict=True)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        problem = "it must be an object" if fault["type"] == "model_type" else fault["msg"].lower()
        raise DocumentError(".".join(map(str, fault["loc"])), problem) from None
    listed = [method for method in document.methods if not method.name.startswith("rpc.")]
    _refuse_repeats([method.name for method in listed], "methods")
    _refuse_repeats([event.name for event in document.events], "x-events")
    try:
        reader = SchemaReader(document.components.schemas)
        methods = [_read_method(method, reader, document.for_operator) for method in listed]
        events = {event.name: _read_event(event, reader) for event in document.events}
        reader.require_discriminators()
    except RecursionError:
        raise DocumentError("a schema", "it nests too deeply") from None
    namespaces = {namespace.path for namespace in namespace_tree(methods).descendants()}
    if both := namespaces & {method.full_name for method in methods}:
        raise DocumentError(min(both), "this is both a method and a namespace")
    errors = _error_classes(document)
    union = Alias("One of the app's own events. Its `type` tells which.", one_of(events.values()))
    return Api(
        _title(document),
        document.version,
        methods,
        reader.definitions,
        errors,
        document.for_operator,
        _default_url(document),
        events,
        reader.define("WebhookEvent", union) if events else None,
    )


def _default_url(document: _Document) -> str:
    url = document.server_url
    if not (isinstance(url, str) and BASE_URL.fullmatch(url)):
        return LOCAL_URL
    return url.rstrip("/").removesuffix("/operator/rpc" if document.for_operator else "/rpc")


def _title(document: _Document) -> str:
    title = document.title.removesuffix(" operator") if document.for_operator else document.title
    return " ".join("".join(c if c.isprintable() else " " for c in title).split())


def _read_method(method: _Method, reader: SchemaReader, for_operator: bool) -> Method:
    where = method.name
    if not _METHOD_NAME.fullmatch(where):
        raise DocumentError(where, "a method's name must be words with dots, such as invoices.create")
    _refuse_repeats([param.name for param in method.params], f"{where}.params")
    namespace, _, name = method.name.rpartition(".")
    title = pascal_case(method.name)
    fields = tuple(
        Field(
            param.name,
            reader.read(param.body, title + pascal_case(param.name), f"{where}.params.{param.name}"),
            param.description,
            param.required,
        )
        for param in method.params
    )
    params = Record(f"The input of `{method.name}`.", fields)
    result = reader.read(method.result.body, f"{title}Result", f"{where}.result")
    scope = f"\n\nNeeds the scope `{method.scope}`." if method.scope else ""
    return Method(
        namespace=namespace,
        name=name,
        kind=method.kind,
        description=((method.description or method.summary) + scope).strip(),
        for_keys=not method.session_only,
        resumable=method.resumable,
        frequent=method.frequent,
        params=reader.define(f"{title}Params", params) if fields else None,
        needs_params=any(field.required for field in fields),
        result=result,
        paging=_paging(params, result, reader.definitions) if method.kind == "query" else None,
        iterator_name=_iterator_name(name, for_operator),
    )


def _read_event(event: _Described, reader: SchemaReader) -> Named:
    where = f"x-events.{event.name}"
    schema = {"description": event.description, **event.body} if isinstance(event.body, dict) else {}
    body = reader.read(schema, f"{pascal_case(event.name)}Event", where)
    if not isinstance(body, Named):
        raise DocumentError(where, "its schema must be an object with properties")
    return body


def _iterator_name(name: str, for_operator: bool) -> str:
    """`list` gives `iterate`, and `listSessions` gives `iterateSessions`.

    The operator's `usage.get` gives `iterate` too. A tenant's `get` keeps its released name, `iterateGet`.
    """
    rest = "" if for_operator and name == "get" else re.sub(r"^list(?![a-z])", "", name)
    return f"iterate{rest[:1].upper()}{rest[1:]}"


def _paging(params: Record, result: Shape, definitions: Definitions) -> Paging | None:
    page = definitions[result.name] if isinstance(result, Named) else None
    if not isinstance(page, Record) or not params.field("cursor"):
        return None
    items, next_cursor = page.field("items"), page.field("nextCursor") or page.field("next_cursor")
    if items and next_cursor and isinstance(items.shape, ListOf):
        return Paging(items.shape.item, next_cursor.name)
    return None


def _error_classes(document: _Document) -> list[ErrorClass]:
    reasons: dict[str, list[str]] = {}
    for error in document.components.errors.values():
        for reason, kind in error.reasons.items():
            reasons.setdefault(kind.code, []).append(reason)
    names = assign(
        reasons, lambda code: pascal_case(code.lower()).removesuffix("Error") + "Error", OWN_ERRORS
    )
    return [ErrorClass(names[code], code, sorted(reasons[code])) for code in sorted(reasons)]


def _refuse_repeats(names: list[str], where: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise DocumentError(where, f"{name!a} is listed twice")
        seen.add(name)
