"""The TypeScript SDK."""

import json
from typing import Any

from tenantrpc.sdk.api import Api, Method, by_namespace
from tenantrpc.sdk.names import assign, unused
from tenantrpc.sdk.output import MARK, Files, runtime_files
from tenantrpc.sdk.plans import Planner
from tenantrpc.sdk.shapes import TIME, find_tags
from tenantrpc.sdk.typescript_types import Annotator, braces, comment, trpc_module, types_module

# A client with a `then` would pass for a promise.
_CLIENT_MEMBERS = ("batch", "constructor", "then")

_README = """\
<!-- {mark} -->
# {api.package}

{api.summary}, on plain `fetch`. Install it with `npm install --install-links PATH`,
where `PATH` is this folder.

```ts
import {{ Client }} from "{api.package}";

// The settings default to {api.variables}.
const client = new Client();
console.log({example});
```

{trpc}The manual is
`docs/sdks.md` in the tenantrpc repository.
"""
_ABOUT_TRPC = """For tRPC's own client, `import type { AppRouter } from "tenantrpc-client/trpc"`. """

_TSCONFIG = {
    "compilerOptions": {
        "strict": True,
        "exactOptionalPropertyTypes": True,
        "noUncheckedIndexedAccess": True,
        "target": "es2022",
        "module": "nodenext",
        "lib": ["es2022", "dom"],
        "types": [],
        "skipLibCheck": True,
        "declaration": True,
        "rootDir": "src",
        "outDir": "dist",
    },
    "include": ["src"],
}

_INDEX = """\
export {{ type Batch, Client }} from "./client.js";
export {{ {errors} }} from "./errors.js";
export {{ ApiError, RequestTimeoutError, TenantRpcError, TransportError }} from "./runtime/errors.js";
export type {{ CallOptions }} from "./runtime/options.js";
export type {{ ClientOptions }} from "./runtime/{options}.js";
export type * from "./types.js";
export type * as types from "./types.js";
"""

_CLIENT = """\
import {{ ERROR_CLASSES }} from "./errors.js";
import {{ PLANS, PROCEDURES }} from "./procedures.js";
{runtime}
import type * as types from "./types.js";

const BATCH = {batch};

/** The procedures that a batch may hold. */
export type Batch = typeof BATCH;

export class Client {{
  readonly #sender: Sender;

  /** Settings default to {variables}. */
  constructor(options: ClientOptions = {{}}) {{
    this.#sender = new Sender(options, PLANS, ERROR_CLASSES);
  }}

  /** Run calls in order, in one request. Each gets its own outcome, as from `Promise.allSettled`. */
  async batch<const Calls extends readonly Call<unknown>[]>(
    collect: (batch: Batch) => Calls,
    options?: CallOptions,
  ): Promise<Outcomes<Calls>> {{
    return this.#sender.batch(collect(BATCH), options);
  }}
{namespaces}}}
"""
_TENANTS_RUNTIME = """\
import type { CallOptions, ClientOptions } from "./runtime/options.js";
import { Call, type Outcomes, Sender } from "./runtime/sender.js";"""
_OPERATORS_RUNTIME = """\
import { type ClientOptions, Sender } from "./runtime/operator.js";
import type { CallOptions } from "./runtime/options.js";
import { Call, type Outcomes } from "./runtime/sender.js";"""


def generate(api: Api) -> Files:
    runtime = runtime_files("typescript", ".ts", for_operator=api.for_operator)
    errors = ", ".join(error.name for error in api.errors)
    sources = {
        **{f"src/runtime/{name}": text for name, text in runtime},
        "src/client.ts": _client_module(api),
        "src/errors.ts": _errors_module(api),
        "src/index.ts": _INDEX.format(errors=errors, options="operator" if api.for_operator else "options"),
        "src/procedures.ts": _procedures_module(api),
        "src/types.ts": types_module(api),
        "tsconfig.json": json.dumps(_TSCONFIG, indent=2) + "\n",
    }
    if api.for_operator:
        example, about_trpc = "await client.plans.list()", ""
    else:
        example, about_trpc = "(await client.auth.whoami()).organizationId", _ABOUT_TRPC
        # Outside src, so that building the package needs no tRPC.
        sources |= {"trpc.d.ts": trpc_module(api), "trpc.js": "export {};\n"}
    return {
        "README.md": _README.format(mark=MARK, api=api, example=example, trpc=about_trpc),
        "package.json": json.dumps(_package(api), indent=2) + "\n",
        **{name: f"// {MARK}\n{text}" for name, text in sources.items()},
    }


def _package(api: Api) -> dict[str, Any]:
    package: dict[str, Any] = {
        "//": MARK,
        "name": api.package,
        "version": api.version,
        "description": api.summary,
        "type": "module",
        "sideEffects": False,
        "engines": {"node": ">=20"},
        "types": "./dist/index.d.ts",
        "exports": {".": {"types": "./dist/index.d.ts", "default": "./dist/index.js"}},
        "files": ["dist"],
        # npm runs this when it installs a folder, but does not install that folder's devDependencies first.
        "scripts": {"prepare": "npm exec --yes --package=typescript@5 -- tsc"},
        "devDependencies": {"typescript": "^5.7.2"},
    }
    if not api.for_operator:
        package["exports"]["./trpc"] = {"types": "./trpc.d.ts", "default": "./trpc.js"}
        package["files"] += ["trpc.d.ts", "trpc.js"]
        package["peerDependencies"] = {"@trpc/server": "^11.4.0"}
        package["peerDependenciesMeta"] = {"@trpc/server": {"optional": True}}
    return package


def _errors_module(api: Api) -> str:
    parts = ['import { ApiError } from "./runtime/errors.js";']
    for error in api.errors:
        body = braces([f'override name = "{error.name}";'])
        about = comment(f"Known reasons: {', '.join(error.reasons)}.")
        parts.append("\n".join([*about, f"export class {error.name} extends ApiError {body}"]))
    rows = "".join(f'  ["{error.code}", {error.name}],\n' for error in api.errors)
    parts.append(f"export const ERROR_CLASSES = new Map<string, typeof ApiError>([\n{rows}]);")
    return "\n\n".join(parts) + "\n"


def _procedures_module(api: Api) -> str:
    results = [method.result for method in api.key_methods]
    planner = Planner(api.definitions, find_tags(api.definitions, results), lambda shape: shape == TIME)
    rows = []
    for method in api.key_methods:
        traits = {"name": method.full_name, "kind": method.kind, "plan": planner.plan(method.result)}
        traits |= {"nextCursor": method.paging.next_cursor} if method.paging else {}
        rows.append(f'"{method.full_name}": {json.dumps(traits)},')
    records = [
        "".join([f"{name}: [\n", *(f"  {json.dumps(field)},\n" for field in fields), "],"])
        for name, fields in sorted(planner.records.items())
    ]
    plans = braces([f"records: {braces(records)},", f"aliases: {json.dumps(planner.aliases)},"])
    return (
        'import type { Plans } from "./runtime/json.js";\n'
        'import type { Procedure } from "./runtime/sender.js";\n\n'
        f"export const PLANS: Plans = {plans};\n\n"
        f"export const PROCEDURES = {braces(rows)} satisfies {{ [name: string]: Procedure }};\n"
    )


def _client_module(api: Api) -> str:
    grouped = by_namespace(api.key_methods)
    members = assign(grouped, str, _CLIENT_MEMBERS, python=False)
    batch, namespaces = [], []
    for namespace, methods in grouped.items():
        queued = [line for method in methods if method.kind != "subscription" for line in _queued(method)]
        batch.append(f"{members[namespace]}: {braces(queued)},")
        declared = f"readonly {members[namespace]} = {braces(_members(methods))};"
        namespaces.append("\n  " + declared.replace("\n", "\n  ") + "\n")
    return _CLIENT.format(
        runtime=_OPERATORS_RUNTIME if api.for_operator else _TENANTS_RUNTIME,
        variables=api.variables,
        batch=braces(batch),
        namespaces="".join(namespaces),
    )


def _params(method: Method) -> list[str]:
    return (
        [f"params{'' if method.needs_params else '?'}: {Annotator()(method.params)}"] if method.params else []
    )


def _arguments(method: Method) -> str:
    return f'PROCEDURES["{method.full_name}"], {"params" if method.params else "undefined"}'


def _queued(method: Method) -> list[str]:
    head = f"{method.name}: ({''.join(_params(method))}): Call<{Annotator()(method.result)}> =>"
    return [*comment(method.description), head, f"  new Call({_arguments(method)}),"]


def _members(methods: list[Method]) -> list[str]:
    annotate = Annotator()
    taken = {method.name for method in methods}
    lines = []

    def add(method: Method, name: str, verb: str, returns: str, text: str) -> None:
        head = f"{name}: ({', '.join([*_params(method), 'options?: CallOptions'])}): {returns} =>"
        lines.extend([*comment(text), head, f"  this.#sender.{verb}({_arguments(method)}, options),"])

    for method in methods:
        result = annotate(method.result)
        if method.kind == "subscription":
            add(method, method.name, "stream", f"AsyncGenerator<{result}, void>", method.description)
        else:
            add(method, method.name, "call", f"Promise<{result}>", method.description)
        if method.paging:
            name = unused(method.iterator_name, taken, python=False)
            text = f"Every item of `{method.name}`. Pages are fetched as they are needed."
            add(method, name, "iterate", f"AsyncGenerator<{annotate(method.paging.item)}, void>", text)
    return lines
