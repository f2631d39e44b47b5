"""The TypeScript SDK's types, and tRPC's AppRouter."""

import json
import re
from dataclasses import dataclass
from textwrap import indent

from tenantrpc.sdk.api import Api, Method, Namespace, namespace_tree
from tenantrpc.sdk.names import comment_lines
from tenantrpc.sdk.shapes import (
    TIME,
    Alias,
    Choice,
    ListOf,
    MapOf,
    Named,
    OneOf,
    Scalar,
    Shape,
    TupleOf,
    names_within,
)

_SCALARS = {"any": "unknown", "integer": "number"}

_TRPC = """\
import type * as trpc from "@trpc/server";
import type {{ ErrorData }} from "./dist/runtime/errors.js";
import type * as types from "./dist/types.js";

type Procedures = {procedures};

type Router<Transformer extends boolean> = trpc.TRPCBuiltRouter<
  {{
    ctx: object;
    meta: object;
    errorShape: {{ code: trpc.TRPC_ERROR_CODE_NUMBER; message: string; data: ErrorData }};
    transformer: Transformer;
  }},
  Procedures
>;

/** For `createTRPCClient` at `/api/trpc`, with the superjson transformer. */
export type AppRouter = Router<true>;

/** For `createTRPCClient` at `/trpc`, with no transformer. Times in results are strings there. */
export type PlainAppRouter = Router<false>;
"""


def key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_$][A-Za-z0-9_$]*", name) else json.dumps(name)


def comment(text: str) -> list[str]:
    # An @ would begin a tag, or a directive to the compiler.
    lines = [re.sub(r"(?<!\w)@", r"\\@", line).replace("*/", "*\\/") for line in comment_lines(text)]
    if len(lines) < 2:
        return [f"/** {line} */" for line in lines]
    return ["\n".join(["/**", *(f" * {line}".rstrip() for line in lines), " */"])]


def braces(lines: list[str]) -> str:
    return "{\n" + indent("\n".join(lines), "  ") + "\n}" if lines else "{}"


@dataclass(frozen=True)
class Annotator:
    prefix: str = "types."
    date: str = "Date"

    def __call__(self, shape: Shape) -> str:
        match shape:
            case Scalar(kind):
                return self.date if shape == TIME else _SCALARS.get(kind, kind)
            case Choice(values):
                return " | ".join(map(json.dumps, values))
            case ListOf(item):
                return f"({self(item)})[]" if isinstance(item, Choice | OneOf) else f"{self(item)}[]"
            case TupleOf(items):
                return f"[{', '.join(map(self, items))}]"
            case MapOf(value):
                return f"{{ [key: string]: {self(value)} }}"
            case OneOf(options):
                return " | ".join(dict.fromkeys(map(self, options)))
            case Named(name):
                return self.prefix + name


def types_module(api: Api) -> str:
    inputs = set(names_within([m.params for m in api.methods if m.params], api.definitions))
    received = [method.result for method in api.methods] + ([api.any_event] if api.any_event else [])
    outputs = set(names_within(received, api.definitions))
    annotate = Annotator("", "globalThis.Date" if "Date" in api.definitions else "Date")
    parts = []
    for name in sorted(inputs | outputs):
        definition = api.definitions[name]
        if isinstance(definition, Alias):
            text = f"export type {name} = {annotate(definition.shape)};"
        else:
            lines = []
            for field in definition.fields:
                # The server fills defaults in, so only an input may lack such a field.
                present = field.required_in_input or (field.has_default and name not in inputs)
                typed = f": {annotate(field.shape)}" if present else f"?: {annotate(field.shape)} | undefined"
                lines += [*comment(field.description), f"{key(field.name)}{typed};"]
            text = f"export interface {name} {braces(lines)}"
        parts.append("\n".join([*comment(definition.description), text]))
    return "\n\n".join(parts or ["export {};"]) + "\n"


def trpc_module(api: Api) -> str:
    return _TRPC.format(procedures=_router(namespace_tree(api.methods)))


def _router(namespace: Namespace) -> str:
    lines = [line for each in namespace.methods for line in (*comment(each.description), _procedure(each))]
    return braces([*lines, *(f"{word}: {_router(child)};" for word, child in namespace.children.items())])


def _procedure(method: Method) -> str:
    annotate = Annotator()
    takes = [annotate(method.params)] if method.params else []
    takes += [] if method.needs_params else ["void"]
    output = annotate(method.result)
    if method.kind == "subscription":
        # tRPC hands over an event that has an id together with it.
        output = f"{{ id: string; data: {output} }}" if method.resumable else output
        output = f"AsyncIterable<{output}, void, unknown>"
    traits = f"{{ input: {' | '.join(takes)}; output: {output}; meta: object }}"
    return f"{method.name}: trpc.TRPC{method.kind.capitalize()}Procedure<{traits}>;"
