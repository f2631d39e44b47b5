"""Sends a recorded request, and reads the reply. The recorder and the tests share it, so both ask alike."""

import json
import re

# Headers that a program may act on.
_PROMISED = re.compile(
    r"x-ratelimit-.*|x-key-.*|x-(organization|owner|persona)-id|retry-after|location|www-authenticate"
    r"|idempotent-replayed"
)


def headers_of(caller):
    """`caller` is an entry of a manifest's `callers`: a key, or a cookie."""
    if "cookie" in caller:
        return {"Cookie": caller["cookie"]}
    organization = {"X-Organization-ID": caller["organization"]} if "organization" in caller else {}
    return {"X-API-Key": caller["key"], **organization}


async def ask(http, url, callers, question):
    """A question has `call` and `params` for JSON-RPC, or else `method`, `path` and perhaps `body`."""
    headers = headers_of(callers[question["by"]]) if question["by"] else {}
    body = question.get("body")
    if "call" in question:
        body = {"jsonrpc": "2.0", "id": 1, "method": question["call"], "params": question["params"]}
    async with http.request(
        question.get("method", "POST"),
        url + question.get("path", "/rpc"),
        json=body,
        headers=headers | question.get("headers", {}),
        allow_redirects=False,
    ) as response:
        text = await response.text()
        reply = {
            "status": response.status,
            "type": response.content_type,
            "headers": {
                name.lower(): value
                for name, value in response.headers.items()
                if _PROMISED.fullmatch(name.lower())
            },
        }
        if response.content_type == "application/json":
            reply["body"] = await response.json()
        elif response.content_type == "text/event-stream":
            reply["events"] = [json.loads(data) for data in re.findall(r"^data: (.+)", text, re.M)]
        elif response.content_type == "application/x-ndjson":
            reply["lines"] = [json.loads(line) for line in text.splitlines()]
        return reply


async def metrics_at(http, port):
    """The type of each of the product's own metrics, by name."""
    async with http.get(f"http://127.0.0.1:{port}/metrics") as response:
        return dict(re.findall(r"^# TYPE (tenantrpc_\w+) (\w+)", await response.text(), re.M))
