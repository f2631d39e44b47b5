"""Each SDK's function that reads a webhook's body as one of the app's declared events."""

import json

from tenantrpc.sdk.api import Api
from tenantrpc.sdk.plans import Planner
from tenantrpc.sdk.python_types import literal
from tenantrpc.sdk.shapes import FLOAT, TIME, find_tags

_PYTHON = '''\
"""Reading the events that a webhook is sent."""

from __future__ import annotations

import json

from . import models

_MODELS: dict[str, type[{classes}]] = {{
{rows}}}


def parse_event(body: str | bytes) -> models.{union} | None:
    """Read a webhook's body. Check its signature first, since this does not.

    Returns None for a built-in event, and for one that is newer than this client.
    """
    event = json.loads(body)
    if not (isinstance(event, dict) and isinstance(event.get("type"), str)):
        raise ValueError("This is not the body of a webhook.")
    model = _MODELS.get(event["type"])
    return model.model_validate(event, by_alias=True, by_name=False) if model else None
'''

_ABOUT = """\
/**
 * Read a webhook's body. Check its signature first, since this does not.
 * Returns undefined for a built-in event, and for one that is newer than this client.
 */
"""
_SIGNATURE = "function parseEvent(body: string): types.{0} | undefined"
_IMPORT_TYPES = 'import type * as types from "./types.js";\n'
_SCRIPT = """\
import {{ isObject, parse, revive{plan_types} }} from "./runtime/json.js";
{import_types}
const PLANS{of_plans} = {plans};
const EVENTS = new Map{of_events}({events});

{about}export {signature} {{
  const event = parse(body);
  if (!isObject(event) || typeof event.type !== "string") {{
    throw new TypeError("This is not the body of a webhook.");
  }}
  return EVENTS.has(event.type) ? (revive(event, EVENTS.get(event.type), PLANS){cast}) : undefined;
}}
"""


def python_module(api: Api) -> str:
    assert api.any_event
    classes = {name: f"models.{body.name}" for name, body in api.events.items()}
    rows = "".join(f"    {literal(name)}: {model},\n" for name, model in classes.items())
    return _PYTHON.format(classes=" | ".join(classes.values()), rows=rows, union=api.any_event.name)


def typescript_module(api: Api, form: str) -> str:
    """`form` is `ts`, or either of the compiler's outputs: `js` or `d.ts`."""
    assert api.any_event
    signature = _SIGNATURE.format(api.any_event.name)
    if form == "d.ts":
        return f"{_IMPORT_TYPES}\n{_ABOUT}export declare {signature};\n"
    tags = find_tags(api.definitions, api.events.values())
    planner = Planner(api.definitions, tags, lambda shape: shape in (TIME, FLOAT))
    events = [[name, planner.plan(body)] for name, body in api.events.items()]
    typed = {
        "plan_types": ", type Plan, type Plans",
        "import_types": _IMPORT_TYPES,
        "of_plans": ": Plans",
        "of_events": "<string, Plan>",
        "about": _ABOUT,
        "signature": signature,
        "cast": f" as types.{api.any_event.name}",
    }
    plain = dict.fromkeys(typed, "") | {"signature": "function parseEvent(body)"}
    return _SCRIPT.format(
        plans=json.dumps({"records": planner.records, "aliases": planner.aliases}),
        events=json.dumps(events),
        **(typed if form == "ts" else plain),
    )
