"""The Python SDK."""

import json
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tenantrpc.sdk import events
from tenantrpc.sdk.api import Api, Method, Namespace, namespace_tree
from tenantrpc.sdk.names import assign, markdown, pascal_case, snake_case, unused
from tenantrpc.sdk.output import MARK, Files, runtime_files
from tenantrpc.sdk.package import GENERIC_ERROR, Package, name_package
from tenantrpc.sdk.plans import Planner
from tenantrpc.sdk.python_types import (
    Annotator,
    block,
    docstring,
    input_names,
    inputs_module,
    literal,
    models_module,
    module,
)
from tenantrpc.sdk.shapes import BASE64, Named, find_tags, names_within

_CLIENT_ATTRIBUTES = ("batch", "close", "send", "with_options")

_PYPROJECT = """\
[build-system]
requires = ["hatchling>=1.27"]
build-backend = "hatchling.build"

[project]
name = "{package.name}"
version = "{package.version}"
description = {summary}
readme = "README.md"
requires-python = ">=3.11"
dependencies = ["httpx>=0.27,<1", "pydantic>=2.11,<3", "typing-extensions>=4.12"]

[tool.hatch.build.targets.wheel]
packages = ["{package.module}"]
"""

_README = """\
<!-- {mark} -->
# {package.name}

{summary}, version {package.version}, for Python 3.11 or later.
Install it with `pip install PATH`, where `PATH` is this folder.

```python
from {package.module} import Client

# The settings default to {package.variables}.
# {package.about_url}
with Client() as client:
    print({example})
```

`AsyncClient` has the same methods. Every failure of a call is a `{package.base_error}`.
The manual is `docs/guides/calling/sdks.md` in the tenantrpc repository.
"""


class _Flavour(NamedTuple):
    prefix: str
    sender: str
    iterator: str | None
    """None where there is neither streaming nor paging."""
    define: str = "def"
    call: str = "self._sender.call"
    returns: str = "{}"


_SYNC = _Flavour("", "_senders.Sender", "_abc.Generator[{}, None, None]")
_ASYNC = _Flavour(
    "Async", "_senders.AsyncSender", "_abc.AsyncGenerator[{}, None]", "async def", "await self._sender.call"
)
_BATCH = _Flavour("Batch", "_calls.Queue", None, returns="_calls.Pending[{}]")


def install_command(api: Api, name: str | None, folder: Path) -> str:
    return f"pip install {shlex.quote(str(folder))}"


def generate(api: Api, name: str | None = None) -> Files:
    package = name_package(api, "pip", name)
    methods, definitions = api.key_methods, api.definitions
    params = [method.params for method in methods if method.params]
    results = [method.result for method in methods] + ([api.any_event] if api.any_event else [])
    tags = find_tags(definitions, [*params, *results]) | {(body.name, "type") for body in api.events.values()}
    models = names_within(results, definitions)
    planner = Planner(
        definitions, tags, lambda shape: isinstance(shape, Named) or shape in BASE64, input_names
    )
    sources = {
        **dict(runtime_files("python", ".py", package)),
        "__init__.py": _init_module(api, package),
        "_procedures.py": _procedures_module(methods, planner),
        "_product.py": _product_module(api, package),
        "client.py": _client_module(api, package),
        "errors.py": _errors_module(api),
        **({"events.py": events.python_module(api)} if api.events else {}),
        "inputs.py": inputs_module(definitions, names_within(params, definitions), models),
        "models.py": models_module(definitions, models, tags),
        "py.typed": "",
    }
    example = "client.plans.list()" if api.for_operator else "client.auth.whoami().organization_id"
    summary = json.dumps(package.summary, ensure_ascii=False)
    return {
        "README.md": _README.format(
            mark=MARK, package=package, summary=markdown(package.summary), example=example
        ),
        "pyproject.toml": f"# {MARK}\n{_PYPROJECT.format(package=package, summary=summary)}",
        **{f"{package.module}/{file}": f"# {MARK}\n{text}" for file, text in sources.items()},
    }


def _init_module(api: Api, package: Package) -> str:
    exports = {
        "": ["inputs", "models"],
        "_calls": ["Pending"],
        "_errors": ["ApiError", "RequestTimeoutError", package.base_error, "TransportError"],
        "_product": ["Reason"],
        "client": ["AsyncBatch", "AsyncClient", "Batch", "Client"],
        "errors": [error.name for error in api.errors],
        "events": ["parse_event"] if api.events else [],
    }
    lines = [f"from .{home} import {name} as {name}" for home, names in exports.items() for name in names]
    if package.base_error != GENERIC_ERROR:
        lines += ["", f"{GENERIC_ERROR} = {package.base_error}"]
    return "\n".join([*docstring(f"{package.summary}."), "", *lines, ""])


def _product_module(api: Api, package: Package) -> str:
    rows = "".join(f"    {literal(reason)},\n" for reason in api.reasons)
    lines = [
        *docstring("The product's variables, address and error reasons."),
        "\nfrom typing import Literal, TypeAlias\n",
        f"VARIABLE_PREFIXES = {literal(package.prefixes)}",
        f"DEFAULT_URL = {literal(package.default_url)}\n",
        f"Reason: TypeAlias = Literal[\n{rows}]" if rows else "Reason: TypeAlias = str",
        *docstring("Why the server refused. A newer server may give a reason that is not listed."),
    ]
    return "\n".join(lines) + "\n"


def _errors_module(api: Api) -> str:
    classes = [
        block(
            f"class {error.name}(_errors.ApiError, code={literal(error.code)})",
            docstring(error.description),
        )
        for error in api.errors
    ]
    return module("One class for each error code.", classes, "_errors")


def _procedures_module(methods: list[Method], planner: Planner) -> str:
    def table(name: str, rows: Iterable[tuple[str, str]]) -> str:
        return "".join([f"{name} = {{\n", *(f"    {literal(key)}: {row},\n" for key, row in rows), "}"])

    annotate = Annotator(planner.definitions, is_input=False, prefix="_models.", tolerant=True)
    rows, results, taken = [], [], set[str]()
    for method in methods:
        result = unused(f"_{pascal_case(method.full_name)}Result", taken)
        results.append(f"{result}: _t.TypeAlias = {annotate(method.result)}")
        plan = planner.plan(method.params) if method.params else None
        traits = [literal(method.full_name), literal(method.kind), f"_ENCODER.following({literal(plan)})"]
        traits.append(result)
        traits += [literal(method.paging.next_cursor)] if method.paging else []
        traits += ["frequent=True"] if method.frequent else []
        rows.append((method.full_name, f"_calls.Procedure({', '.join(traits)})"))
    records = (
        (name, "".join(["[\n", *(f"        {literal(field)},\n" for field in fields), "    ]"]))
        for name, fields in sorted(planner.records.items())
    )
    return module(
        "How each procedure's input and result cross the wire.",
        [
            table("_RECORDS: dict[str, list[dict[str, _t.Any]]]", records),
            f"_ENCODER = _encoding.Encoder(_RECORDS, {literal(planner.aliases)})",
            "\n".join(results),
            table("PROCEDURES: dict[str, _calls.Procedure]", rows),
        ],
        "_calls, _encoding, _results, models as _models",
    )


def _client_module(api: Api, package: Package) -> str:
    root = namespace_tree(api.key_methods)
    attributes = assign(root.children, snake_case, _CLIENT_ATTRIBUTES)
    titles = assign((namespace.path for namespace in root.descendants()), pascal_case)
    parts = []
    for flavour in (_SYNC, _ASYNC, _BATCH):
        classes = {path: f"_{title}_{flavour.prefix or 'Sync'}" for path, title in titles.items()}
        parts += [_namespace_class(api, namespace, classes, flavour) for namespace in root.descendants()]
        parts += _entry_classes(package, flavour, _properties(root, attributes, classes))
    operator = "_operator, " if api.for_operator else ""
    siblings = f"_base, _calls, {operator}_procedures, _senders, inputs as _inputs, models as _models"
    return module("The clients, with a method for each procedure.", parts, siblings)


def _properties(parent: Namespace, names: dict[str, str], classes: dict[str, str]) -> list[str]:
    """A property for each namespace in `parent`. `names` are those of all that its class defines."""
    decorator = "@_builtins.property" if "property" in names.values() else "@property"
    return [
        block(
            f"{decorator}\ndef {names[word]}(self) -> {classes[child.path]}",
            [f"return {classes[child.path]}(self._sender)"],
        )
        for word, child in parent.children.items()
    ]


def _entry_classes(package: Package, flavour: _Flavour, properties: list[str]) -> list[str]:
    if flavour is _BATCH:
        return [
            block("class _Batch", ["_sender: _calls.Queue", *properties], "\n\n"),
            block("class Batch(_base.Batch, _Batch)", docstring("Calls to send in one request.")),
            block("class AsyncBatch(_base.AsyncBatch, _Batch)", docstring("Calls to send in one request.")),
        ]
    prefix = flavour.prefix
    batch = block(
        f"def batch(self) -> {prefix}Batch",
        [*docstring("Collect calls, to send them in one request."), f"return {prefix}Batch(self._sender)"],
    )
    about = docstring(f"Settings default to {package.variables}.")
    home = "_operator" if package.for_operator else "_base"
    return [block(f"class {prefix}Client({home}.{prefix}Client)", [*about, batch, *properties], "\n\n")]


def _namespace_class(api: Api, namespace: Namespace, classes: dict[str, str], flavour: _Flavour) -> str:
    methods = namespace.methods
    names = assign([*(method.name for method in methods), *namespace.children], snake_case)
    taken = set(names.values())
    iterators = {m.name: unused(snake_case(m.iterator_name), taken) for m in methods if m.paging}
    annotate = Annotator(api.definitions, is_input=False, prefix="_models.", shadowed=taken)
    body = [block(f"def __init__(self, sender: {flavour.sender}) -> None", ["self._sender = sender"])]
    body += _properties(namespace, names, classes)

    def add(method: Method, head: str, returns: str, call: str, text: str) -> None:
        takes = f", /, **params: _t.Unpack[_inputs.{method.params.name}]" if method.params else ""
        procedure = f"_procedures.PROCEDURES[{literal(method.full_name)}]"
        sent = f"{call}({procedure}, {'params' if method.params else '{}'})"
        lines = [*docstring(text), f"return _t.cast({returns!r}, {sent})"]
        body.append(block(f"{head}(self{takes}) -> {returns}", lines))

    for method in methods:
        name, result = names[method.name], annotate(method.result)
        if method.kind != "subscription":
            add(
                method,
                f"{flavour.define} {name}",
                flavour.returns.format(result),
                flavour.call,
                method.description,
            )
        elif flavour.iterator:
            add(
                method,
                f"def {name}",
                flavour.iterator.format(result),
                "self._sender.stream",
                method.description,
            )
        if method.paging and flavour.iterator:
            returns = flavour.iterator.format(annotate(method.paging.item))
            text = f"Every item of `{name}`. Pages are fetched as they are needed."
            add(method, f"def {iterators[method.name]}", returns, "self._sender.iterate", text)
    return block(f"class {classes[namespace.path]}", body, "\n\n")
