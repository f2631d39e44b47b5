"""Describes, as JSON, the command line and the Python names of whichever `tenantrpc` is importable.

It also runs as a script, against a release, so it imports nothing from the tests.
"""

import inspect
import json
import sys
import typing

import click

# Reachable, but documented as serving the built-in procedures alone.
_INTERNAL = {
    "Context": {
        "__init__",
        "caller",
        "charge",
        "app_store",
        "idempotency_record",
        "slots",
        "follow",
        "keyless",
        "grows",
        "must_run_once",
        "parse",
        "claim",
        "has_started",
        "own_store",
        "procedure",
        "recheck_caller",
        "request_state",
        "runtime",
        "share",
        "tenant_data",
    },
    "Router": {"procedures", "jobs"},
    "Job": {"__init__"},
    "System": {"__init__"},
    "ApiError": {"data", "kind", "restored"},
    "Collection": {"agrees_with"},
    "collection": {"__init__"},
    **{f"testing.{name}": {"__init__"} for name in ("Client", "Server", "Subscription", "Tenant")},
}
_LIBRARIES = ("builtins", "typing", "pydantic")


def command_line():
    from tenantrpc.cli.main import tenantrpc

    return dict(_commands(tenantrpc, "tenantrpc", None))


def _commands(command, name, parent):
    context = click.Context(command, parent, **command.context_settings)
    params = command.get_params(context)
    arguments = [_param(each) for each in params if isinstance(each, click.Argument)]
    options = [each for each in params if isinstance(each, click.Option)]
    flags = {flag: _param(each) for each in options for flag in sorted(each.opts + each.secondary_opts)}
    yield name, {"arguments": arguments, "flags": flags}
    if isinstance(command, click.Group):
        for child in command.list_commands(context):
            yield from _commands(command.get_command(context, child), f"{name} {child}", context)


def _param(param):
    info = param.to_info_dict()
    kind, variables = info["type"], info["envvar"] or []
    described = {
        "name": param.name,
        "type": kind["param_type"].removesuffix("Range"),
        "required": param.required,
        "values": 0 if info.get("is_flag") else param.nargs,
        "repeats": param.multiple,
        "default": info["default"],
        "variables": [variables] if isinstance(variables, str) else variables,
    }
    limits = {name: kind[name] for name in ("choices", "min", "max") if kind.get(name) is not None}
    return json.loads(json.dumps(described | limits, default=str))


def exports():
    """What `tenantrpc` and its testing kit export, and what `ctx.collection` returns, by dotted name."""
    import tenantrpc

    names = {}
    for name in tenantrpc.__all__:
        names |= _named(name, getattr(tenantrpc, name))
    for name in tenantrpc.testing.__all__:
        names |= _named(f"testing.{name}", getattr(tenantrpc.testing, name))
    for instance in (tenantrpc.Router("example"), tenantrpc.ApiError("NOT_FOUND")):
        owner = type(instance).__name__
        names |= {f"{owner}.{name}": {"is": "value"} for name in vars(instance) if _is_public(owner, name)}
    collection = typing.get_type_hints(tenantrpc.Context.collection)["return"]
    return names | _named("collection", typing.get_origin(collection) or collection)


def sdk():
    """The names of the Python SDK: its exports, its models' fields, and each namespace's methods."""
    import tenantrpc_client as package

    names = {}
    for prefix, module in (("", package), ("models.", package.models), ("inputs.", package.inputs)):
        for name, value in vars(module).items():
            if inspect.isclass(value) and value.__module__.startswith(package.__name__) and name[0] != "_":
                names |= _named(prefix + name, value)
                fields = [field for base in value.__mro__ for field in inspect.get_annotations(base)]
                names |= {f"{prefix}{name}.{field}": {"is": "value"} for field in fields if field[0] != "_"}
    for kind in (package.Client, package.AsyncClient):
        client = kind(url="http://127.0.0.1", api_key="unused", organization_id="unused")
        for name in dir(client):
            value = getattr(client, name)
            if name[0] != "_" and type(value).__module__.startswith(package.__name__):
                names |= _named(f"{kind.__name__}.{name}", type(value))
    return names


def _is_public(owner, name):
    return (name == "__init__" or name[0] != "_") and name not in _INTERNAL.get(owner, ())


def _named(name, value):
    if not inspect.isclass(value):
        return {name: _member(value)}
    bases = [base.__name__ for base in value.__mro__[1:] if base.__name__[0] != "_"]
    names = {name: {"is": "class", "bases": bases if issubclass(value, Exception) else []}}
    own = [base for base in value.__mro__ if not base.__module__.startswith(_LIBRARIES)]
    for member in sorted({each for base in own for each in vars(base) if _is_public(name, each)}):
        names[f"{name}.{member}"] = _member(getattr(value, member))
    return names


def _member(value):
    if not inspect.isfunction(value):
        return {"is": "value"}
    params = []
    for param in inspect.signature(value).parameters.values():
        if typing.get_origin(param.annotation) is typing.Unpack:
            [options] = typing.get_args(param.annotation)
            params += [
                {"name": name, "kind": "KEYWORD_ONLY", "required": name in options.__required_keys__}
                for name in options.__annotations__
            ]
        elif param.name != "self":
            required = param.default is param.empty and not param.kind.name.startswith("VAR_")
            params.append({"name": param.name, "kind": param.kind.name, "required": required})
            if isinstance(param.default, bool | int | float | str | None):
                params[-1]["default"] = param.default
    return {"is": "async function" if inspect.iscoroutinefunction(value) else "function", "params": params}


if __name__ == "__main__":
    print(json.dumps({"command_line": command_line, "exports": exports, "sdk": sdk}[sys.argv[1]]()))
