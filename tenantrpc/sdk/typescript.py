"""The TypeScript SDK."""

import json
import re
import shlex
from pathlib import Path
from typing import Any, Literal

from tenantrpc.sdk import events
from tenantrpc.sdk.api import Api, Method, Namespace, namespace_tree
from tenantrpc.sdk.names import assign, markdown, unused
from tenantrpc.sdk.output import MARK, Files, runtime_files
from tenantrpc.sdk.package import Package, name_package
from tenantrpc.sdk.plans import Planner
from tenantrpc.sdk.shapes import FLOAT, TIME, find_tags, walk
from tenantrpc.sdk.typescript_types import Annotator, braces, comment, trpc_module, types_module

# A module is written as source, or as either of the two files that the compiler would make of that.
Form = Literal["ts", "js", "d.ts"]

# A client with a `then` would pass for a promise.
_CLIENT_MEMBERS = ("batch", "constructor", "then")

_README = """\
<!-- {mark} -->
# {package.name}

{summary}, version {package.version}, on plain `fetch`.
{install}
```ts
import {{ Client }} from "{package.name}";

// The settings default to {package.variables}.
// {package.about_url}
const client = new Client();
console.log({example});
```

Every failure of a call is a `{package.base_error}`.
{trpc}The manual is `docs/guides/calling/sdks.md` in the tenantrpc repository.
"""
_ABOUT_INSTALLING = """\
Run this in your project, where `PATH` is this folder, and commit the `.tgz` file with your lockfile:

```sh
{}
```
"""
_ABOUT_TRPC = """For tRPC's own client, `import type {{ AppRouter }} from "{}/trpc"`.\n"""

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
export {{ ApiError, RequestTimeoutError, {base_errors}, TransportError }} from "./runtime/errors.js";
export type {{ CallOptions }} from "./runtime/options.js";
export type {{ ClientOptions }} from "./runtime/{options}.js";
export type {{ Reason }} from "./runtime/product.js";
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
_CLIENT_SCRIPT = """\
import {{ ERROR_CLASSES }} from "./errors.js";
import {{ PLANS, PROCEDURES }} from "./procedures.js";
import {{ Call, Sender }} from "./runtime/sender.js";

const BATCH = {batch};

export class Client {{
  #sender;

  constructor(options = {{}}) {{
    this.#sender = new Sender(options, PLANS, ERROR_CLASSES);
  }}

  async batch(collect, options) {{
    return this.#sender.batch(collect(BATCH), options);
  }}
{namespaces}}}
"""
_CLIENT_DECLARATIONS = """\
import type {{ CallOptions, ClientOptions }} from "./runtime/options.js";
import type {{ Call, Outcomes }} from "./runtime/sender.js";
import type * as types from "./types.js";

/** The procedures that a batch may hold. */
export type Batch = {batch};

export declare class Client {{
  #private;

  /** Settings default to {variables}. */
  constructor(options?: ClientOptions);

  /** Run calls in order, in one request. Each gets its own outcome, as from `Promise.allSettled`. */
  batch<const Calls extends readonly Call<unknown>[]>(
    collect: (batch: Batch) => Calls,
    options?: CallOptions,
  ): Promise<Outcomes<Calls>>;
{namespaces}}}
"""
_TENANTS_RUNTIME = """\
import type { CallOptions, ClientOptions } from "./runtime/options.js";
import { Call, type Outcomes, Sender } from "./runtime/sender.js";"""
_OPERATORS_RUNTIME = """\
import { type ClientOptions, Sender } from "./runtime/operator.js";
import type { CallOptions } from "./runtime/options.js";
import { Call, type Outcomes } from "./runtime/sender.js";"""


def install_command(api: Api, name: str | None, folder: Path) -> str:
    return _install_command(name_package(api, "npm", name), shlex.quote(str(folder)))


def _install_command(package: Package, folder: str) -> str:
    """By way of a tarball, since `npm ci` installs a folder as it was installed only with the same flags."""
    tarball = f"{package.name.lstrip('@').replace('/', '-')}-{package.version}.tgz"
    return f"npm pack {folder} && npm install ./{tarball}"


def generate(api: Api, name: str | None = None) -> Files:
    package = name_package(api, "npm", name)
    sources = {f"src/{file}": text for file, text in _modules(api, package, "ts").items()}
    sources["tsconfig.json"] = json.dumps(_TSCONFIG, indent=2) + "\n"
    manifest = _manifest(package) | {
        # npm runs this when it packs a folder, but does not install that folder's devDependencies first.
        "scripts": {"prepare": "npm exec --yes --package=typescript@5 -- tsc"},
        "devDependencies": {"typescript": "^5.7.2"},
    }
    return _package(
        api, package, manifest, sources, _ABOUT_INSTALLING.format(_install_command(package, "PATH"))
    )


def generate_built(api: Api, name: str | None = None) -> Files:
    """Return the tenants' package as `npm pack` would leave it, though a server has no compiler."""
    package = name_package(api, "npm", name)
    modules = _modules(api, package, "js") | _modules(api, package, "d.ts")
    return _package(
        api, package, _manifest(package), {f"dist/{file}": text for file, text in modules.items()}
    )


def _modules(api: Api, package: Package, form: Form) -> Files:
    runtime = runtime_files("typescript" if form == "ts" else "compiled", f".{form}", package)
    modules = {
        "runtime/product": _product_module(api, package, form),
        "client": _client_module(api, package, form),
        "errors": _errors_module(api, form),
        **({"events": events.typescript_module(api, form)} if api.events else {}),
        "index": _index_module(api, package, form),
        **({} if form == "d.ts" else {"procedures": _procedures_module(api, form)}),
        **({} if form == "js" else {"types": types_module(api)}),
    }
    return {
        **{f"runtime/{file}": text for file, text in runtime},
        **{f"{name}.{form}": text for name, text in modules.items()},
    }


def _package(
    api: Api, package: Package, manifest: dict[str, Any], sources: Files, install: str = ""
) -> Files:
    if api.for_operator:
        example, about_trpc = "await client.plans.list()", ""
    else:
        example, about_trpc = "(await client.auth.whoami()).organizationId", _ABOUT_TRPC.format(package.name)
        # Outside src, so that building the package needs no tRPC.
        sources = sources | {"trpc.d.ts": trpc_module(api), "trpc.js": "export {};\n"}
    readme = _README.format(
        mark=MARK,
        package=package,
        summary=markdown(package.summary),
        install=install,
        example=example,
        trpc=about_trpc,
    )
    return {
        "README.md": readme,
        "package.json": json.dumps(manifest, indent=2) + "\n",
        **{file: f"// {MARK}\n{text}" for file, text in sources.items()},
    }


def _manifest(package: Package) -> dict[str, Any]:
    manifest: dict[str, Any] = {
        "//": MARK,
        "name": package.name,
        "version": package.version,
        "description": package.summary,
        "type": "module",
        "sideEffects": False,
        "engines": {"node": ">=20"},
        "types": "./dist/index.d.ts",
        "exports": {".": {"types": "./dist/index.d.ts", "default": "./dist/index.js"}},
        "files": ["dist"],
    }
    if not package.for_operator:
        manifest["exports"]["./trpc"] = {"types": "./trpc.d.ts", "default": "./trpc.js"}
        manifest["files"] += ["trpc.d.ts", "trpc.js"]
        manifest["peerDependencies"] = {"@trpc/server": "^11.4.0"}
        manifest["peerDependenciesMeta"] = {"@trpc/server": {"optional": True}}
    return manifest


def _index_module(api: Api, package: Package, form: Form) -> str:
    base, *aliases = package.error_names
    text = _INDEX.format(
        errors=", ".join(error.name for error in api.errors),
        base_errors=", ".join([base, *(f"{base} as {alias}" for alias in aliases)]),
        options="operator" if api.for_operator else "options",
    )
    text += 'export { parseEvent } from "./events.js";\n' if api.events else ""
    return re.sub(r"export type .*\n|type \w+, ", "", text) if form == "js" else text


def _constant(name: str, annotation: str, value: str, form: Form) -> str:
    if form == "d.ts":
        return f"export declare const {name}: {annotation};"
    return f"export const {name}{f': {annotation}' if form == 'ts' else ''} = {value};"


def _product_module(api: Api, package: Package, form: Form) -> str:
    lines = [
        _constant("VARIABLE_PREFIXES", "[string, ...string[]]", json.dumps(package.prefixes), form),
        _constant("DEFAULT_URL", "string", json.dumps(package.default_url), form),
    ]
    if form != "js":
        reasons = "".join(f'\n  | "{reason}"' for reason in api.reasons) or " string"
        about = comment("Why the server refused. A newer server may give a reason that is not listed.")
        lines += ["", *about, f"export type Reason ={reasons};"]
    return "\n".join(lines) + "\n"


def _errors_module(api: Api, form: Form) -> str:
    parts = ['import { ApiError } from "./runtime/errors.js";']
    for error in api.errors:
        naming = f'name = "{error.name}";'
        body = braces({"ts": [f"override {naming}"], "js": [naming], "d.ts": []}[form])
        head = f"export {'declare ' if form == 'd.ts' else ''}class {error.name} extends ApiError"
        parts.append("\n".join([*comment(error.description), f"{head} {body}"]))
    rows = "".join(f'  ["{error.code}", {error.name}],\n' for error in api.errors)
    parts.append(_constant("ERROR_CLASSES", "Map<string, typeof ApiError>", f"new Map([\n{rows}])", form))
    return "\n\n".join(parts) + "\n"


def _procedures_module(api: Api, form: Form) -> str:
    shapes = [shape for method in api.key_methods for shape in (method.params, method.result) if shape]
    planner = Planner(
        api.definitions, find_tags(api.definitions, shapes), lambda shape: shape in (TIME, FLOAT)
    )
    rows = []
    for method in api.key_methods:
        traits: dict[str, object] = {"name": method.full_name, "kind": method.kind}
        traits["plan"] = planner.plan(method.result)
        # An input's times need no plan, since a Date says what it is.
        if method.params and FLOAT in walk([method.params], api.definitions):
            traits["inputPlan"] = planner.plan(method.params)
        traits |= {"nextCursor": method.paging.next_cursor} if method.paging else {}
        traits |= {"frequent": True} if method.frequent else {}
        rows.append(f'"{method.full_name}": {json.dumps(traits)},')
    records = [
        "".join([f"{name}: [\n", *(f"  {json.dumps(field)},\n" for field in fields), "],"])
        for name, fields in sorted(planner.records.items())
    ]
    plans = braces([f"records: {braces(records)},", f"aliases: {json.dumps(planner.aliases)},"])
    if form == "js":
        return f"export const PLANS = {plans};\n\nexport const PROCEDURES = {braces(rows)};\n"
    return (
        'import type { Plans } from "./runtime/json.js";\n'
        'import type { Procedure } from "./runtime/sender.js";\n\n'
        f"export const PLANS: Plans = {plans};\n\n"
        f"export const PROCEDURES = {braces(rows)} satisfies {{ [name: string]: Procedure }};\n"
    )


def _client_module(api: Api, package: Package, form: Form) -> str:
    root = namespace_tree(api.key_methods)
    members = assign(root.children, str, _CLIENT_MEMBERS, python=False)
    template, member = {
        "ts": (_CLIENT, "readonly {} = {};"),
        "js": (_CLIENT_SCRIPT, "{} = {};"),
        "d.ts": (_CLIENT_DECLARATIONS, "readonly {}: {};"),
    }[form]
    batch, namespaces = [], []
    for word, namespace in root.children.items():
        batch.append(f"{members[word]}: {_batch_object(namespace, form)},")
        declared = member.format(members[word], _client_object(namespace, form))
        namespaces.append("\n  " + declared.replace("\n", "\n  ") + "\n")
    return template.format(
        runtime=_OPERATORS_RUNTIME if api.for_operator else _TENANTS_RUNTIME,
        variables=package.variables,
        batch=braces(batch),
        namespaces="".join(namespaces),
    )


def _params(method: Method) -> list[str]:
    return (
        [f"params{'' if method.needs_params else '?'}: {Annotator()(method.params)}"] if method.params else []
    )


def _arguments(method: Method) -> str:
    return f'PROCEDURES["{method.full_name}"], {"params" if method.params else "undefined"}'


def _function(name: str, params: list[str], returns: str, body: str, text: str, form: Form) -> list[str]:
    """Return the lines of an object's member that is a function."""
    if form == "js":
        return [f"{name}: ({', '.join(re.split('[?:]', each)[0] for each in params)}) => {body},"]
    head = f"{name}: ({', '.join(params)})"
    lines = [f"{head}: {returns} =>", f"  {body},"] if form == "ts" else [f"{head} => {returns},"]
    return [*comment(text), *lines]


def _batch_object(namespace: Namespace, form: Form) -> str:
    lines = []
    for method in namespace.methods:
        if method.kind != "subscription":
            returns, body = f"Call<{Annotator()(method.result)}>", f"new Call({_arguments(method)}, PLANS)"
            lines += _function(method.name, _params(method), returns, body, method.description, form)
    return braces(
        [*lines, *(f"{word}: {_batch_object(child, form)}," for word, child in namespace.children.items())]
    )


def _client_object(namespace: Namespace, form: Form) -> str:
    annotate = Annotator()
    taken = {*(method.name for method in namespace.methods), *namespace.children}
    lines = []

    def add(method: Method, name: str, verb: str, returns: str, text: str) -> None:
        body = f"this.#sender.{verb}({_arguments(method)}, options)"
        lines.extend(_function(name, [*_params(method), "options?: CallOptions"], returns, body, text, form))

    for method in namespace.methods:
        result = annotate(method.result)
        if method.kind == "subscription":
            add(method, method.name, "stream", f"AsyncGenerator<{result}, void>", method.description)
        else:
            add(method, method.name, "call", f"Promise<{result}>", method.description)
        if method.paging:
            name = unused(method.iterator_name, taken, python=False)
            text = f"Every item of `{method.name}`. Pages are fetched as they are needed."
            add(method, name, "iterate", f"AsyncGenerator<{annotate(method.paging.item)}, void>", text)
    return braces(
        [*lines, *(f"{word}: {_client_object(child, form)}," for word, child in namespace.children.items())]
    )
